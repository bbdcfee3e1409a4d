"""Deciding which task a target poses, and encoding it as numeric columns."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from knoop_torch.data.survival import RiskSets
from knoop_torch.data.targets import Label, Target
from knoop_torch.runtime.memory import require_memory
from knoop_torch.runtime.messages import LimitError

# Whole numbers with up to this number of distinct values are classes. Up to the second bound, they
# are if they look like codes.
FEW_CLASSES = 20
MOST_GUESSED_CLASSES = 200
# Each class is a column of the target, and the time grows with the square of their number.
MOST_CLASSES = 5000
_FEWER_CLASSES = (
    "If it is a quantity, pass it as numbers with task='regression'; else merge classes."
)
# In a smaller class, any outlier would be a finding.
_SMALLEST_CLASS = 3
# y is a count if it has at least `_COUNT_VALUES` values, and the largest are `_RARE_TAIL` times
# rarer than the commonest. It is class codes if the classes' sizes are within a factor `_BALANCE`.
_COUNT_VALUES, _RARE_TAIL, _BALANCE = 6, 4, 5
# In float64, and once as a boolean.
_BYTES_OF_AN_INDICATOR = 9


def resolve_task(target: Target, task: str) -> str:
    """Return one of the `TASKS` for a target without missing rows."""
    if target.kind:
        return target.kind
    if not target.could_be_classes(task):
        return "regression" if task == "auto" else task
    return task_for_counts(target.counts(), task)


def task_for_counts(counts: Mapping[Label, int], task: str) -> str:
    """Decide the task from how often each distinct value of y occurs."""
    rows, values = sum(counts.values()), [v for v in counts if not isinstance(v, str)]
    if task == "classification" or len(values) < len(counts):
        check_class_count(len(counts))
        if len(counts) > max(FEW_CLASSES, rows // 2):
            raise ValueError(
                f"y has {len(counts):,} classes in {rows:,} rows, too many to learn from. "
                f"{_FEWER_CLASSES}"
            )
        return "classification"
    if len(values) <= 2:
        return "classification"
    if any(value % 1 for value in values) or len(values) > min(MOST_GUESSED_CLASSES, rows // 2):
        return "regression"
    tail = max(counts[value] for value in sorted(values)[-3:])
    if len(values) >= _COUNT_VALUES and _RARE_TAIL * tail < max(counts.values()):
        return "regression"
    codes = min(values) in (0, 1) and max(values) - min(values) + 1 == len(values)
    balanced = _BALANCE * min(counts.values()) >= max(counts.values())
    return "classification" if len(values) <= FEW_CLASSES or (codes and balanced) else "regression"


def check_class_count(classes: int) -> None:
    """Raise if there are more classes than the limit."""
    if classes > MOST_CLASSES:
        raise LimitError(
            f"y has at least {classes:,} classes, too many: the limit is {MOST_CLASSES:,}. "
            f"{_FEWER_CLASSES}"
        )


def contrasted_classes(counts: Sequence[int]) -> list[int]:
    """Choose the classes that get an indicator column: all but the largest and the tiny ones.

    A class of one or two rows would turn any outlier in those rows into a finding.
    """
    largest = max(range(len(counts)), key=counts.__getitem__)
    others = [code for code in range(len(counts)) if code != largest]
    return [code for code in others if counts[code] >= _SMALLEST_CLASS] or others


def target_columns(target: Target, task: str) -> Tensor:
    """Return the float64 columns that stand for y.

    They are its outputs, class indicators, the mean ranks of ordered levels (whose product with x
    is the score of proportional odds), or for survival the residual of a model without features.
    """
    if task == "survival":
        if not target.values[:, 0].any():
            raise ValueError("y has no event: every time is censored. Check which value marks one.")
        return RiskSets(*target.values.unbind(1)).martingale()[:, None]
    if task == "regression" or target.values.shape[1] > 1:
        return target.values
    _, codes, counts = target.classes()
    if task == "ordinal":
        return (counts.cumsum(0) - counts.double() / 2)[codes, None]
    what = f"A target of {len(counts):,} classes in {len(codes):,} rows"
    require_memory(
        _BYTES_OF_AN_INDICATOR * len(counts) * len(codes), codes.device, what, _FEWER_CLASSES
    )
    chosen = torch.tensor(
        contrasted_classes(counts.tolist()), dtype=torch.long, device=codes.device
    )
    return (codes[:, None] == chosen).double()
