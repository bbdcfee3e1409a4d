"""Files of named arrays: NumPy's and MATLAB's."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from knoop_torch.files.formats import failing_as
from knoop_torch.files.header import has_name
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.limits import check_cells
from knoop_torch.runtime.messages import check_choice, listing

# An array, behind the names of any structs or records that hold it.
_Found = tuple[tuple[str, ...], np.ndarray]


def read_npz(file: IO[bytes], source: str, layout: Layout, _: Request) -> Cells:
    """Read each vector as a column, and each matrix as columns x0, x1, ... after its own name."""
    with failing_as("npz", source), np.load(file, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    return _side_by_side(arrays, source, layout.transpose)


def read_npy(file: IO[bytes], source: str, layout: Layout, request: Request) -> Cells:
    """Read a matrix as columns x0, x1, ..., and records by their fields."""
    with failing_as("npy", source):
        array = np.load(file, allow_pickle=False)
    cells = _side_by_side({"x": array}, source, layout.transpose)
    names = list(cells.frame.columns)
    if request.expected and not array.dtype.names and not has_name(names, request):
        raise ValueError(
            f"{source} is a NumPy array (npy), which has no names, so its columns are "
            f"{names[0]!r} to {names[-1]!r}. Use those, or save X and y in one npz file."
        )
    return cells


def read_matlab(file: IO[bytes], source: str, layout: Layout, _: Request) -> Cells:
    """Read the variables as npz's arrays. A struct stands for its fields."""
    from scipy.io import loadmat, whosmat

    with failing_as("a MATLAB file", source):
        # SciPy cannot list a file that holds an object.
        try:
            variables = whosmat(file)
        except TypeError:
            variables = [("", (), "opaque")]
    if any(kind in ("opaque", "object") for _, _, kind in variables):
        raise ValueError(
            f"{source} is a MATLAB file with a table or another object, which only MATLAB reads. "
            "Save plain arrays, or use writetable."
        )
    check_cells(sum(math.prod(shape) for _, shape, _ in variables), source)
    with failing_as("a MATLAB file", source):
        struct = loadmat(file, simplify_cells=True)
    structs = [name for name, value in struct.items() if isinstance(value, dict)]
    if layout.sheet is not None and structs:
        check_choice("struct", layout.sheet, structs)
        struct = struct[layout.sheet]
    with failing_as("a MATLAB file", source):
        found = [(path, array) for path, array in _variables(struct) if array.ndim]
    remedy = "Choose one struct with --sheet NAME, or save just one table."
    return _side_by_side(_by_last_name(found, source, remedy), source, layout.transpose)


def _by_last_name(found: list[_Found], source: str, remedy: str) -> dict[str, np.ndarray]:
    """Name each array after its field, unless that would lose another."""
    counts = Counter(path[-1] for path, _ in found)
    if alike := [".".join(path) for path, _ in found if counts[path[-1]] > 1]:
        raise ValueError(f"{source} has several arrays of one name: {listing(alike)}. {remedy}")
    return {path[-1]: array for path, array in found}


def _variables(struct: dict[str, Any], *within: str) -> Iterator[_Found]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _variables(value, *within, name)
        elif hasattr(value, "toarray"):
            yield (*within, name), value.toarray()
        elif not name.startswith("__"):
            array = np.asarray(value)
            if array.dtype.kind == "O":
                # An empty cell of a cell array is an empty array.
                array = np.frompyfunc(lambda cell: cell if np.size(cell) else None, 1, 1)(array)
            yield (*within, name), np.asarray(array)


def _side_by_side(arrays: dict[str, np.ndarray], source: str, transpose: bool) -> Cells:
    names = arrays.pop("feature_names", None)
    found: list[_Found] = [((name,), a) for name, a in arrays.items() if not a.dtype.names]
    found += [((name, f), a[f]) for name, a in arrays.items() for f in a.dtype.names or ()]
    arrays = _by_last_name(found, source, "Save just those that make up one table.")
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if transpose:
        arrays = {name: a.T if a.ndim == 2 and a.shape[1] > 1 else a for name, a in arrays.items()}
    lengths = {len(array) for array in arrays.values()}
    if len(lengths) != 1 or any(array.ndim > 2 for array in arrays.values()):
        shapes = listing([f"{name} {array.shape}" for name, array in arrays.items()])
        turned = {a.shape[-1] if a.shape[-1] > 1 else len(a) for a in arrays.values()}
        raise ValueError(
            f"{source} must hold vectors and matrices with one number of rows, such as X and y, "
            f"but it has {shapes or 'none'}. "
            + (
                "Try --transpose."
                if len(turned) == 1 < len(lengths)
                else "Save just those that make up one table."
            )
        )
    parts = []
    for name, array in arrays.items():
        if array.dtype.kind == "S" or not array.dtype.isnative:
            array = array.astype(str if array.dtype.kind == "S" else array.dtype.newbyteorder("="))
        columns = array[:, None] if array.ndim == 1 else array
        labels = [f"{name.lower()}{at}" for at in range(columns.shape[1])]
        if len(labels) == 1:
            labels = [name]
        elif names is not None and names.shape == (len(labels),):
            labels = names.astype(str).tolist()
        parts.append(pd.DataFrame(columns, columns=labels))
    return Cells.numbered(pd.concat(parts, axis=1))
