"""Tensors, NumPy arrays and sparse matrices as one kind of tensor."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from knoop_torch.data.containers import NamedMatrix, unwrapped
from knoop_torch.runtime.memory import cells_at_once

# Blocks bound the temporaries, but a product of fewer rows is slow for its arithmetic.
_FEWEST_BLOCK_ROWS, _BLOCK_CELLS = 1024, 2**20


def is_frame(value: object) -> bool:
    """Tell whether this is a pandas or Polars frame, without importing either."""
    return any(
        isinstance(value, sys.modules[library].DataFrame)
        for library in ("pandas", "polars")
        if sys.modules.get(library) is not None
    )


def column_names(value: Any) -> tuple[str, ...] | None:
    """Return the names of an `unwrapped` table's columns, if it has any."""
    named = is_frame(value) or isinstance(value, NamedMatrix)
    return tuple(map(str, value.columns)) if named else None


def is_device_array(value: object) -> bool:
    """Tell whether this is a tensor, or an array that DLPack makes one: CuPy's, JAX's and such."""
    exports = hasattr(value, "__dlpack__") and hasattr(value, "shape")
    return exports and not isinstance(value, np.ndarray)


def as_tensor(value: Any, name: str) -> Tensor:
    """Return real numbers as a detached tensor, dense or COO. It may share the input's memory."""
    value = unwrapped(value)
    value = value.values if isinstance(value, NamedMatrix) else value
    if is_device_array(value):
        value = value if isinstance(value, Tensor) else _from_dlpack(value, name)
    else:
        sparse = sys.modules.get("scipy.sparse")
        value = (
            _from_scipy(value) if sparse and sparse.issparse(value) else _from_numpy(value, name)
        )
    if value.is_complex():
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as columns.")
    tensor: Tensor = value.detach()
    return tensor if tensor.layout == torch.strided else tensor.to_sparse_coo().coalesce()


def as_matrix(value: Any, name: str) -> Tensor:
    """Return `as_tensor(value)`, checked to be rows by columns."""
    matrix = as_tensor(value, name)
    if matrix.ndim != 2:
        remedy = "reshape(-1, 1) makes one column" if matrix.ndim < 2 else "flatten it first"
        raise ValueError(
            f"{name} must be 2-dimensional (rows by columns), but its shape is "
            f"{tuple(matrix.shape)}: {remedy}."
        )
    if matrix.shape[1] == 0:
        raise ValueError(f"{name} has no columns. Pass at least one feature.")
    return matrix


def on_host(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options with their device arrays on the CPU, where any machine can unpickle them."""
    return {
        name: as_tensor(value, name).cpu() if is_device_array(value) else value
        for name, value in options.items()
    }


def row_blocks(matrix: Tensor, size: int) -> Iterator[Tensor]:
    """Yield dense blocks of rows, so that a sparse matrix is never dense all at once."""
    if not matrix.is_sparse:
        yield from matrix.split(size)
        return
    (rows, columns), values = matrix.indices(), matrix.values()
    starts = torch.arange(0, len(matrix) + size, size, device=rows.device)
    cuts = torch.searchsorted(rows.contiguous(), starts).tolist()
    for start, first, last in zip(range(0, len(matrix), size), cuts, cuts[1:], strict=False):
        block = values.new_zeros(min(size, len(matrix) - start), matrix.shape[1])
        block[rows[first:last] - start, columns[first:last]] = values[first:last]
        yield block


def _from_dlpack(array: Any, name: str) -> Tensor:
    # torch has no negative strides, and takes the whole process down on meeting one.
    backwards = any(stride < 0 for stride in getattr(array, "strides", None) or ())
    try:
        tensor = torch.from_dlpack(array.copy() if backwards else array)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        if hasattr(array, "__array__") and not hasattr(array, "__cuda_array_interface__"):
            return _from_numpy(array, name)
        raise TypeError(
            f"{name} (a {type(array).__name__}) cannot be read through DLPack: {error}. Pass an "
            "array of floats on one device, or a tensor."
        ) from error
    # Few operations take the wider unsigned integers.
    unsigned = tensor.dtype in (torch.uint16, torch.uint32, torch.uint64)
    return tensor.double() if unsigned else tensor


def _from_scipy(matrix: Any) -> Tensor:
    entries = matrix.tocoo()
    indices = torch.from_numpy(np.stack(entries.coords).astype(np.int64))
    values = _from_numpy(entries.data, "X")
    return torch.sparse_coo_tensor(
        indices, values, entries.shape, check_invariants=True, device="cpu"
    )


def _from_numpy(value: Any, name: str) -> Tensor:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "Mm":
            raise TypeError("it holds dates")
        if (
            array.dtype.kind not in "biufc"
            or array.dtype.char in "gHIL"
            or not array.dtype.isnative
        ):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} (a {type(value).__name__}) is not a rectangular array of numbers: {error}. "
            "Pass a tensor or array, or a data frame if there are text columns."
        ) from error
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        # Read-only arrays are fine: nothing here writes to its input.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def block_rows(width: int, device: torch.device) -> int:
    """Return how many rows to add at once: enough for a fast product, few enough for the cache."""
    return max(_FEWEST_BLOCK_ROWS, cells_at_once(device, _BLOCK_CELLS) // width)


def first_observed(values: Tensor, missing: Tensor) -> Tensor:
    """Return each column's first value that is not `missing`, or NaN if all are."""
    return values.gather(0, (~missing).byte().argmax(dim=0, keepdim=True))[0]
