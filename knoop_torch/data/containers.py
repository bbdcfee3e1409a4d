"""Converting other libraries' containers to frames, arrays and tensors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# The tables and columns of these libraries know how to become pandas'.
_CONVERTING = ("pyarrow", "datasets", "cudf")


@dataclass(frozen=True)
class NamedMatrix:
    """A sparse matrix with a name for each column, which a frame would have to make dense."""

    values: Any
    columns: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The matrix's shape."""
        return tuple(self.values.shape)

    def __len__(self) -> int:
        return self.shape[0]


def unwrapped(value: Any) -> Any:
    """Return another library's table as a frame with its names, and masked cells as missing ones.

    Anything else is returned as it is. No library is imported to tell.
    """
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    if isinstance(value, np.ma.MaskedArray):
        return _unmasked(value)
    if ("polars", "LazyFrame") in kinds:
        return value.collect()
    if ("anndata", "AnnData") in kinds:
        return _of_anndata(value.to_memory() if value.isbacked else value)
    if ("datasets", "DatasetDict") in kinds:
        raise TypeError(f"A DatasetDict holds several tables: {[*value]}. Pass one of them.")
    if ("datasets", "Column") in kinds:
        return value[:]
    if any(library in _CONVERTING for library, _ in kinds) and hasattr(value, "to_pandas"):
        return value.to_pandas()
    return value


def _unmasked(array: Any) -> np.ndarray:
    if array.dtype.names:
        return array.astype([(name, float) for name in array.dtype.names]).filled(np.nan)
    if not np.ma.is_masked(array):
        return np.asarray(array)
    if array.dtype.kind not in "fc":
        array = array.astype(float if array.dtype.kind in "biu" else object)
    return np.asarray(array.filled(np.nan))


def _of_anndata(data: Any) -> Any:
    if data.X is None:
        raise ValueError("This AnnData has no X. Pass one of its layers, as data.to_df(layer).")
    if hasattr(data.X, "tocoo"):
        return NamedMatrix(data.X, tuple(map(str, data.var_names)))
    return data.to_df()
