"""The validation curve: the held-out score at each number of features.

Every fold ranks the features anew, so that its held-out rows cannot leak into the ranking.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.scaling import standardise
from knoop_torch.models.basis_functions import ranks
from knoop_torch.models.held_out import constant_losses, held_out_losses, ridge_losses
from knoop_torch.models.perceptrons import Fold
from knoop_torch.models.rows import Rows
from knoop_torch.models.search import family_of, fit_lines, search
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.precision import ROUNDING_32, without_bookkeeping
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.selection.cross_validation import FOLDS, assign_folds
from knoop_torch.selection.ranking import merits
from knoop_torch.selection.size import MEASURES, HeldOut, Scored

# Two held-out rows per fold, for a standard error.
FEWEST_ROWS = 2 * FOLDS
# Folds are added until they hold out these rows in all, and these outside the largest class.
_ENOUGH_ROWS, _ENOUGH_OF_THE_RARE = 800, 100
# Pairs of (the size below which, the growth from one size to the next).
_GROWTH = ((40, 1.42), (400, 2.0), (math.inf, 3.0))
# A size within this factor of one that must be measured would tell nothing new.
_CLOSEST = 1.15
# Values are winsorised at `_CLIP` standard deviations, or a few outliers would decide every
# comparison. The target is clipped and standardised `_CLIPPINGS` times.
_CLIP, _CLIPPINGS = 5.0, 3
# A fold's search has fewer rounds, as the late ones refine the fit and hardly move the ranking.
_FOLD_ROUNDS = 2
# The blocks of a series that the standard errors take for independent.
_STRETCHES = 4 * FOLDS
# The standard errors by which the best ridge regression must beat the best network, and the ridge
# on the signals alone, for the signal to count as dense.
_DENSE = (1.0, 3.0)

Rank = Callable[[Tensor], Tensor]


def validation_curve(
    data: Dataset, classes: Tensor | None, rank: Rank, signals: int, seed: int,
    mask: Tensor | None = None,
) -> HeldOut:  # fmt: skip
    """Score models on each fold's leading features, and on those of a `mask`.

    `rank` orders the features, given the fold's rows.
    """
    device = data.columns.device
    target = _winsorised(data.target) if classes is None else classes.to(device)
    owners = torch.tensor(data.owners, device=device)
    sizes = _sizes(len(set(data.owners)), signals)
    facts = data.facts
    labels, folds = assign_folds(target, classes is not None, seed, facts), []
    count = FOLDS if facts.dependent else folds_needed(len(target), classes)
    for fold in track(range(count), "Ranking on folds"):
        train, held = (labels != fold).nonzero()[:, 0], (labels == fold).nonzero()[:, 0]
        varies = all((p[train] != p[train[0]]).any() for p in (data.target, data.columns))
        seats = rank(train).to(device).argsort()[owners] if varies else owners
        seats, order = seats.sort(stable=True)
        features = (seats != seats.roll(1)).index_fill_(0, held.new_zeros(1), True).cumsum(0)
        folds.append(Fold(train, held, order, [int((features <= size).sum()) for size in sizes]))
    generator = make_generator(seed, "judge", device)
    weights = (
        None if facts.weights is None else (facts.weights / facts.weights.mean()).float().to(device)
    )
    units = _units(facts, torch.cat([fold.held for fold in folds])) if facts.dependent else None
    columns = data.columns.clamp(-_CLIP, _CLIP)
    with without_bookkeeping(device):
        losses = held_out_losses(columns, target, folds, generator, weights, units)
        first = bisect_left(sizes, min(signals, sizes[-1]))
        ridge = ridge_losses(columns, target, folds, first, weights, units)
    if dense := _is_dense(ridge, losses, units):
        losses = torch.cat([losses[:first], ridge])
    losses = torch.cat([constant_losses(target, folds, weights)[None], losses])
    losses /= (unit := losses[0].mean().clamp_min(ROUNDING_32**2))
    means, selection = losses.mean(dim=1), None
    best = losses[1 + means[1:].argmin()]
    if mask is not None and len(order := mask.to(device)[owners].nonzero()[:, 0]):
        folds = [replace(fold, order=order, widths=[len(order)]) for fold in folds]
        with without_bookkeeping(device):
            own = held_out_losses(columns, target, folds, generator, weights, units)
            if dense:
                own = torch.cat([own, ridge_losses(columns, target, folds, 0, weights, units)])
        own = own[own.mean(dim=1).argmin()] / unit
        error = float(_standard_errors((own - best)[None], units))
        selection = Scored(tuple(mask.nonzero()[:, 0].tolist()), 1 - float(own.mean()), error)
    errors = tuple(_standard_errors(losses - best, units).tolist())
    scores, measure = (0.0, *(1 - means[1:]).tolist()), MEASURES[classes is not None]
    return HeldOut(measure, (0, *sizes), scores, errors, signals, dense, selection)


def _is_dense(ridge: Tensor, networks: Tensor, units: Tensor | None) -> bool:
    """Tell whether the best ridge regression beats the best network, and that on the signals."""
    best, other = (losses[losses.mean(dim=1).argmin()] for losses in (ridge, networks))
    gains = torch.stack([other, ridge[0]]) - best
    return bool(
        (gains.mean(dim=1) > gains.new_tensor(_DENSE) * _standard_errors(gains, units)).all()
    )


def _units(facts: RowFacts, held: Tensor) -> Tensor:
    """Number the held-out rows' clusters, or their stretches of time."""
    units = facts.stretches(_STRETCHES) if facts.split_by_time else facts.numbers()
    return units[held.cpu()].unique(return_inverse=True)[1].to(held.device)


def _standard_errors(gaps: Tensor, units: Tensor | None) -> Tensor:
    """Return those of the means of `(sizes, rows)` gaps, with only whole units independent."""
    if units is None:
        return gaps.std(dim=1) / gaps.shape[1] ** 0.5
    count = int(units.max()) + 1
    totals = LabelSums(units, count)(gaps - gaps.mean(dim=1, keepdim=True))
    return totals.std(dim=1) * count**0.5 / gaps.shape[1]


def folds_needed(n_rows: int, classes: Tensor | None) -> int:
    """Return how many of the folds are held out in turn."""
    share = _ENOUGH_ROWS / n_rows
    if classes is not None:
        share = max(share, _ENOUGH_OF_THE_RARE / max(1, n_rows - int(classes.bincount().max())))
    return min(FOLDS, math.ceil(FOLDS * share))


def model_rank(data: Dataset, linear: bool) -> Rank:
    """Return the default statistic's ranking for a fold, from a short search and no knockoffs.

    Lines are ranked by least squares even for two classes, which saves Newton's steps. Curves are
    not, as they would be spent on imitating the logistic link.
    """
    everywhere = ranks(data.columns.T)

    def rank(rows: Tensor) -> Tensor:
        with without_bookkeeping(rows.device):
            columns = Columns(standardise(data.columns[rows])[0].T, everywhere[:, rows])
            target, scaling = standardise(data.target[rows])
            target = target[:, scaling.spread > 0]
            fold = Rows(columns, family_of(target, logistic=not linear))
            model = fit_lines(fold) if linear else search(fold, (), _FOLD_ROUNDS)
            merit = merits(model, data.owners, len(data.schema.names))
        return merit.argsort(descending=True, stable=True)

    return rank


def _sizes(most: int, signals: int) -> list[int]:
    """Return sizes from 1 to `most`, ever further apart, with the number of signals among them."""
    sizes = [1]
    while sizes[-1] < most:
        growth = next(growth for below, growth in _GROWTH if sizes[-1] < below)
        sizes.append(max(sizes[-1] + 1, round(sizes[-1] * growth)))
    fixed = {1, min(most, max(1, signals)), most}
    apart = (s for s in sizes if all(max(s / f, f / s) > _CLOSEST for f in fixed))
    return sorted(fixed | {size for size in apart if size < most})


def _winsorised(target: Tensor) -> Tensor:
    for _ in range(_CLIPPINGS):
        target = standardise(target.clamp(-_CLIP, _CLIP))[0]
    return target
