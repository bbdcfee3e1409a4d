"""Writing a table in which the user's text stays text."""

from pathlib import Path

import pandas as pd

from knoop_torch.runtime.messages import import_extra

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")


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


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write the frame without its index, in the format that the name asks for."""
    check_writable(path)
    if path.suffix.lower() == ".parquet":
        frame.to_parquet(path, index=False)
        return
    safe = guarded(frame)
    if path.suffix.lower() == ".xlsx":
        safe.to_excel(path, index=False, engine="openpyxl")
    else:
        # The line end that CSV specifies also gets a lone carriage return in a cell quoted.
        delimiter = "\t" if path.name.lower().endswith((".tsv", ".tsv.gz")) else ","
        safe.to_csv(path, sep=delimiter, index=False, lineterminator="\r\n")


def guarded(frame: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before names and text that a spreadsheet would take for formulas."""
    safe = frame.rename(columns=_guarded)
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            safe.isetitem(at, frame.iloc[:, at].astype(object).map(_guarded))
    return safe


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
