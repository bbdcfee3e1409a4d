"""Time and peak memory on wide, tall and streamed data. Each size gets a process of its own."""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

from benchmarks.common import harness
from benchmarks.common.stages import fastest
from knoop_torch import screen
from knoop_torch.runtime.devices import CPU


def _draw(rows: int, columns: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(rows, columns, generator=generator)
    return X, X[:, :5].sum(dim=1) + torch.randn(rows, generator=generator)


def wide(columns: int) -> dict[str, float]:
    """Screen 200 rows."""
    X, y = _draw(200, columns)
    found = int(screen(X, y, top_k=5).mask[:5].sum())
    return {
        "seconds": fastest(lambda: screen(X, y, top_k=5), 3, CPU),
        "signals in the top 5": found,
    }


def widest(columns: int) -> dict[str, float]:
    """Screen 500 rows, once."""
    X, y = _draw(500, columns)
    start, mask = time.perf_counter(), screen(X, y).mask
    found = {"of 5 signals found": int(mask[:5].sum()), "others": int(mask[5:].sum())}
    return {"seconds": time.perf_counter() - start} | found


def tall(rows: int) -> dict[str, float]:
    """Screen 200 columns in memory and from batches, beside one float64 Gram pass."""
    X, y = _draw(rows, 200)
    batches = list(zip(X.split(4096), y.split(4096), strict=True))

    def gram() -> None:
        total = torch.zeros(200, 200, dtype=torch.float64)
        for block, _ in batches:
            block = block.double()
            total.addmm_(block.T, block)

    seconds = fastest(gram, 3, CPU)
    return {
        "Gram pass seconds": seconds,
        "tensor / Gram": fastest(lambda: screen(X, y), 3, CPU) / seconds,
        "batches / Gram": fastest(lambda: screen(batches), 3, CPU) / seconds,
    }


def stream(rows: int) -> dict[str, float]:
    """Screen 200 columns that never exist all at once."""

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        return (_draw(1000, 200, seed) for seed in range(rows // 1000))

    return {"signals found": int(screen(batches()).mask[:5].sum())}


def _curved(rows: int, columns: int) -> dict[str, float]:
    """Screen a nonlinear target. The memory is the peak beyond that of a small screening."""
    screen(*_curved_draw(200, 20), top_k=1)
    idle = _peak()
    X, y = _curved_draw(rows, columns)
    mask = screen(X, y).mask
    return {
        "seconds": fastest(lambda: screen(X, y), 3, CPU),
        "GiB for the data and the work": _peak() - idle,
        "of 6 signals found": int(mask[:6].sum()),
        "others": int(mask[6:].sum()),
    }


def _curved_draw(rows: int, columns: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(rows, columns, generator=generator).T
    signal = x[0] + x[1].abs() + (x[2] > 0) + x[3] * x[4] + (2 * x[5]).sin()
    return x.T, signal + 0.5 * torch.randn(rows, generator=generator)


# Each kind's function of the size, and its sizes.
KINDS = {
    "wide": (wide, (10_000, 100_000)),
    "tall": (tall, (1_000_000,)),
    "stream": (stream, (100_000, 1_000_000)),
    "nonlinear, rows of 100 columns": (partial(_curved, columns=100), (20_000, 200_000)),
    "nonlinear, rows of 1,000 columns": (partial(_curved, columns=1000), (20_000, 200_000)),
    "nonlinear, columns of 500 rows": (partial(_curved, 500), (1000, 10_000)),
    "nonlinear, columns of 1,000 rows": (partial(_curved, 1000), (1000, 10_000)),
    "nonlinear, columns of 2,000 rows": (partial(_curved, 2000), (1000, 10_000)),
    "nonlinear, columns of 5,000 rows": (partial(_curved, 5000), (1000, 10_000)),
    "columns of 500 rows": (widest, (1_000_000,)),
}


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _with_peak(kind: str, size: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    return KINDS[kind][0](size) | {"peak GiB": _peak()}


def work(options: argparse.Namespace, _: str, kind: str, sizes: tuple[int, ...]) -> dict:
    """Measure all sizes of one kind in one run."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        return {f"{size:,}": pool.submit(_with_peak, kind, size).result() for size in sizes}


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=1).parse_args()
    jobs = [("knoop", kind, sizes) for kind, (_, sizes) in KINDS.items()]
    jobs = [("knoop", kind, (5000,)) for _, kind, _ in jobs[:4]] if options.quick else jobs
    for (_, kind, _), result in harness.run("scale", work, jobs, options).items():
        rows = [[size, *(f"{value:.3g}" for value in row.values())] for size, row in result.items()]
        harness.table(kind, ["size", *next(iter(result.values()))], rows)


if __name__ == "__main__":
    main()
