"""Whether the columns of one matrix come from the same columns of another, row for row.

A mask found on the one then holds for the other. Scaling, normalisation, dropout and noise keep
that correspondence. Reordering, mixing or folding the columns does not.
"""

import math

import torch
from torch import Tensor

from knoop_torch.data.scaling import standardise
from knoop_torch.models.shapes import ranks
from knoop_torch.runtime.devices import workable

# With fewer rows, a correlation of 0.3 could be chance.
_FEWEST_ROWS = 100
# The chance of calling any column foreign in vain. It stops a training, so it is small.
_FALSE_ALARM = 1e-4
# Another column may explain this share of the variance, as it does after a LayerNorm.
_FOREIGN_SHARE = 0.1
# A column that explains this much of what the own one leaves has taken its place.
_NEARLY_ALL = 0.95
# A correlation below so many standard errors is none.
_CHANCE = 3.0
# Noise can hide a column that has its commonest value in more than this share of the rows.
_MOSTLY_CONSTANT = 0.9
# A duplicate of the own column has nothing new, and rounding must not pass for that.
_LEAST_NOVELTY = 1e-3
# So many columns are compared with all at a time, which bounds the temporaries.
_COLUMNS_AT_ONCE = 256


def has_only_rows_of(given: Tensor, seen: Tensor) -> bool:
    """Tell whether every row of `seen` is one of `given`, in the precision of `seen`."""
    given, seen = (workable(part).to(seen.dtype).float().nan_to_num() for part in (given, seen))
    if given.equal(seen):
        return True
    return len(torch.cat([given, seen]).unique(dim=0)) == len(given.unique(dim=0))


def are_monotone(given: Tensor, seen: Tensor) -> Tensor:
    """Tell for each column whether `seen` is a monotone function of `given`, gaps aside."""
    given, order = given.float().sort(dim=0)
    run, rise = given.diff(dim=0), seen.float().gather(0, order).diff(dim=0)
    rise = rise.where(run.isfinite(), 0)
    one_way = (rise >= 0).all(dim=0) | (rise <= 0).all(dim=0)
    return one_way & ((run != 0) | (rise == 0)).all(dim=0)


class Comparison:
    """Compares the columns of `seen` with those `columns` of `given`.

    `strangers` clearly do not come from their own column alone. `doubtful` means that there are too
    few rows to tell, or that most columns show no tie to their own.
    """

    def __init__(self, given: Tensor, seen: Tensor, columns: Tensor) -> None:
        given, seen, columns = map(workable, (given, seen, columns))
        changed = ~are_monotone(given[:, columns], seen)
        given, seen = (part.float().where(part.isfinite(), torch.nan) for part in (given, seen))
        given, seen = (
            standardise(part)[0]
            for part in (given, seen.where(~given[:, columns].isnan(), torch.nan))
        )
        # A monotone function with noise can bend either the values or the ranks, but not both.
        slope, share = _regression(given, seen, columns)
        rank_slope, rank_share = _regression(_ranked(given), _ranked(seen), columns)
        n_rows, own = len(given), given[:, columns]
        varies = changed & own.any(dim=0) & seen.any(dim=0)
        loose = varies & (slope.abs().maximum(rank_slope.abs()) < _CHANCE / n_rows**0.5)
        common = (own == own.sort(dim=0).values[n_rows // 2]).float().mean(dim=0)
        unrelated = loose & (common <= _MOSTLY_CONSTANT) & (n_rows >= _FEWEST_ROWS)
        mixed = share.minimum(rank_share) > _FOREIGN_SHARE
        replaced = rank_share > (_NEARLY_ALL * (1 - rank_slope.square())).clamp_min(
            _FOREIGN_SHARE / 2
        )
        self.strangers = (unrelated | (changed & (mixed | replaced))).cpu()
        few = n_rows < _FEWEST_ROWS and changed.any()
        self.doubtful = bool(few or 2 * loose.sum() > varies.sum())


def _ranked(columns: Tensor) -> Tensor:
    return standardise(ranks(columns.T).T)[0]


def _regression(given: Tensor, seen: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return each standardised column's slope on its own, and the most that another surely adds.

    With r the residual, another column x adds the share (Σ r x / n)² / (1 - ρ²) of the variance,
    where ρ is its correlation with the own column. The test of that share is (Σ r x)² / Σ r² x²,
    which no single row can make large.
    """
    n_rows, own = len(given), given[:, columns]
    slopes = (own * seen).mean(dim=0)
    bar = 2 * math.log(given.shape[1] * len(columns) / _FALSE_ALARM)
    shares = []
    blocks = (part.split(_COLUMNS_AT_ONCE, dim=1) for part in (seen - slopes * own, own))
    for residual, source in zip(*blocks, strict=True):
        squares = (residual.T @ given).square()
        sure = squares > bar * (residual.square().T @ given.square())
        novel = (1 - (source.T @ given / n_rows).square()).clamp_min(_LEAST_NOVELTY)
        shares.append((sure * squares / (n_rows**2 * novel)).amax(dim=1))
    return slopes, torch.cat(shares)
