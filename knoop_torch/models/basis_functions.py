"""The basis functions of one column: its value and its rank, their Vs, hinges and steps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.runtime.memory import cells_at_once


class BasisFunction(NamedTuple):
    """shift + slope·s + fold·|s|, cut to [low, high], where s is a column's value or its rank.

    Ranks lie between -1 and 1. `cost` is -2 log of its prior weight, relative to a line's.
    """

    ranked: bool
    shift: float
    slope: float
    fold: float
    low: float
    high: float
    cost: float


def _ramp(quantile: float, slope: float, cost: float) -> BasisFunction:
    return BasisFunction(True, -slope * (2 * quantile - 1), slope, 0, 0, 1, cost)


def _step(edge: int, rising: bool, cost: float) -> BasisFunction:
    """Return a ramp so steep that it rises within one rank, just below the edge of a bin."""
    return _ramp(edge / BINS - 1e-6, 1e7 if rising else -1e7, cost)


# The quantile bins, at whose edges a step can stand.
BINS = 1024
_FIXED = (
    BasisFunction(False, 0, 1, 0, -math.inf, math.inf, 0),
    BasisFunction(True, 0, 1, 0, -1, 1, 1),
    BasisFunction(False, -math.sqrt(2 / math.pi), 0, 1, -math.inf, math.inf, 3),
    BasisFunction(True, -0.5, 0, 1, -1, 1, 3),
    *(_step(quarter * BINS // 4, quarter > 1, 4) for quarter in (1, 2, 3)),
    *(_ramp(quantile, -0.5, 5) for quantile in (0.05, 0.15, 0.3)),
    *(_ramp(quantile, 0.5, 5) for quantile in (0.7, 0.85, 0.95)),
)
# Basis functions are numbered. The first `SMOOTH` are the value, the rank and the V of each. With
# steps at the quartiles they make the `COARSE` ones, and with the hinges the `FIXED` ones. Then
# each bin's edge has a falling and a rising step.
VALUE, RANK, SMOOTH, COARSE, FIXED = 0, 1, 4, 7, len(_FIXED)
BASES = (*_FIXED, *(_step(edge, rising, 7) for edge in range(BINS) for rising in (False, True)))


def sides(basis: int) -> list[int]:
    """Return a basis function, and for a step also its complement."""
    if basis >= FIXED:
        return [basis, FIXED + ((basis - FIXED) ^ 1)]
    if SMOOTH <= basis < COARSE:
        edge = (basis - SMOOTH + 1) * BINS // 4
        return [basis, FIXED + 2 * edge + (BASES[basis].slope < 0)]
    return [basis]


def evaluated(sources: Tensor, table: Tensor) -> Tensor:
    """Evaluate a table of basis functions on `(..., bases, rows)` values or ranks, in place."""
    _, shift, slope, fold, low, high, _ = table.movedim(-1, 0)[..., None]
    values = (sources * slope).add_(shift).addcmul_(sources.abs_(), fold)
    return values.clamp_min_(low).clamp_max_(high)


def ranks(values: Tensor, out: Tensor | None = None) -> Tensor:
    """Return each value's rank within its row of a matrix, in (0, 1). Ties share their mean."""
    count = values.shape[1]
    result = values.new_empty(values.shape, dtype=torch.float32) if out is None else out
    step = max(1, cells_at_once(values.device) // count)
    for block, place in zip(values.split(step), result.split(step), strict=True):
        rising, order = block.sort(dim=1)
        first = last = torch.arange(count, device=values.device).float().expand_as(rising)
        starts = rising != rising.roll(1, 1)
        if not starts.all():
            last = count - 1 - (first * starts.roll(-1, 1).flip(1)).cummax(dim=1).values.flip(1)
            first = (first * starts).cummax(dim=1).values
        place.scatter_(1, order, (first + last + 1) / (2 * count))
    return result


@dataclass(frozen=True)
class Distribution:
    """Each column's distribution function in a sample, which ranks further rows with no sorting.

    It is a `table` over cells that are even in u / (1 + |u|), for u = (value - centre) / spread.
    """

    centre: Tensor
    spread: Tensor
    table: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "Distribution":
        """Tabulate `(columns, rows)` standardised values."""
        some = values[:, :: -(-values.shape[1] // BINS)].sort(dim=1).values
        low, centre, high = (some[:, some.shape[1] * tenth // 10, None] for tenth in (1, 5, 9))
        spread = (high - low).where(high > low, 1) / 2
        cells = cls(centre, spread, values)._cells(values)
        counts = cells.new_zeros(len(values), 4 * BINS).scatter_add_(1, cells, cells.clamp(1, 1))
        return cls(centre, spread, ((counts.cumsum(1) - counts / 2) / values.shape[1]).float())

    def __call__(self, values: Tensor) -> Tensor:
        """Return the ranks of `(columns, rows)` values, in [0, 1]."""
        return self.table.gather(1, self._cells(values))

    def __getitem__(self, columns: Tensor | slice) -> "Distribution":
        return Distribution(self.centre[columns], self.spread[columns], self.table[columns])

    def _cells(self, values: Tensor) -> Tensor:
        away = values - self.centre
        # The half cell keeps the centre, which is often a common value, off a cell's edge.
        return (
            away.div_(away.abs().add_(self.spread)).mul_(2 * BINS - 1).add_(2 * BINS - 0.5).long()
        )
