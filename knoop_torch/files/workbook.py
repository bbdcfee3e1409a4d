"""Excel workbooks."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import IO, Any

from knoop_torch.data.names import folded
from knoop_torch.files.escapes import from_workbook
from knoop_torch.files.formats import failing_as
from knoop_torch.files.grid import Grid, from_grid, spelled, turned
from knoop_torch.files.header import has_name
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.limits import MOST_SHEET_CELLS
from knoop_torch.runtime.messages import import_extra, listing, suggestion

_HEAD_ROWS = 300
_PADDED = re.compile(r"00+")


def read_workbook(file: IO[bytes], source: str, layout: Layout, request: Request) -> Cells:
    """Read the worksheet that is named, or the only one with an expected column."""
    openpyxl = import_extra("openpyxl", "excel")
    with failing_as("xlsx", source), warnings.catch_warnings():
        # These are about styles and extensions, which do not matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        name = _choose_sheet(sheets, layout.sheet, request, source)
        rows = _within_limit(_rows(sheets[name], source), f"Sheet {name!r} of {source}")
    if layout.transpose:
        return Cells(from_grid(turned(rows), source, layout, request, "column"), None, True)
    return Cells(from_grid(rows, source, layout, request), None, True)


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
    value = cell.value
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
