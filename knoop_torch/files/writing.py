"""Writing a table in which the user's text stays text."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import IO

import pandas as pd

from knoop_torch.data.cells import with_cells
from knoop_torch.data.numerals import EXACT_DIGITS
from knoop_torch.files.escapes import for_workbook, guarded
from knoop_torch.runtime.messages import import_extra, listing
from knoop_torch.runtime.progress import stage

_TEXT_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_ENDINGS = (*_TEXT_ENDINGS, ".parquet", ".xlsx")
# Excel's own limits.
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 2**20 - 1, 2**14, 2**15 - 1


def check_writable(path: Path) -> None:
    """Raise unless a table can be written in the format that this name asks for."""
    if not path.name.lower().endswith(_ENDINGS):
        raise ValueError(
            f"Cannot tell the format of {path}. End it in one of {', '.join(_ENDINGS)}."
        )
    if path.suffix.lower() == ".parquet":
        import_extra("pyarrow", "parquet")
    if path.suffix.lower() == ".xlsx":
        import_extra("openpyxl", "excel")


def is_text_format(path: Path) -> bool:
    """Tell whether the name asks for a format in which numbers are spelled out."""
    return path.name.lower().endswith(_TEXT_ENDINGS)


@stage("Writing the file")
def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write the frame without its index, in the format that the name asks for."""
    check_writable(path)
    if path.suffix.lower() == ".parquet":
        _write_parquet(frame, path)
    elif path.suffix.lower() == ".xlsx":
        _write_workbook(frame, path)
    else:
        # The line end that CSV specifies also gets a lone carriage return in a cell quoted.
        write_text(frame, path, "\t" if ".tsv" in path.name.lower()[-7:] else ",", "\r\n")


def write_text(frame: pd.DataFrame, to: Path | IO[str], delimiter: str, line_end: str) -> None:
    """Write CSV. Quotes go around all text where a reader could take some for rows or comments."""
    safe = with_text(frame, lambda text: guarded(text).replace("\0", "\\x00"))
    text = [str(cell) for cell in (*safe.columns, *_text_in(safe))]
    unclear = any("\n" in t or "\r" in t or t.startswith(("#", "% ", "//", " ")) for t in text)
    safe.to_csv(
        to, sep=delimiter, index=False, lineterminator=line_end, errors="backslashreplace",
        quoting=csv.QUOTE_NONNUMERIC if unclear else csv.QUOTE_MINIMAL,
    )  # fmt: skip


def with_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Change the names and the cells that are text."""

    def changed(cell: object) -> object:
        return change(cell) if isinstance(cell, str) else cell

    result = _with_each(frame, "O", changed)
    result.columns = list(map(changed, frame.columns))
    return result


def _with_each(frame: pd.DataFrame, kinds: str, change: Callable[[object], object]) -> pd.DataFrame:
    """Return a copy with every cell changed in the columns of these kinds of dtype."""
    columns = {
        at: pd.Series([*map(change, frame.iloc[:, at].astype(object))], frame.index, object)
        for at, dtype in enumerate(frame.dtypes)
        if dtype.kind in kinds
    }
    return with_cells(frame.copy(), columns)


def _text_in(frame: pd.DataFrame) -> list[str]:
    columns = (frame.iloc[:, at] for at, dtype in enumerate(frame.dtypes) if dtype.kind == "O")
    return [cell for cells in columns for cell in cells.tolist() if isinstance(cell, str)]


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    if repeated := list(frame.columns[frame.columns.duplicated()]):
        raise ValueError(
            f"Parquet cannot hold two columns named {listing(repeated)}. Rename one, or write CSV."
        )
    frame = frame.copy()
    for at, dtype in enumerate(frame.dtypes):
        cells = frame.iloc[:, at].astype(object).dropna() if dtype.kind == "O" else ()
        # A worksheet's column can mix words and numbers, and Parquet's cannot.
        if len(kinds := set(map(type, cells))) > 1 and str in kinds:
            frame.isetitem(at, frame.iloc[:, at].astype(object).map(str, na_action="ignore"))
    frame.to_parquet(path, index=False)


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    safe = with_text(_with_each(frame, "iuOM", _for_excel), lambda t: for_workbook(guarded(t)))
    longest = max(map(len, [*map(str, safe.columns), *_text_in(safe)]), default=0)
    if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS or longest > _CELL_LENGTH:
        raise ValueError(
            f"{path.name} would have {len(frame):,} rows, {frame.shape[1]:,} columns and up to "
            f"{longest:,} characters in a cell, and Excel holds {_SHEET_ROWS:,}, "
            f"{_SHEET_COLUMNS:,} and {_CELL_LENGTH:,}. Write CSV or Parquet."
        )
    safe.to_excel(path, index=False, engine="openpyxl")


def _for_excel(cell: object) -> object:
    """Make text of what Excel would round or cannot hold: a long integer, a time zone, a list."""
    long = isinstance(cell, int) and abs(cell) >= 10**EXACT_DIGITS
    plain = pd.api.types.is_scalar(cell) and not isinstance(cell, bytes)
    return str(cell) if long or getattr(cell, "tzinfo", None) or not plain else cell
