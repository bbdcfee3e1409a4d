"""The order in which a model should be given the features.

The fit's signals come first, each for what it adds to those before it. The fit knows little about
the rest. There a feature's own relation to y counts too, as far as no relative accounts for it, and
among features without evidence those come first that would bring a network the least new noise.
Either counts for more in a feature that follows y closely: it averages out the signals' own noise.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, dropwhile

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.learner.candidates import coarse_gains
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.importance import losses
from knoop_torch.learner.outcome import Outcome
from knoop_torch.learner.relatives import novelty, own_evidence
from knoop_torch.learner.scores import chi_square_surprise
from knoop_torch.learner.search import for_outputs, term_cost
from knoop_torch.learner.shapes import COARSE, VALUE
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.precision import precise
from knoop_torch.runtime.progress import stage

# A term was the best of many, so it gets no credit for this many times its cost in the search.
_SEARCH_CHARGE = 2.0
# The parts of products are added while each term has so many rows, to leave the noise some.
_ROWS_PER_TERM = 3
# Evidence is in units of -log p. Up to this much more than chance gives, only this share counts.
_BEYOND_CHANCE, _CHANCE_SHARE = 2.0, 0.2
# A feature gains this many times -log of its novelty, which outweighs chance but no real evidence.
_FAMILIARITY, _LEAST_NOVELTY = 3.0, 0.01
# The feature that follows y most closely gains up to this many times its merit.
_CLOSENESS = 3.0


@stage("Ranking")
def merits(fit: Fit, owners: Sequence[int], n_features: int) -> Tensor:
    """Return each feature's merit, given the feature of each column. Only signals reach 1."""
    clear, faint = signals(fit, owners)
    gains = precise(coarse_gains(fit, [()], COARSE)[0])
    place = torch.tensor(owners, device=gains.device)
    sizes, sums = place.bincount(minlength=n_features), LabelSums(place, n_features)

    def best_of(values: Tensor) -> Tensor:
        return gains.new_zeros(n_features).scatter_reduce_(0, place, values, "amax")

    def of_features(chi_squares: Tensor, jointly: Tensor) -> Tensor:
        """Take the best of a feature's columns, or all together."""
        together = sums(jointly)
        alone = chi_square_surprise(best_of(chi_squares), fit.outputs) - sizes.clamp_min(1).log()
        return alone.maximum(chi_square_surprise(together, sizes.clamp_min(1) * fit.outputs))

    steps = gains.new_tensor([faint.get(owner, 0) for owner in owners])
    marginal, own, shared = own_evidence(fit.columns, _as_numbers(fit).values)
    evidence = of_features(gains.amax(dim=1).maximum(steps), gains[:, VALUE])
    evidence += of_features(own, torch.zeros_like(own))
    beyond = softplus(evidence - math.log(len(set(owners))) - _BEYOND_CHANCE)
    leaders = [column for column in fit.leaders() if owners[column] in clear]
    new = sums(novelty(fit.columns, leaders).minimum(1 - shared))
    merit = beyond.lerp(evidence, _CHANCE_SHARE) - _FAMILIARITY * new.clamp(_LEAST_NOVELTY, 1).log()
    excess = (best_of(marginal) - _chance(fit, owners)).clamp_min(0)
    merit *= 1 + _CLOSENESS * (excess / marginal.max().clamp_min(1))
    merit = merit / (1 + merit)
    at = place.new_tensor(list(clear))
    return merit.index_copy(0, at, merit.new_tensor([*accumulate(1 + s for s in clear.values())]))


def signals(fit: Fit, owners: Sequence[int]) -> tuple[dict[int, float], dict[int, float]]:
    """Return the χ² that each clear feature adds, the strongest last, and that of the fit's others.

    Features leave a least-squares fit, as Wald's statistic overlooks what separates two classes.
    Each product comes with its parts, so that a factor can leave without taking the others along.
    """
    parts = (term[:at] + term[at + 1 :] for term in fit.terms for at in range(len(term)))
    room = max(len(fit.terms), fit.columns.n_rows // _ROWS_PER_TERM)
    terms, used = list(dict.fromkeys([*fit.terms, *parts]))[:room], len(fit.leaders())
    charges = [_SEARCH_CHARGE * term_cost(term, used) for term in fit.terms]
    charges += [1] * (len(terms) - len(charges))
    plain = Fit(fit.columns, _as_numbers(fit), terms)
    steps = losses(plain, owners, for_outputs(torch.tensor(charges), plain.outputs).tolist())
    chance = _chance(plain, owners)
    clear = {f: max(0, steps[f]) for f in dropwhile(lambda f: steps[f] < chance, steps)}
    return clear, {feature: step for feature, step in steps.items() if feature not in clear}


def _chance(fit: Fit, owners: Sequence[int]) -> float:
    """Return about the χ² that the best of as many useless features would bring."""
    return fit.outputs + 2 * math.log(len(set(owners)))


def _as_numbers(fit: Fit) -> Outcome:
    if fit.outcome.linear and fit.outcome.observed is None:
        return fit.outcome
    values = fit.outcome.values.T
    if fit.outcome.risk_sets is not None:
        values = fit.outcome.risk_sets.martingale()[:, None].to(values)
    return Outcome.numbers((values - values.mean(dim=0)) / values.std(dim=0, correction=0))
