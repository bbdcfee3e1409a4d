"""Parquet, xlsx and npz. Nothing here unpickles."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from knoop_torch.data.names import folded
from knoop_torch.files.layout import Layout, find_header
from knoop_torch.runtime.messages import import_extra, listing, suggestion

_SAMPLE_ROWS = 300


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file. A stored index counts as a column only if it has a name."""
    import_extra("pyarrow", "parquet")
    with _reading(path, "Parquet"):
        frame = pd.read_parquet(path)
    named = all(name is not None and name not in frame.columns for name in frame.index.names)
    return _numbered(frame.reset_index(drop=not named))


def read_workbook(path: Path, layout: Layout, expected: Sequence[str]) -> pd.DataFrame:
    """Read the worksheet that is named, or the only one with an expected column."""
    import_extra("openpyxl", "excel")
    with _reading(path, "xlsx"):
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, engine="openpyxl",
            keep_default_na=False, na_values=[""],
        )  # fmt: skip
    heads = {
        name: grid.head(_SAMPLE_ROWS).map(lambda cell: "" if pd.isna(cell) else str(cell))
        for name, grid in sheets.items()
    }
    name = _choose_sheet(heads, layout.sheet, expected, path)
    grid, rows = sheets[name], heads[name].to_numpy().tolist()
    line = find_header(rows, expected, str(path)) + 1 if layout.header is None else layout.header
    if line >= len(rows):
        raise ValueError(f"{path} has no rows below its header. Pass a table with data.")
    names = rows[line - 1] if line else [f"x{at}" for at in range(grid.shape[1])]
    frame = grid.iloc[line:].infer_objects().set_axis(names, axis=1)
    return frame.set_axis(pd.Index(frame.index + 1, name="row"))


def read_arrays(path: Path) -> pd.DataFrame:
    """Read each vector as a column, and each matrix as columns x0, x1, ... after its own name."""
    with _reading(path, "npz"), np.load(path, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    names = arrays.pop("feature_names", None)
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if len({len(array) for array in arrays.values()}) != 1 or any(
        a.ndim > 2 for a in arrays.values()
    ):
        shapes = listing([f"{name} {array.shape}" for name, array in arrays.items()])
        raise ValueError(
            f"{path} must hold vectors and matrices with one number of rows, such as X and y, but "
            f"it has {shapes or 'none'}. Save just those that make up one table."
        )
    parts = []
    for name, array in arrays.items():
        array = array.astype(str) if array.dtype.kind == "S" else array
        columns = array.reshape(len(array), -1)
        labels = [f"{name.lower()}{at}" for at in range(columns.shape[1])]
        if len(labels) == 1:
            labels = [name]
        elif names is not None and names.shape == (len(labels),):
            labels = names.astype(str).tolist()
        parts.append(pd.DataFrame(columns, columns=labels))
    return _numbered(pd.concat(parts, axis=1))


def _choose_sheet(
    heads: dict[str, pd.DataFrame], wanted: str | None, expected: Sequence[str], path: Path
) -> str:
    if wanted is not None:
        if found := [name for name in heads if folded(name) == folded(wanted)]:
            return found[0]
        hint = suggestion(wanted, heads) or f" The sheets are {listing(list(heads))}."
        raise ValueError(f"{path} has no sheet {wanted!r}.{hint}")
    names = {folded(name) for name in expected}
    filled = [name for name, head in heads.items() if head.size] or list(heads)[:1]
    likely = [s for s in filled if names & set(map(folded, heads[s].to_numpy().ravel()))] or filled
    if len(likely) > 1:
        raise ValueError(f"{path} has several sheets: {listing(likely)}. Choose one with --sheet.")
    return likely[0]


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        # Each library has errors of its own for a damaged file.
        if "allow_pickle" in str(error):
            raise ValueError(
                f"{path} holds pickled Python objects, which are never loaded. Save numbers or "
                "strings: array.astype(str)."
            ) from error
        raise ValueError(f"{path} cannot be read as {kind}: {error}. Save it again.") from error
