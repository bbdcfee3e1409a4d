"""Splitting what a user gives as Y into named targets."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from knoop_torch.data.arrays import as_tensor, is_device_array, is_frame
from knoop_torch.data.targets import Label, Target, output_names, read_target
from knoop_torch.data.tasks import resolve_task
from knoop_torch.runtime.messages import listing

# A target is made when it is asked for, so that only a batch of them is held at a time.
Targets = dict[str, Callable[[], Any]]


def each_target(Y: Any, task: str) -> Targets:
    """Return the entries of a mapping, the columns of a table, or the classes of one column."""
    if isinstance(Y, str):
        raise TypeError(f"Y must hold the targets' values, not a name: pass frame[{Y!r}].")
    columns = _columns(Y, task)
    names = [name for name, _ in columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Y has several targets named {listing(repeated)}. Rename them.")
    if not columns:
        raise ValueError("Y has no targets. Pass a table with one column for each.")
    if len(columns) > 1:
        return dict(columns)
    target = read_target(columns[0][1](), task)
    known = target.rows(target.present.nonzero()[:, 0])
    if not len(known.values) or not known.has_classes(resolve_task(known, task)):
        return dict(columns)
    values = known.values.unique().tolist()
    pairs = zip(known.classes()[0], values, strict=True)
    return {_name(label): partial(_against_the_rest, target, value) for label, value in pairs}


def _columns(Y: Any, task: str) -> list[tuple[str, Callable[[], Any]]]:
    if isinstance(Y, Mapping):
        return [(str(name), partial(Y.__getitem__, name)) for name in Y]
    if task == "survival" or (isinstance(Y, Target) and (Y.labels or Y.kind)):
        return [("y", lambda: Y)]
    names = output_names(Y)
    if task == "auto" and len(names) == 2 and not is_frame(Y):
        # Records of two fields are an event and its time, as they are to `screen`.
        return [("y", lambda: Y)]
    if hasattr(Y, "iloc") and Y.ndim == 2:
        return [(name, partial(_column, Y.iloc, at)) for at, name in enumerate(names)]
    if names:
        return [(name, partial(Y.__getitem__, name)) for name in names]
    if hasattr(Y, "tocsc"):
        return [
            (f"y{at}", partial(_column, Y, [at])) for Y in [Y.tocsc()] for at in range(Y.shape[1])
        ]
    values = Y.values if isinstance(Y, Target) else Y
    values = as_tensor(values, "Y") if is_device_array(values) else values
    if np.ndim(values) < 2:
        name = getattr(Y, "name", None)
        return [("y" if name in (None, "") else str(name), lambda: Y)]
    if np.ndim(values) > 2:
        raise ValueError(f"Y must be (rows, targets), but its shape is {tuple(np.shape(values))}.")
    values = np.array(values, dtype=object) if isinstance(values, list | tuple) else values
    values = values.to_dense() if isinstance(values, Tensor) else values
    return [(f"y{at}", partial(_column, values, at)) for at in range(values.shape[1])]


def _column(values: Any, at: int | list[int]) -> Any:
    return values[:, at]


def _against_the_rest(target: Target, value: float) -> Target:
    values = target.values
    return replace(
        target, values=(values == value).double().where(~values.isnan(), values), labels=None
    )


def _name(label: Label) -> str:
    return label if isinstance(label, str) else str(label if label % 1 else int(label))
