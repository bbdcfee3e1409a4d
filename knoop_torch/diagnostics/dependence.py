"""Dependence between neighbouring rows that was not declared.

It raises the variance of a useless feature's score only if both that feature and the noise have it.
Independent rows that were sorted resemble their neighbours too, but about as much as they do rows
some way further on, and in fewer columns.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.data.dataset import from_sample
from knoop_torch.data.scaling import standardise
from knoop_torch.data.table import Table
from knoop_torch.models.basis_functions import ranks
from knoop_torch.models.rows import Rows
from knoop_torch.models.search import family_of, fit_lines
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.devices import host_range
from knoop_torch.runtime.precision import EMPTY
from knoop_torch.runtime.sharing import once

# The fewest rows in which an autocorrelation can be told from chance.
_FEWEST_ROWS = 40
# The columns that are sampled, and the rows from which half of them are enough.
_MOST_COLUMNS, _MANY_ROWS = 64, 1000
# The number and the length of the stretches that are sampled from a long table.
_STRETCHES, _STRETCH = 8, 500
# An autocorrelation must have these standard errors, and this size in an unsorted or a sorted
# table.
_STANDARD_ERRORS, _LEAST, _LEAST_IF_SORTED = 3.0, 0.1, 0.25
# The residual needs fewer standard errors, as it is tested only once the features have passed.
_SECOND_ERRORS = 2.4
# In a sorted table, neighbours are compared with rows this share of n apart, and at least this lag.
_FURTHER, _LEAST_LAG = 1 / 40, 8


def dependence_note(table: Table, task: str, device: torch.device) -> str | None:
    """Say if the features and a linear fit's residual both resemble those of the row before."""
    if len(table.values) < _FEWEST_ROWS:
        return None
    table = _stretches(table).to(device)
    if (resembling := _resembling(table.values)) is None:
        return None
    period, some, pairs = resembling
    table = table.rows(_by_phase(period, some)) if period > 1 else table
    values = table.values.to_dense()
    values = values if values.is_floating_point() else values.float()
    lag = max(_LEAST_LAG, round(_FURTHER * len(values))) if _monotone(values).any() else None
    target = table.target.values
    runs = _runs(target[:, _monotone(target)]).to(device)
    pairs = pairs & (runs.diff() == 0)
    if not _resembles(_centred(some, runs), pairs, lag, most=lag is not None):
        return None
    if (data := from_sample(table, task)) is None:
        return None
    lines = fit_lines(Rows(Columns(data.columns.T), family_of(data.target, logistic=False)))
    residual = ranks(lines.fitted.residual)
    if not _resembles(_centred(residual, runs), pairs, lag, errors=_SECOND_ERRORS):
        return None
    before = "the row before" if period == 1 else f"the row {period:,} before"
    return (
        "Neighbouring rows seem to depend on each other: both the features and the noise in y "
        f"resemble those of {before}, so the FDR does not hold. Pass clusters= for repeated "
        "subjects or sites, or series=True for a time series."
    )


@once
def _resembling(values: Tensor) -> tuple[int, Tensor, Tensor] | None:
    """If the features resemble an earlier row's, return how much earlier that is.

    With it come some columns' ranks in the order `_by_phase`, and which steps there count.
    """
    most = _MOST_COLUMNS // (2 if len(values) > _MANY_ROWS else 1)
    some = values.to_dense()[:, :: -(-values.shape[1] // most)]
    some = ranks(standardise(some)[0].T.contiguous())
    if (period := _period(some)) > 1:
        some = some[:, _by_phase(period, some)]
    # Equal rows come together in a sorted file that has few distinct ones.
    pairs = (some.diff(dim=1) != 0).any(dim=0)
    return (period, some, pairs) if _resembles(some, pairs, None) else None


def _by_phase(period: int, rank: Tensor) -> Tensor:
    return (torch.arange(rank.shape[1], device=rank.device) % period).argsort(stable=True)


def _stretches(table: Table) -> Table:
    if len(table.values) <= _STRETCHES * _STRETCH:
        return table
    starts = host_range(_STRETCHES) * (len(table.values) - _STRETCH) // (_STRETCHES - 1)
    return table.rows((starts[:, None] + host_range(_STRETCH)).flatten(), recurring=True)


def _period(rank: Tensor) -> int:
    """Return the lag at which rows are clearly more alike than neighbours are, or 1 if none is.

    That is the number of subjects in a table that goes visit by visit.
    """
    count = rank.shape[1]
    spectrum = torch.fft.rfft(rank - 0.5, 2 << (count - 1).bit_length())
    spectrum = torch.view_as_real(spectrum).square().sum(dim=0).sum(dim=1)
    sums = torch.fft.irfft(spectrum)[: count // 2 + 1]
    best, at = (sums[1:] - sums[1]).max(dim=0)
    return 1 + int(at) if best > _LEAST * sums[0] else 1


def _resembles(
    rank: Tensor,
    pairs: Tensor,
    lag: int | None,
    most: bool = False,
    errors: float = _STANDARD_ERRORS,
) -> bool:
    """Test 1 - E(step to the next row)² / E(step to the row `lag` on, or to any)², by column.

    Only the steps in `pairs` count. Sorting by a feature shows in its relatives too, so there
    `most` columns must show it clearly.
    """
    if not (count := int(pairs.sum())):
        return False
    near = rank.diff(dim=1).square() @ pairs.to(rank) / count
    far = 2 * rank.var(dim=1) if lag is None else (rank[:, lag:] - rank[:, :-lag]).square().mean(1)
    found = (1 - near / far)[far > EMPTY]
    noise = errors / count**0.5
    if not most:
        return bool(found.mean() > max(noise, _LEAST))
    return bool((found > max(noise, _LEAST_IF_SORTED)).float().mean() > 0.5)


def _monotone(values: Tensor) -> Tensor:
    steps = values.diff(dim=0)
    return (steps > 0).any(dim=0) != (steps < 0).any(dim=0)


def _runs(keys: Tensor) -> Tensor:
    """Number the runs of equal `(rows, keys)`. Sorting by y leaves a run in any order."""
    return pad((keys.diff(dim=0) != 0).any(dim=1), (1, 0)).cumsum(0)


def _centred(rank: Tensor, runs: Tensor) -> Tensor:
    return rank - LabelSums(runs, int(runs[-1]) + 1).means(rank)
