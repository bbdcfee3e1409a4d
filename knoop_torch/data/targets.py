"""Reading a target: numbers, labels, ordered levels or censored times."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor, is_device_array, is_frame
from knoop_torch.data.containers import unwrapped
from knoop_torch.data.survival import as_event_and_time
from knoop_torch.runtime.devices import workable

Label = str | float
# torch's losses skip the rows with this label.
IGNORED = -100
IGNORED_NOTE = (
    f"The label {IGNORED}, which torch's losses ignore, was taken for a missing target. If it is a "
    "value, pass task='regression', or give that class another number."
)


@dataclass(frozen=True)
class Target:
    """A target as float64 `(rows, outputs)`, with NaN where it is missing.

    Text, booleans and categories are held as positions in `labels`. `kind` is "ordinal" if only the
    order of the values counts, and "survival" if they are an event and its time. `names` are those
    of its columns, if it has any. Some are missing because they had the `ignored` label.
    """

    values: Tensor
    labels: tuple[str, ...] | None = None
    kind: str | None = None
    names: tuple[str, ...] = ()
    ignored: bool = False

    @property
    def present(self) -> Tensor:
        """Which rows have any output, or for survival both the event and the time."""
        missing = self.values.isnan()
        return ~(missing.any(dim=1) if self.kind == "survival" else missing.all(dim=1))

    def rows(self, index: Tensor) -> "Target":
        """Return the target of some rows."""
        return replace(self, values=self.values[index.to(self.values.device)])

    def classes(self) -> tuple[list[Label], Tensor, Tensor]:
        """Return the sorted distinct values, each row's position among them, and their counts."""
        found, codes, counts = self.values[:, 0].unique(return_inverse=True, return_counts=True)
        labels = found.tolist()
        if self.labels is not None:
            labels = [self.labels[int(code)] for code in labels]
        return labels, codes, counts

    def counts(self) -> dict[Label, int]:
        """Return how often each distinct value occurs."""
        labels, _, sizes = self.classes()
        return dict(zip(labels, sizes.tolist(), strict=True))

    def has_classes(self, task: str) -> bool:
        """Tell whether the resolved task makes this one column of classes."""
        return task == "classification" and self.values.shape[1] == 1

    def could_be_classes(self, task: str) -> bool:
        """Rule out classification cheaply, before any counting."""
        if task == "regression" or self.values.shape[1] > 1:
            return False
        if task == "classification" or self.labels is not None or not len(self.values):
            return True
        low, high = self.values.aminmax()
        two_valued = ((self.values == low) | (self.values == high)).all()
        return bool(two_valued | (self.values == self.values.round()).all())


def read_target(y: Any, task: str = "auto") -> Target:
    """Read numbers, text, booleans or categories: one column, or several numeric outputs."""
    if isinstance(y, Target):
        return y
    names = output_names(y := unwrapped(y))
    if _fields(y) and task == "auto" and len(names) == 2:
        task = "survival"
    if names or is_frame(y):
        columns = [c for _, c in y.items()] if hasattr(y, "iloc") else [y[name] for name in names]
        reading = "regression" if task == "survival" else task
        target = _side_by_side([_read_column(column, reading) for column in columns])
    elif is_device_array(y) or hasattr(y, "tocoo"):
        target = _read_numbers(y)
    else:
        target = _read_column(y, "regression" if task == "survival" else task)
    if task not in ("regression", "survival") and target.labels is None:
        target = _without_ignored(target)
    several = task == "classification" and target.values.shape[1] > 1
    if several and not ((target.values == 0) | (target.values == 1) | target.values.isnan()).all():
        raise ValueError(
            "Classification needs one column of labels, or columns of zeros and ones, but y has "
            f"{target.values.shape[1]} other columns. Use task='regression'."
        )
    if target.values.isinf().any():
        raise ValueError("y holds infinite values. Drop those rows, or set their target to NaN.")
    if task == "survival":
        return Target(as_event_and_time(target.values, names), kind=task, names=tuple(names))
    if task == "ordinal" and target.values.shape[1] > 1:
        raise ValueError(
            f"task='ordinal' takes one column, but y has {target.values.shape[1]}. Screen each on "
            "its own, or pass their levels as numbers with task='regression'."
        )
    own = [name] if isinstance(name := getattr(y, "name", None), str) and name else []
    target = replace(target, names=tuple(names or own))
    return replace(target, kind=task) if task == "ordinal" else target


def _without_ignored(target: Target) -> Target:
    """Make a gap of `IGNORED` among class numbers, but not on a scale such as -100, 0, 100."""
    if not (ignored := target.values == IGNORED).any():
        return target
    others = target.values.masked_fill(ignored, 0).nan_to_num()
    numbered = ((others >= 0) & (others % 1 == 0)).all()
    if not numbered or (others.max() == -IGNORED and not (others % (IGNORED // 2)).any()):
        return target
    return replace(target, values=target.values.masked_fill(ignored, torch.nan), ignored=True)


def output_names(y: Any) -> list[str]:
    """Return the names of a frame's columns or of records' fields, and none for anything else."""
    return list(map(str, y.columns if is_frame(y) else _fields(y)))


def _fields(y: Any) -> tuple[str, ...]:
    return (y.dtype.names or ()) if isinstance(y, np.ndarray) else ()


def stacked(targets: Sequence[Target]) -> Target:
    """Stack the rows of targets whose text labels may have been numbered differently."""
    first = targets[0]
    if all((target.labels, target.kind) == (first.labels, first.kind) for target in targets):
        return replace(first, values=torch.cat([target.values for target in targets]))
    if any(target.kind for target in targets):
        raise ValueError("y has other levels in some batches. Give all batches one ordered dtype.")
    if any(target.labels is None and len(target.values) for target in targets):
        raise ValueError(
            "y holds numbers in some batches and text in others. Pass task='classification' to "
            "read all of it as labels."
        )
    labels = sorted({label for target in targets for label in target.labels or ()})
    codes = {label: code for code, label in enumerate(labels)}
    parts = [
        target.values.new_tensor([codes[label] for label in target.labels or ()])[
            target.values.long()
        ]
        for target in targets
    ]
    return Target(torch.cat(parts), tuple(labels), names=first.names)


def _read_numbers(y: Any) -> Target:
    values = workable(as_tensor(y, "y"))
    values = values.to_dense() if values.is_sparse else values
    if values.ndim not in (1, 2) or values.shape[1:] == (0,):
        raise ValueError(
            f"y must have shape (rows,) or (rows, outputs), but its shape is {tuple(values.shape)}."
        )
    return Target((values[:, None] if values.ndim == 1 else values).double())


def _read_column(y: Any, task: str) -> Target:
    if isinstance(y, str):
        raise TypeError(f"y must hold the target's values, not its name: pass frame[{y!r}].")
    categorical = str(getattr(y, "dtype", "")).lower().startswith(("categor", "enum"))
    categorical = categorical and task != "ordinal"
    array = np.asanyarray(y)
    if task in ("auto", "ordinal") and (ordered := _read_ordered(y, array, task)) is not None:
        return ordered
    if array.dtype.kind not in "OUST" and not (categorical and task != "regression"):
        return _read_numbers(array)
    if array.ndim == 2:
        return _side_by_side([_read_column(column, task) for column in array.T])
    if array.ndim != 1:
        raise TypeError(f"y must be a tensor, array or series, but it is a {type(y).__name__}.")
    import pandas as pd

    from knoop_torch.data.cells import are_identifiers, as_text, numbers_in_text
    from knoop_torch.data.numerals import find_unit, without_unit

    cells = pd.Series(list(y) if isinstance(y, list | tuple) else array.tolist(), dtype=object)
    cells = cells.mask(cells.map(lambda cell: isinstance(cell, str) and not cell.strip()))
    if task == "regression" or not (categorical or task == "classification"):
        if all(isinstance(cell, numbers.Number | np.bool_) for cell in cells.dropna()):
            return _read_numbers(cells.where(cells.notna(), np.nan).astype(float).to_numpy())
        if (unit := find_unit(text := as_text(cells))) and not unit.flaw and are_identifiers(text):
            return _read_numbers(without_unit(text, unit, "The target").to_numpy())
        remedy = "Correct it, mark it as missing, or choose the task 'classification'."
        if (parsed := numbers_in_text(cells, "The target", remedy)) is not None:
            return _read_numbers(parsed.to_numpy())
        if task == "regression":
            raise ValueError(
                f"y holds text such as {cells.dropna().iloc[0]!r}, which cannot be regressed on. "
                "Use task='classification', or recode it as numbers."
            )
    if task == "ordinal":
        raise ValueError(
            f"y holds text such as {cells.dropna().iloc[0]!r}, whose order is not known. Number "
            "its levels, or pass pd.Categorical(y, categories=[...], ordered=True)."
        )
    codes, labels = pd.factorize(cells.map(str, na_action="ignore"), sort=True)
    return Target(torch.from_numpy(np.where(codes < 0, np.nan, codes))[:, None], tuple(labels))


def _read_ordered(y: Any, array: np.ndarray, task: str) -> Target | None:
    """Read an ordered category of three or more levels, or on request any that has an order."""
    dtype = getattr(y, "dtype", None)
    asked = task == "ordinal"
    if not (getattr(dtype, "ordered", False) or (asked and str(dtype).startswith("Enum"))):
        return None
    import pandas as pd

    levels = np.asarray(y.dtype.categories)
    if len(levels) < 3 and not asked:
        return None
    codes = pd.Index(levels).get_indexer(array)
    labels = tuple(map(str, levels.astype(array.dtype if array.dtype.kind == "f" else object)))
    return Target(torch.from_numpy(np.where(codes < 0, np.nan, codes))[:, None], labels, "ordinal")


def _side_by_side(columns: Sequence[Target]) -> Target:
    if len(columns) == 1:
        return columns[0]
    if not columns or any(len(c.labels or ()) > 2 and not c.kind for c in columns):
        raise ValueError(
            "A target of several columns must hold numbers, ordered or two-class labels. Screen "
            "each many-class column on its own."
        )
    return Target(torch.cat([column.values for column in columns], dim=1))
