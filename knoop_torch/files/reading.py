"""The one reader behind `knoop screen`, `TableDataModule` and `GatedModel.predict`."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from knoop_torch.data.cells import MISSING_MARKS, numbers_in_text
from knoop_torch.data.names import find_columns, folded
from knoop_torch.data.numerals import parse, with_numbers
from knoop_torch.files.binary import read_arrays, read_parquet, read_workbook
from knoop_torch.files.delimited import read_delimited
from knoop_torch.files.layout import Layout
from knoop_torch.files.tidying import tidy, trimmed
from knoop_torch.runtime.files import PathLike

_STRAY_REMEDY = "Correct it, or pass --missing WORD, --categorical NAME or --exclude NAME."


def read_file(
    path: PathLike,
    layout: Layout,
    expected: Sequence[str] = (),
    exclude: Sequence[str] = (),
    others: bool = True,
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """Return the table as numbers, text, dates and categories, indexed by its lines in the file.

    `expected` names help to find the header and the sheet. Without `others`, only they are read.
    Columns of `labels` are categories, as subject 7 and subject 7b may both be among them.
    """
    frame, mark = _read_cells(Path(path).expanduser(), layout, expected)
    frame = without_columns(tidy(frame, str(path)), exclude)
    if not others:
        wanted = set(map(folded, expected))
        find_columns(expected, list(frame.columns), [0] * len(expected))
        frame = frame.loc[:, [folded(name) in wanted for name in frame.columns]].copy()
    names = list(frame.columns)
    categorical = set(find_columns([*layout.categorical, *labels], names))
    missing = MISSING_MARKS | {word.strip().casefold() for word in layout.missing}
    codes = [code for word in layout.missing if (code := parse(word.strip(), ".")) is not None]
    for at, dtype in enumerate(frame.dtypes):
        is_text = dtype.kind == "O" and not isinstance(dtype, pd.CategoricalDtype)
        if not (is_text or codes or at in categorical):
            continue
        cells = frame.iloc[:, at]
        if is_text:
            cells = cells.astype(object).map(lambda cell: _cleaned(cell, missing))
        if at in categorical:
            cells = cells.astype("category")
        elif is_text and pd.api.types.infer_dtype(cells) != "boolean":
            parsed = with_numbers(cells, layout.decimal, mark)
            numbers = numbers_in_text(parsed, f"Column {names[at]!r}", _STRAY_REMEDY)
            cells = cells if numbers is None else numbers
        frame.isetitem(at, cells.mask(cells.isin(codes)) if codes else cells)
    return frame


def without_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Drop columns by name. One entry may list several, separated by commas."""
    columns = list(map(str, frame.columns))
    wanted = listed_names(names, columns)
    dropped = {columns[at] for at in find_columns(wanted, columns, [0] * len(wanted))}
    return frame.loc[:, [name not in dropped for name in columns]].copy()


def listed_names(entries: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Split the entries at commas, unless they name a column as they are."""
    known = set(map(folded, columns)) if entries else set()
    return [part for n in entries for part in ([n] if folded(n) in known else n.split(","))]


def split_target(frame: pd.DataFrame, targets: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the features and the target columns."""
    found = list(dict.fromkeys(find_columns(targets, list(map(str, frame.columns)))))
    return frame.iloc[:, [at for at in range(frame.shape[1]) if at not in found]], frame.iloc[
        :, found
    ]


def _read_cells(
    path: Path, layout: Layout, expected: Sequence[str]
) -> tuple[pd.DataFrame, str | None]:
    """Go by the content, as a file's name often lies."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    start = b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(4)
    if start == b"PAR1" and path.suffix.lower() not in (".csv", ".tsv"):
        return read_parquet(path), "."
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or protected Excel file. Save it as plain xlsx or CSV.")
    if start != b"PK\x03\x04":
        return read_delimited(path, layout, expected)
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is damaged or cut short: {error}. Copy it again.") from error
    if all(member.endswith(".npy") for member in members):
        return read_arrays(path), "."
    if "[Content_Types].xml" not in members:
        raise ValueError(f"{path} is a zip archive, but not xlsx or npz. Unpack it first.")
    return read_workbook(path, layout, expected), None


def _cleaned(cell: object, missing: frozenset[str]) -> object:
    if not isinstance(cell, str):
        return cell
    text = trimmed(cell)
    return None if text.casefold() in missing else text
