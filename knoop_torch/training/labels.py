"""The classes of a target as the user gave them, for predictions to give back."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from knoop_torch.data.arrays import is_frame
from knoop_torch.data.frames import as_pandas
from knoop_torch.data.targets import Label

Given = bool | int | float | str


def first_cells(y: Any, rows: Tensor) -> list[Any]:
    """Return the cells at `rows` of a target of one column, in whatever container it came."""
    if isinstance(y, Tensor):
        return y.detach().to_dense().reshape(-1)[rows.to(y.device)].tolist()
    if is_frame(y):
        y = as_pandas(y).iloc[:, 0]
    if isinstance(y, pd.Series | pd.Categorical):
        y = y.astype(object)
    elif hasattr(y, "to_list"):
        y = y.to_list()
    cells = np.asarray(y.toarray() if hasattr(y, "toarray") else y, dtype=object).reshape(-1)
    return [cell.item() if hasattr(cell, "item") else cell for cell in cells[rows.numpy()]]


def as_given(cell: Any, label: Label) -> Given:
    """Return a class's cell as a plain value that a checkpoint can hold, or else its label."""
    plain = cell if type(cell) in (bool, int, float, str) else label
    return int(plain) if isinstance(plain, float) and plain.is_integer() else plain


def as_array(labels: list[Given]) -> np.ndarray:
    """Return the labels in an array that changes none of them."""
    kinds = {float if type(label) is int else type(label) for label in labels}
    return np.array(labels, dtype=object if len(kinds) > 1 else None)
