"""Checking the order of the rows: against what is paired with them, and against their dates."""

from typing import Any

import numpy as np

from knoop_torch.data.arrays import is_frame
from knoop_torch.data.facts import RowFacts


def check_alignment(X: Any, y: Any, targets: int) -> list[str]:
    """Raise unless there is one target per row, in the same order. Return any doubt about that."""
    if len(X) != targets:
        raise ValueError(
            f"X has {len(X):,} rows but y has {targets:,}: their lengths must match. Pass one "
            "target per row of X."
        )
    return check_index(X, y, "y")


def check_index(X: Any, other: Any, name: str) -> list[str]:
    """Raise if `other` has X's index labels in another order.

    A default index may just have been made anew for rows that are right, so it gives only a doubt.
    """
    ours, theirs = getattr(X, "index", None), getattr(other, "index", None)
    if not is_frame(X) or ours is None or theirs is None or callable(theirs):
        return []
    if ours.equals(theirs) or not (ours.is_unique and theirs.is_unique and ours.isin(theirs).all()):
        return []
    message = (
        f"X and {name} have the same index labels in a different order, and rows are paired by "
        f"position. Pass {name}.loc[X.index], or {name}.to_numpy() if the order is right."
    )
    if any(type(index).__name__ == "RangeIndex" for index in (ours, theirs)):
        return [message]
    raise ValueError(message)


def check_dates(X: Any, facts: RowFacts) -> list[str]:
    """Return a doubt if a series has dates, and none of them follow its rows in every cluster."""
    if not is_frame(X):
        return []
    from knoop_torch.data.frames import as_pandas

    frame, order = as_pandas(X), facts.order()
    within, orderly = (facts.numbers()[order].diff() == 0).numpy(), []
    for dates in (frame.index, *(cells for _, cells in frame.items())):
        if dates.dtype.kind == "M":
            steps = np.diff(dates.to_numpy("datetime64[us]")[order.numpy()])[within]
            signs = np.sign(steps[~np.isnat(steps)].astype(np.int64))
            orderly.append(not ((signs > 0).any() and (signs < 0).any()))
    if not orderly or any(orderly):
        return []
    return [
        "series=True takes the rows to be in time order, but their dates are not. Sort them by "
        "time, and pass clusters= if there are several series."
    ]
