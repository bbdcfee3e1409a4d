"""Whether the columns of one matrix come from the same columns of another, row for row.

A mask found on the one then holds for the other. Scaling, normalisation, dropout and noise keep
that correspondence. Reordering, mixing or folding the columns does not.
"""

import math

import torch
from torch import Tensor

from knoop_torch.data.dataset import standardise
from knoop_torch.learner.shapes import ranks

# With fewer rows, a correlation of 0.3 could be chance.
FEWEST_ROWS = 100
_FALSE_ALARM = 1e-4
# Another column may explain this share of the variance, as it does after a LayerNorm.
_FOREIGN_SHARE = 0.1
# A correlation below so many standard errors is none.
_CHANCE = 3.0
# Noise can hide a column that has its commonest value in more than this share of the rows.
_MOSTLY_CONSTANT = 0.9
_COLUMNS_AT_ONCE = 256


def has_only_rows_of(given: Tensor, seen: Tensor) -> bool:
    """Tell whether every row of `seen` is one of `given`, in the precision of `seen`."""
    given, seen = (part.to(seen.dtype).float().nan_to_num() for part in (given, seen))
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


def strangers(given: Tensor, seen: Tensor, columns: Tensor) -> Tensor:
    """Tell which columns of `seen` clearly do not come from those `columns` of `given` alone.

    That must show in the values and in the ranks, as either can be bent by a monotone function.
    """
    given, seen = (part.float().where(part.isfinite(), torch.nan) for part in (given, seen))
    seen = seen.where(~given[:, columns].isnan(), torch.nan)
    values = [standardise(part)[0] for part in (given, seen)]
    ranked = [standardise(ranks(part.T).T)[0] for part in values]
    own = values[0][:, columns]
    common = (own == own.sort(dim=0).values[len(own) // 2]).float().mean(dim=0) > _MOSTLY_CONSTANT
    judged = ~common & values[1].any(dim=0) & (len(given) >= FEWEST_ROWS)
    unrelated, mixed = _faults(values[0], values[1], columns) & _faults(
        ranked[0], ranked[1], columns
    )
    return (unrelated & judged) | mixed


def _faults(given: Tensor, seen: Tensor, columns: Tensor) -> Tensor:
    """Tell which standardised columns are unrelated to their own, and which follow another too.

    With r the residual on its own column, another column x explains the share
    (Σ r x / n)² / (1 - ρ²) of it, where ρ is the correlation of x with that own column. The test of
    that share is (Σ r x)² / Σ r² x², which no single row can make large.
    """
    n_rows, own = len(given), given[:, columns]
    slopes = (own * seen).mean(dim=0)
    bar = 2 * math.log(given.shape[1] * len(columns) / _FALSE_ALARM)
    mixed = []
    blocks = (part.split(_COLUMNS_AT_ONCE, dim=1) for part in (seen - slopes * own, own))
    for residual, source in zip(*blocks, strict=True):
        squares = (residual.T @ given).square()
        novel = 1 - (source.T @ given / n_rows).square()
        large = squares > _FOREIGN_SHARE * n_rows**2 * novel.clamp_min(1e-3)
        mixed.append((large & (squares > bar * (residual.square().T @ given.square()))).any(dim=1))
    return torch.stack([slopes.abs() < _CHANCE / n_rows**0.5, torch.cat(mixed)])
