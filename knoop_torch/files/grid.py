"""A table that is held as plain rows of cells: a worksheet, or any file once it is transposed."""

from collections.abc import Sequence
from itertools import dropwhile, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from knoop_torch.files.header import find_header
from knoop_torch.files.layout import Cells, Layout, Request

Grid = Sequence[Sequence[Any]]
_HEAD_ROWS, _HEAD_CELLS, _FEWEST_ROWS = 300, 200_000, 10


def from_grid(
    rows: Grid, source: str, layout: Layout, request: Request, noun: str = "row"
) -> pd.DataFrame:
    """Find the names, and return what is below them. A missing cell is None or empty."""
    width, line = max(map(len, rows), default=0), layout.header
    if line is None:
        head = rows[: min(_HEAD_ROWS, max(_FEWEST_ROWS, _HEAD_CELLS // max(1, width)))]
        line = find_header([spelled(row) for row in head], request, source, layout.transpose) + 1
    if line >= len(rows):
        raise ValueError(f"{source} has no rows below its header. Pass a table with data.")
    names = spelled(rows[line - 1]) if line else [f"x{at}" for at in range(width)]
    names += [""] * (width - len(names))
    # Between a table and a stray cell there can be a million empty rows.
    numbers = [n for n in range(line, len(rows)) if rows[n] or request.every_row]
    cells = np.full((len(numbers), width), np.nan, dtype=object, order="F")
    for at, row in enumerate(rows[n] for n in numbers):
        cells[at, : len(row)] = np.fromiter(row, object, len(row))
    cells[pd.isna(cells)] = np.nan
    cells[cells == ""] = np.nan
    index = pd.Index([n + 1 for n in numbers], name=noun)
    # Whole numbers that are wanted as typed must not become floats beside a gap.
    columns = [pd.Series(cells[:, at], index, object, copy=False) for at in range(width)]
    columns = [
        column if request.wants_text(name) else column.infer_objects()
        for name, column in zip(names, columns, strict=True)
    ]
    return pd.DataFrame(dict(enumerate(columns)), index, copy=False).set_axis(names, axis=1)


def spelled(row: Sequence[Any]) -> list[str]:
    """Return the cells as text."""
    return ["" if cell is None else str(cell) for cell in row]


def turned(rows: Grid) -> Grid:
    """Swap rows and columns, without the title above them."""
    table = dropwhile(lambda row: sum(cell not in (None, "") for cell in row) < 2, rows)
    return list(zip_longest(*(list(table) or rows)))


def as_laid_out(frame: pd.DataFrame, source: str, layout: Layout, request: Request) -> Cells:
    """Return the cells of a format that has names of its own, transposed if that is asked for."""
    if not layout.transpose:
        return Cells.numbered(frame)
    columns = [
        [name, *cells.astype(object).where(cells.notna(), None)] for name, cells in frame.items()
    ]
    return Cells(from_grid(columns, source, layout, request, "column"))
