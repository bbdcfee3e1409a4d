"""The points at which a feature's effect is given: twentieths of its rows, or its levels."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.algebra import Segments

# The quantile bins of a numeric feature. Ties stay together, so a rare value has a bin of its own.
BINS = 20
MISSING = "(missing)"


class Axis(NamedTuple):
    """A feature's `columns`. The first has its values, unless it is a category.

    There the leading columns mark the `levels`, of which the first has no column.
    """

    columns: Sequence[int]
    levels: Sequence[str] = ()

    @property
    def has_more(self) -> bool:
        """Whether it has columns beside its value or its levels, such as one for its gaps."""
        return len(self.columns) > (len(self.levels) - 1 if self.levels else 1)


def axes_of(data: Dataset, features: Collection[int]) -> dict[int, Axis]:
    """Return the axes of those of the features that have a column."""
    owners = data.schema.owners
    places = [place for place, owner in enumerate(owners) if owner in features]
    starts = {owners[place]: place for place in reversed(places)}
    columns = [column for column, owner in enumerate(data.owners) if owner in features]
    found: dict[int, dict[int, int]] = {}
    for place, column in sorted(zip(data.kept[columns].tolist(), columns, strict=True)):
        found.setdefault(owners[place], {})[place - starts[owners[place]]] = column
    axes = {}
    for feature, own in found.items():
        if names := data.schema.levels.get(feature):
            levels = (names[0], *(names[1 + at] for at in own if 1 + at < len(names)))
        else:
            # If a single number's own column is constant, only the one for its gaps is left.
            levels = () if 0 in own or len(own) > 1 else ("(given)", MISSING)
        axes[feature] = Axis([*own.values()], levels)
    return axes


def binned(ranks: Tensor) -> Tensor:
    """Number the bins of ranks between 0 and 1."""
    return (ranks * BINS).long().clamp_(0, BINS - 1)


def bins_along(axes: Sequence[Axis], data: Dataset, columns: Columns) -> tuple[Tensor, int]:
    """Return the `(axes, rows)` bins, and their number. The last is for missing cells."""
    first = columns.index([axis.columns[0] for axis in axes])
    bins, last = binned((columns.ranks[first] + 1) / 2), max(BINS, *(len(a.levels) for a in axes))
    if at := [at for at, axis in enumerate(axes) if axis.levels]:
        marks = [axes[own].columns[: len(axes[own].levels) - 1] for own in at]
        ones = columns.values[columns.index([column for own in marks for column in own])] > 0
        numbers = columns.index([1 + level for own in marks for level in range(len(own))])
        levels = Segments([*map(len, marks)], columns.device)(ones.float(), numbers.float())
        bins[columns.index(at)] = levels.long()
    # A missing cell was filled with the mean, which standardising makes exactly zero.
    gappy = data.scaling.missing.to(columns.device)[data.kept[first], None] > 0
    return torch.where(gappy & (columns.values[first] == 0), last, bins), last + 1
