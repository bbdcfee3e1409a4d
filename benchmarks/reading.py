"""The time to read a CSV file, as a ratio to that of `pandas.read_csv` in the same run."""

import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import harness
from knoop_torch.files.layout import Layout
from knoop_torch.files.reading import read_file

# The columns, the megabytes, and what is special.
CASES = {
    "clean": (100, 100, ""),
    "clean, with 17 digits": (100, 100, "digits"),
    "clean, with Windows line ends and an accent": (100, 100, "windows"),
    "`NA` in 5% of all cells": (100, 100, "gaps"),
    "`NA` in the last row only": (100, 100, "last"),
    "20,000 columns": (20_000, 100, ""),
    "20,000 columns, `NA` in 5%": (20_000, 100, "gaps"),
    "20,000 columns, 20 rows": (20_000, 2.6, ""),
    "an identifier, five categories and a class": (100, 100, "text"),
    "10 columns": (10, 100, ""),
}


def write(path: Path, columns: int, megabytes: float, special: str, seed: int) -> int:
    """Write Gaussian cells of three decimals, and return the number of rows."""
    generator = np.random.default_rng(seed)
    rows = max(20, round(megabytes * 1e6 / columns / (19.6 if special == "digits" else 6.4)))
    # Drawing from a pool of spelled numbers is far faster than spelling each cell.
    pool = generator.normal(size=200_000)
    pool = (pool if special == "digits" else pool.round(3)).astype(str).astype(object)
    cells = generator.choice(pool, (rows, columns))
    if special == "gaps":
        cells[generator.random(cells.shape) < 0.05] = "NA"
    elif special == "last":
        cells[-1, :-1] = "NA"
    elif special == "text":
        cells[:, 0] = [f"case-{at}" for at in range(rows)]
        cells[:, [1, 2, 3, 4, 5, -1]] = generator.choice(["north", "east", "south"], (rows, 6))
    letter = "é" if special == "windows" else "x"
    with path.open("w", encoding="utf-8", newline="\r\n" if special == "windows" else "\n") as file:
        file.write(",".join([*(f"{letter}{at}" for at in range(columns - 1)), "y"]) + "\n")
        file.writelines(",".join(row) + "\n" for row in cells.tolist())
    return rows


def check_same(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """Raise unless both have read the same numbers and words."""
    np.testing.assert_allclose(ours.select_dtypes("number"), theirs.select_dtypes("number"))
    np.testing.assert_array_equal(*(f.select_dtypes(exclude="number") for f in (ours, theirs)))


def seconds(read: Callable[[], object]) -> float:
    """Time one call."""
    start = time.perf_counter()
    read()
    return time.perf_counter() - start


def main() -> None:
    """Time both readers in turns, and print the medians."""
    options, lines = harness.parser(__doc__, runs=7).parse_args(), []
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        readers = partial(read_file, path, Layout(), ["y"]), partial(pd.read_csv, path)
        for name, (columns, megabytes, special) in CASES.items():
            if options.only and not any(text in name for text in options.only):
                continue
            small = (min(columns, 500), 0.2) if options.quick else (columns, megabytes)
            rows = write(path, *small, special, options.first_seed)
            check_same(readers[0]().frame, readers[1]())
            times = np.array([list(map(seconds, readers)) for _ in harness.seeds(options)])
            medians = [f"{median:.2f} s" for median in np.median(times, axis=0)]
            ratio = np.median(times[:, 0] / times[:, 1])
            size = f"{path.stat().st_size / 1e6:.0f} MB"
            lines.append([name, f"{rows:,} × {small[0]:,}", size, *medians, f"{ratio:.2f}"])
    harness.table("Reading", ["file", "shape", "size", "Knoop", "pandas", "ratio"], lines)


if __name__ == "__main__":
    main()
