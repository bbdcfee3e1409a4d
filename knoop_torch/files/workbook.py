"""Excel workbooks."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from typing import IO, Any
from zipfile import ZipFile

import pandas as pd

from knoop_torch.data.cells import with_cells
from knoop_torch.data.names import folded
from knoop_torch.files.escapes import from_workbook
from knoop_torch.files.formats import failing_as
from knoop_torch.files.grid import Grid, from_grid, spelled, turned
from knoop_torch.files.header import has_name
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.limits import MOST_SHEET_CELLS
from knoop_torch.runtime.messages import import_extra, listing, suggestion, warn

_HEAD_ROWS = 300
_PADDED = re.compile(r"00+")
_ASKS_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
_FORMULA = re.compile(rb"<f[ >]")
_BARE_FORMULA = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_BLOCK = 2**22
# No cell can hold a null character.
_UNCALCULATED = "\0formula"


def read_workbook(file: IO[bytes], source: str, layout: Layout, request: Request) -> Cells:
    """Read the worksheet that is named, or the only one with an expected column."""
    with closing(_opened(file, source, values=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        name = _choose_sheet(sheets, layout.sheet, request, source)
        rows = _within_limit(_rows(sheets[name], source), f"Sheet {name!r} of {source}")
    rows = _marked(rows, _uncalculated(file, name, source))
    grid, noun = (turned(rows), "column") if layout.transpose else (rows, "row")
    frame = from_grid(grid, source, layout, request, noun)
    return Cells(_without_marked(frame, request, source), None, True)


def _opened(file: IO[bytes], source: str, values: bool) -> Any:
    """Open a workbook for its stored `values`, or else for its formulas."""
    openpyxl = import_extra("openpyxl", "excel")
    with failing_as("xlsx", source), warnings.catch_warnings():
        # These are about styles and extensions, which do not matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _uncalculated(file: IO[bytes], name: str, source: str) -> list[tuple[int, int]]:
    """Return the row and column, from 0, of each formula that no spreadsheet has worked out.

    A program that writes one stores no value, or stores 0 and asks for a calculation on loading.
    """
    with failing_as("xlsx", source), ZipFile(file) as archive:
        parts = [part for part in archive.namelist() if part.endswith("workbook.xml")]
        asks = any(_ASKS_TO_CALCULATE.search(archive.read(part)) for part in parts)
        sheets = (archive.open(part) for part in archive.namelist() if "worksheets/" in part)
        blocks = (block for sheet in sheets for block in iter(partial(sheet.read, _BLOCK), b""))
        # Two more readings of the sheet are slow, so its bytes must first show some sign.
        if not any(map((_FORMULA if asks else _BARE_FORMULA).search, blocks)):
            return []
    with ExitStack() as stack, failing_as("xlsx", source):
        both = [stack.enter_context(closing(_opened(file, source, v)))[name] for v in (False, True)]
        for sheet in both:
            sheet.reset_dimensions()
        found = {
            (cell.row - 1, cell.column - 1): stored
            for rows in zip(*(sheet.iter_rows() for sheet in both), strict=True)
            for cell, stored in zip(*rows, strict=True)
            if cell.data_type == "f"
        }
    if asks and not any(cell.value for cell in found.values()):
        return list(found)
    return [at for at, cell in found.items() if cell.value is None and cell.data_type == "n"]


def _marked(rows: Grid, places: list[tuple[int, int]]) -> Grid:
    grid: list[Any] = [*rows, *[()] * (max(places, default=(-1,))[0] + 1 - len(rows))]
    for row, column in places:
        cells = grid[row] = grid[row] if isinstance(grid[row], list) else [*grid[row]]
        cells += [None] * (column + 1 - len(cells))
        cells[column] = _UNCALCULATED
    return grid


def _without_marked(frame: pd.DataFrame, request: Request, source: str) -> pd.DataFrame:
    """Drop the columns of nothing but such formulas. Elsewhere they are missing cells."""
    objects = [at for at, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]
    marks = {at: mark for at in objects if (mark := frame.iloc[:, at].eq(_UNCALCULATED)).any()}
    if not marks:
        return frame
    frame = with_cells(frame, {at: frame.iloc[:, at].mask(mark) for at, mark in marks.items()})
    empty = {at for at in marks if frame.iloc[:, at].isna().all()}
    names = [frame.columns[at] for at in marks]
    cause = f"{source} has formulas without a stored value in {listing(names)}"
    remedy = "Open it in a spreadsheet and save it again, which works them out."
    if any(request.expects(frame.columns[at]) for at in empty):
        raise ValueError(f"{cause}. {remedy}")
    warn(f"{cause}, which were left out. {remedy}")
    return frame.iloc[:, [at for at in range(frame.shape[1]) if at not in empty]].copy()


def _rows(sheet: Any, source: str) -> Iterator[Sequence[Any]]:
    """Yield each row up to its last cell that was written to, and not only formatted."""
    from openpyxl.cell.read_only import EMPTY_CELL

    # Programs often state a wrong extent.
    sheet.reset_dimensions()
    with failing_as("xlsx", source):
        for row in sheet.iter_rows():
            if not row:
                yield ()
                continue
            written = [
                cell
                for cell in row
                if cell is not EMPTY_CELL and (cell.value is not None or cell.data_type != "n")
            ]
            values: list[Any] = [None] * (written[-1].column if written else 0)
            for cell in written:
                values[cell.column - 1] = _value(cell)
            yield values


def _value(cell: Any) -> Any:
    value = None if cell.data_type == "e" else cell.value
    if isinstance(value, str):
        return from_workbook(value)
    if type(value) is int and cell.has_style and _PADDED.fullmatch(cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return value


def _within_limit(rows: Iterator[Sequence[Any]], subject: str) -> Grid:
    """Collect the rows up to the last with a cell."""
    from openpyxl.utils import get_column_letter

    found: list[Sequence[Any]] = []
    last = width = widest = 0
    for number, row in enumerate(rows, 1):
        found.append(row)
        if not row:
            continue
        last, width, widest = number, max(width, len(row)), number if len(row) > width else widest
        if last * width > MOST_SHEET_CELLS:
            corners = [f"{get_column_letter(len(found[n - 1]))}{n}" for n in sorted({widest, last})]
            raise ValueError(
                f"{subject} reaches to {' and '.join(corners)}, which spans {last * width:,} "
                f"cells, and the limit is {MOST_SHEET_CELLS:,}. Delete stray cells, or save as CSV."
            )
    return found[:last]


def _choose_sheet(sheets: dict[str, Any], wanted: str | None, request: Request, source: str) -> str:
    if wanted is not None:
        if found := [name for name in sheets if folded(name) == folded(wanted)]:
            return found[0]
        hint = suggestion(wanted, sheets) or f" The sheets are {listing(list(sheets))}."
        raise ValueError(f"{source} has no sheet {wanted!r}.{hint}")
    if not sheets:
        raise ValueError(f"{source} is empty. Pass a table with a header and rows.")
    if len(sheets) == 1:
        return next(iter(sheets))
    heads = {
        name: [cell for row in islice(_rows(sheet, source), _HEAD_ROWS) for cell in spelled(row)]
        for name, sheet in sheets.items()
    }
    filled = [name for name, head in heads.items() if any(head)] or list(heads)[:1]
    likely = [name for name in filled if has_name(heads[name], request)] or filled
    if len(likely) > 1:
        raise ValueError(
            f"{source} has several sheets: {listing(likely)}. Choose one with --sheet."
        )
    return likely[0]
