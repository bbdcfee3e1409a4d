"""Checking that what is paired with X by position is in X's order."""

from typing import Any

from knoop_torch.data.arrays import is_frame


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
