"""Greedy search for a model: rounds that add the best of a short list, and drop what has faded."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from knoop_torch.learner import candidates
from knoop_torch.learner.candidates import NOVELTY_FLOOR, SHAPE_COST
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.focus import Focus
from knoop_torch.learner.interactions import best_pairs, best_triples
from knoop_torch.learner.outcome import Outcome, is_two_valued
from knoop_torch.learner.shapes import COARSE, COUNT, RANK, VALUE, ranks
from knoop_torch.learner.terms import Columns, Term, columns_in
from knoop_torch.runtime.precision import TINY_32, precise
from knoop_torch.runtime.progress import track

# The χ² that a term must bring, and what each further factor adds to that. They are low on
# purpose: signal that the model leaves over is what makes a useless column look useful.
_TERM_COST, _FACTOR_COST = 4.0, 3.0
# Beyond a few columns in use, each factor of a curved term costs this times the log of the excess.
_CROWDING, _FEW_COLUMNS = 2.5, 8
# A term stays at this share of its cost, so that none goes in and out for ever.
_STAYING = 0.8
# A search ends after so many rounds. This share of them is run on both y and its normal scores.
ROUNDS, _TRIAL_SHARE = 10, 0.2
# A model has a term for so many rows at most, which leaves the residual enough to test against.
_ROWS_PER_TERM = 4
# A round's time grows with the parents that it tries in focus and on all columns, and with the
# columns in focus. Covariates get few of those seats, as a batch's levels would take them all.
_PARENTS, _COARSE_PARENTS, _FOCUS, _COVARIATES_IN_FOCUS = 48, 12, 32, 8
# A round adds at most so many terms, and none this much weaker than its first: the short list was
# drawn up before that one was fitted.
_MOST_ADDED, _WEAKEST_SHARE = 24, 0.05
# The normal scores of y replace y if they leave this much less of their variance unexplained.
_CLEARLY_BETTER = 0.02
# A short list's places for each kind of term, so that none crowds out another. Among all columns:
_MAINS, _PRODUCTS, _PAIRS, _TRIPLES = 48, 16, 24, 12
# And among those in focus:
_CLOSE_LINES, _CLOSE_MAINS, _CLOSE_PRODUCTS = 16, 24, 64
# A line has one kind of term and may need hundreds, so its rounds list and add more.
_LINE_LISTED, _LINE_ADDED = 256, 128
# A term needs a fraction of a row's information of its own, or rounding would pass for its gain.
_LEAST_INFORMATION = 0.1
# The χ² that keeps a hint in focus, and that for each output which keeps a model's column there.
_HINT_PROMISE, _TERM_PROMISE = 100.0, 10
# The same terms are priced in round after round.
_COSTS_KEPT = 2**14


def learn(columns: Columns, target: Tensor, hints: Sequence[int] = (), rounds: int = ROUNDS) -> Fit:
    """Fit a standardised `(rows, outputs)` target. `hints` are columns that seem to matter."""
    if is_two_valued(target):
        outcome = Outcome.numbers(target, columns) if columns.whitening else Outcome.classes(target)
        return _search(Fit(columns, outcome, columns.base), rounds, hints)
    scores = (2 * ranks(target.T.contiguous()).T - 1).erfinv()
    scores = (scores - scores.mean(dim=0)) / scores.std(dim=0, correction=0)
    trial = math.ceil(_TRIAL_SHARE * rounds)
    plain, ranked = (
        _search(Fit(columns, Outcome.numbers(values, columns), columns.base), trial, hints)
        for values in (target, scores)
    )
    better = ranked.spread.square().mean() < plain.spread.square().mean() - _CLEARLY_BETTER
    return _search(ranked if better else plain, rounds - trial, hints)


def learn_outcome(columns: Columns, outcome: Outcome, rounds: int) -> Fit:
    """Fit an outcome just as it is."""
    return _search(Fit(columns, outcome, columns.base), rounds, ())


def learn_line(columns: Columns, target: Tensor) -> Fit:
    """Fit a standardised target by forward selection of plain values, by least squares."""
    return straight_fit(columns, replace(Outcome.numbers(target, columns), wary=False))


def straight_fit(columns: Columns, outcome: Outcome) -> Fit:
    """Fit an outcome by forward selection of plain values."""
    fit = Fit(columns, outcome, columns.base)
    for _ in range(ROUNDS):
        gains = candidates.coarse_gains(fit, [()], VALUE + 1)
        listed = candidates.best_terms(gains, [()], range(columns.width), _LINE_LISTED)
        if not (added := choose(fit, listed, most=_LINE_ADDED)):
            break
        fit = fit.on(fit.terms + added)
    return fit


def _search(fit: Fit, rounds: int, hints: Sequence[int]) -> Fit:
    for _ in track(range(rounds), "Learning curves and interactions"):
        if not (added := choose(fit, short_list(fit, hints), hints)):
            break
        fit = _pruned(fit.on(fit.terms + added))
    return fit


def short_list(fit: Fit, hints: Sequence[int] = ()) -> list[Term]:
    """Look over all columns coarsely and all pairs, and at the most promising columns closely."""
    everything, costs = range(fit.columns.width), column_costs(fit, hints)
    parents = candidates.parents_of(fit, _PARENTS)
    gains = candidates.coarse_gains(fit, parents[:_COARSE_PARENTS], COARSE) - costs[:, None]
    promise = _promise(fit, gains[0].amax(dim=1), hints)
    parents += candidates.leading_pairs(fit, hints)
    focus = _focus(fit, promise)
    return [
        *candidates.best_terms(gains[:1], parents, everything, _MAINS),
        *candidates.best_terms(gains[1:], parents[1:], everything, _PRODUCTS),
        *best_pairs(fit, promise, costs, _PAIRS),
        *best_triples(fit, focus, costs, _TRIPLES),
        *close_list(fit, focus, parents, costs),
    ]


def focus_of(fit: Fit) -> Focus:
    """Return the columns that are worth a close look."""
    return _focus(fit, _promise(fit, candidates.coarse_gains(fit, [()], COARSE)[0].amax(dim=1), ()))


def close_list(fit: Fit, focus: Focus, parents: Sequence[Term], costs: Tensor) -> list[Term]:
    """List the best shapes of the columns in focus: alone, and times each further parent."""
    alone = candidates.main_gains(fit, focus.seen)
    products = candidates.product_gains(fit, fit.columns.terms(parents), focus)
    return listed_shapes(alone, products, focus, parents, costs)


def listed_shapes(
    alone: Tensor, products: Tensor, focus: Focus, parents: Sequence[Term], costs: Tensor
) -> list[Term]:
    """Draw up the `close_list` from the shapes' gains."""
    charges = costs.new_tensor(SHAPE_COST) + costs[focus.at, None]
    alone, products = alone - charges, products[1:] - charges
    return [
        *candidates.best_terms(alone[..., : RANK + 1], parents, focus.chosen, _CLOSE_LINES),
        *candidates.best_terms(alone, parents, focus.chosen, _CLOSE_MAINS),
        *candidates.best_terms(products, parents[1:], focus.chosen, _CLOSE_PRODUCTS),
    ]


def column_costs(fit: Fit, hints: Sequence[int] = ()) -> Tensor:
    """Return what it costs to bring each column into the model."""
    used = {*columns_in(fit.terms), *hints}
    costs = fit.values.new_full((fit.columns.width,), _newcomer_cost(fit, used))
    return costs.index_fill_(0, fit.columns.index(sorted(used)), 0)


def choose(
    fit: Fit,
    listed: Sequence[Term],
    hints: Sequence[int] = (),
    discount: float = 1,
    most: int = _MOST_ADDED,
) -> list[Term]:
    """Pick by forward selection, while a term's χ² given all before it exceeds its cost.

    With the scores u and their information V, both given the terms so far, that χ² is u² / diag V.
    """
    present, used = set(fit.terms), {*columns_in(fit.terms), *hints}
    if not (listed := [term for term in dict.fromkeys(listed) if term not in present]):
        return []
    vectors = fit.columns.regressors(listed)
    information = precise((vectors * fit.weights[:, None]) @ vectors.T)
    noise = precise(fit.noise @ vectors.square().T)
    excess = candidates.unevenness(noise, information.diagonal(dim1=1, dim2=2))
    floor = NOVELTY_FLOOR * information.diagonal(dim1=1, dim2=2) + _LEAST_INFORMATION
    overlap, score = fit.overlap(vectors), precise(fit.residual @ vectors.T)
    information -= overlap.mT @ overlap
    newcomer = _newcomer_cost(fit, used)
    charges = [
        discount * term_cost(term, len(used)) + newcomer * sum(c not in used for c, _ in term)
        for term in listed
    ]
    costs = for_outputs(score.new_tensor(charges), fit.outputs)
    picked: list[Term] = []
    least = 0.0
    given = len(fit.columns.covariates)
    room = (fit.columns.n_rows - given) // _ROWS_PER_TERM - (len(fit.terms) - given)
    for _ in range(min(most, room)):
        pivots = information.diagonal(dim1=1, dim2=2).clamp_min(0) + floor
        best = ((score.square() / pivots / excess).sum(dim=0) - costs).max(dim=0)
        gain, at = float(best.values), int(best.indices)
        if not gain > least:
            break
        least = least or _WEAKEST_SHARE * gain
        picked.append(listed[at])
        score, information = _eliminate(score, information, pivots, at)
        costs[at] = torch.inf
    return picked


def _pruned(fit: Fit) -> Fit:
    """Drop the least useful term for as long as one is not worth its cost."""
    coefficients, covariance = fit.coefficients, fit.covariance()
    used = len(columns_in(fit.terms))
    charges = [_STAYING * term_cost(term, used) for term in fit.terms]
    costs, dropped = for_outputs(coefficients.new_tensor(charges), fit.outputs), set()
    costs[: len(fit.columns.base)] = -torch.inf
    while True:
        pivots = covariance.diagonal(dim1=1, dim2=2).clamp_min(TINY_32)
        worst = ((coefficients.square() / pivots).sum(dim=0) - costs).min(dim=0)
        if not worst.values < 0:
            break
        dropped.add(at := int(worst.indices))
        coefficients, covariance = _eliminate(coefficients, covariance, pivots, at)
        costs[at] = -torch.inf
    return fit.on([t for at, t in enumerate(fit.terms) if at not in dropped]) if dropped else fit


def _eliminate(vector: Tensor, matrix: Tensor, pivots: Tensor, at: int) -> tuple[Tensor, Tensor]:
    """Condition a normal vector and its covariance on the entry a being zero.

    They become u - V_a u_a / V_aa and V - V_a V_aᵀ / V_aa.
    """
    row, pivot, entry = (part.narrow(1, at, 1) for part in (matrix, pivots, vector))
    slopes = row[:, 0] / pivot
    return vector.addcmul(slopes, entry, value=-1), matrix.addcmul(slopes[..., None], row, value=-1)


def _promise(fit: Fit, gains: Tensor, hints: Sequence[int]) -> Tensor:
    """Add what the fit's own columns are worth to what each column could gain."""
    worth = dict.fromkeys(hints, _HINT_PROMISE)
    for term, value in zip(fit.terms, fit.worth().tolist(), strict=True):
        for column, _ in term:
            worth[column] = worth.get(column, 0) + value + _TERM_PROMISE * fit.outputs
    for column in sorted(fit.columns.covariates, key=lambda c: -worth[c])[_COVARIATES_IN_FOCUS:]:
        del worth[column]
    at = fit.columns.index(list(worth))
    return gains.index_copy(0, at, gains[at] + gains.new_tensor(list(worth.values())))


def _focus(fit: Fit, promise: Tensor) -> Focus:
    return Focus(fit.columns, sorted(promise.topk(min(_FOCUS, len(promise))).indices.tolist()))


@lru_cache(_COSTS_KEPT)
def term_cost(term: Term, used: int) -> float:
    """Return the χ² that a term must bring. With more columns in use, more terms fit the noise."""
    shape = max((SHAPE_COST[shape % COUNT] for _, shape in term), default=0)
    straight = len(term) == 1 and term[0][1] <= RANK
    crowding = 0 if straight else len(term) * _CROWDING * math.log(max(1, used / _FEW_COLUMNS))
    return _TERM_COST + _FACTOR_COST * (len(term) - 1) + shape + crowding


def _newcomer_cost(fit: Fit, used: Collection[int]) -> float:
    """Return twice the log odds against one more column's being relevant."""
    return 2 * math.log(max(1, fit.columns.width / (1 + len(used))))


def for_outputs(costs: Tensor, outputs: int) -> Tensor:
    """Turn thresholds for a χ² of one degree into about as strict ones for several.

    d more degrees add d to the mean, and √(2dc) to a tail that is as far out as the threshold c.
    """
    return costs + (outputs - 1) + (2 * (outputs - 1) * costs).sqrt()
