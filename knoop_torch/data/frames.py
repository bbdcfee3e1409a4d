"""Encoding the columns of a data frame as numbers, the same way on every later frame."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from knoop_torch.data.cells import (
    Strays,
    are_dates,
    are_identifiers,
    as_text,
    is_nested,
    numbers_in_text,
)
from knoop_torch.data.levels import OTHER, choose_levels, level_codes, level_names
from knoop_torch.data.numerals import Unit, find_unit, without_unit
from knoop_torch.data.table import MOST_LEVELS, ROLES, VECTORS, Schema, name_of_rest

_DATE_KINDS = ("date", "datetime", "datetime64", "time", "period")
_TELLING_APART = ("identifier", "date")
_STRAY_REMEDY = "Correct the cell, set it to NaN, or give the column the 'category' dtype."


@dataclass(frozen=True)
class Column:
    """How one column is read. `kind` is "number", "category", or the reason to leave it out.

    With `gaps`, a last numeric column says whether the cell is missing. The `others` are a
    category's levels without an indicator. Numbers may be written with a `unit`, and then have
    this decimal `mark`.
    """

    name: str
    kind: str
    levels: tuple[str, ...] = ()
    gaps: bool = False
    others: tuple[str, ...] | None = ()
    unit: str = ""
    mark: str = "."

    @property
    def width(self) -> int:
        """The number of numeric columns that it becomes."""
        return (1 if self.kind == "number" else len(self.levels)) + self.gaps

    def encode(self, cells: pd.Series) -> np.ndarray:
        """Return float64 `(rows, width)`, with NaN for a missing cell or an unseen level."""
        values = self._values(cells)
        return np.hstack([values, np.isnan(values[:, :1])]) if self.gaps else values

    def _values(self, cells: pd.Series) -> np.ndarray:
        if self.kind == "category":
            codes = level_codes(level_names(cells), self.levels, self.others)[:, None]
            return np.where(codes < OTHER, np.nan, codes == np.arange(len(self.levels)))
        if self.kind != "number":
            return np.empty((len(cells), 0))
        if self.unit and cells.dtype.kind == "O":
            cells = without_unit(
                as_text(cells), Unit(self.unit, self.mark), f"Column {self.name!r}"
            )
        numbers = _as_numbers(cells, self.name)
        if numbers is None:
            raise ValueError(
                f"Column {self.name!r} should hold numbers, but it has {cells.dropna().iloc[0]!r}. "
                "Check that this is the right table."
            )
        return numbers[:, None]


def schema_of(columns: Sequence[Column]) -> Schema:
    """Describe the columns of a frame."""
    return Schema(
        names=tuple(column.name for column in columns),
        owners=tuple(at for at, column in enumerate(columns) for _ in range(column.width)),
        named=True,
        left_out={at: column.kind for at, column in enumerate(columns) if not column.width},
        plain=all(column.kind in ("number", *ROLES.values()) for column in columns),
        levels={
            at: (name_of_rest(column.others or ()), *column.levels)
            for at, column in enumerate(columns)
            if column.kind == "category"
        },
    )


def as_pandas(frame: Any) -> pd.DataFrame:
    """Return a pandas or Polars frame as pandas. Polars' own conversion would need PyArrow."""
    if isinstance(frame, pd.DataFrame):
        return frame
    columns = {}
    for column in frame.get_columns():
        categorical = str(column.dtype).startswith(("Categorical", "Enum"))
        values = column.to_list() if column.dtype.is_nested() else column.to_numpy()
        columns[column.name] = pd.Series(values, dtype="category" if categorical else None)
    return pd.DataFrame(columns)


def as_array(frame: Any) -> np.ndarray:
    """Return a frame's cells as numbers if all are numbers, and else as objects."""
    frame = as_pandas(frame)
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        if all(map(is_plain, frame.dtypes)):
            return frame.to_numpy(dtype=np.result_type(*frame.dtypes))
        return frame.to_numpy(dtype=np.float64, na_value=np.nan)
    cells = frame.astype(object)
    return cells.where(cells.notna(), np.nan).to_numpy()


def describe_columns(
    frame: pd.DataFrame, left_out: Mapping[int, str] = {}, codes: Collection[int] = ()
) -> list[Column]:
    """Decide how to read each column, but for `codes` and those `left_out` for a given reason."""
    columns, strays = [], Strays()
    for at, (name, dtype) in enumerate(frame.dtypes.items()):
        if is_plain(dtype) or at in left_out or at in codes:
            columns.append(Column(str(name), left_out.get(at, "number")))
            continue
        with strays.of(str(name)):
            columns.append(_describe(str(name), frame.iloc[:, at]))
    strays.check()
    return columns


def identities(frame: pd.DataFrame, columns: list[Column]) -> Tensor | None:
    """Hash each row's cells in the columns that tell rows apart, and that are not screened."""
    if not (at := [at for at, column in enumerate(columns) if column.kind in _TELLING_APART]):
        return None
    hashes = pd.util.hash_pandas_object(frame.iloc[:, at].astype(str), index=False)
    return torch.from_numpy(hashes.to_numpy().astype(np.int64))


def with_codes(
    frame: pd.DataFrame, columns: list[Column], wanted: Collection[int]
) -> tuple[pd.DataFrame, list[Column], dict[int, tuple[str, ...]]]:
    """Number the levels of the `wanted` columns, and of categories with too many for indicators.

    Returns the frame, its columns, and by place the levels of those that were not numbers before.
    """
    found = [
        at
        for at, (column, dtype) in enumerate(zip(columns, frame.dtypes, strict=True))
        if (at in wanted and column.width and not is_plain(dtype))
        or (len(column.levels) == MOST_LEVELS and column.others)
    ]
    frame, columns = frame.copy(deep=False) if found else frame, list(columns)
    levels = {}
    for at in found:
        codes, names = pd.factorize(level_names(frame.iloc[:, at]), sort=True)
        levels[at] = tuple(names.tolist())
        frame.isetitem(at, np.where(codes < 0, np.nan, codes))
        columns[at] = Column(columns[at].name, "number")
    return frame, columns, levels


def encode_frame(frame: pd.DataFrame, columns: list[Column]) -> Tensor:
    """Encode the frame's columns, matched to `columns` by position, as one float64 matrix."""
    described = zip(frame.dtypes, columns, strict=True)
    ready = [is_plain(dtype) and c.kind == "number" and not c.gaps for dtype, c in described]
    if all(ready):
        return torch.from_numpy(np.array(frame.to_numpy(dtype=np.float64), order="C"))
    numbers = iter(frame.loc[:, ready].to_numpy(dtype=np.float64).T)
    parts = [
        next(numbers)[:, None] if ready[at] else column.encode(frame.iloc[:, at])
        for at, column in enumerate(columns)
    ]
    return torch.from_numpy(np.ascontiguousarray(np.concatenate(parts, axis=1)))


def is_plain(dtype: object) -> bool:
    """Tell whether a column holds NumPy's own booleans or real numbers."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _describe(name: str, cells: pd.Series) -> Column:
    if cells.isna().all():
        return Column(name, "empty")
    categorical = isinstance(cells.dtype, pd.CategoricalDtype)
    if not categorical:
        holds = pd.api.types.infer_dtype(cells)
        if cells.dtype.kind == "M" or holds in _DATE_KINDS:
            return Column(name, "date")
        if holds == "string" and (unit := find_unit(as_text(cells))):
            return Column(name, unit.flaw or "number", unit=unit.name, mark=unit.mark)
        if _as_numbers(cells, name) is not None:
            return Column(name, "number")
    text = level_names(cells)
    if not categorical and are_dates(text):
        return Column(name, "date")
    if are_identifiers(text):
        return Column(name, VECTORS if is_nested(cells) else "identifier")
    levels, others = choose_levels(text)
    return Column(name, "category", levels, others=others)


def _as_numbers(cells: pd.Series, name: str) -> np.ndarray | None:
    if cells.dtype.kind == "c":
        raise TypeError(f"Column {name!r} is complex. Split it into real and imaginary parts.")
    if cells.dtype.kind == "m":
        cells = cells.dt.total_seconds()
    elif cells.dtype.kind not in "biuf" and pd.api.types.infer_dtype(cells) != "boolean":
        cells = numbers_in_text(cells, f"Column {name!r}", _STRAY_REMEDY)
    return None if cells is None else cells.to_numpy(dtype=np.float64, na_value=np.nan)
