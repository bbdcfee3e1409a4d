"""What a group of columns adds to a model that was refitted without it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from knoop_torch.learner.candidates import parents_of, product_gains
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.focus import Focus, Shapes
from knoop_torch.learner.roughness import smoothed_residual
from knoop_torch.learner.scores import joint_surprise, surprise
from knoop_torch.learner.search import choose, close_list, column_costs
from knoop_torch.learner.shapes import COARSE, COUNT, LOG_PRIOR, VALUE, first_shapes, ranks
from knoop_torch.learner.terms import columns_in, log_prior

# The other columns get so many rounds to make up for the group, at this share of the usual cost.
_ROUNDS, _DISCOUNT = 2, 0.7
# They give up if this much χ² for each output would be missing after two more rounds like the last.
_HOPELESS = 60.0
_PARENTS, _PRODUCTS = 24, 32
# The shares of the test's level: for shapes alone, for products, and for a group's values together.
# As among the shapes, the tests overlap, so the shares add up to more than one.
_ALONE, _IN_PRODUCTS, _JOINTLY = 0.7, 0.6, 0.3
# Larger groups are mostly the levels of a category, which have no shape to speak of.
_MOST_SHAPED = 8
_CELLS_AT_ONCE = 2**21


class Omission:
    """The search carried on without some `members`. It keeps no terms' values, so many fit."""

    def __init__(self, fit: Fit, focus: Focus, members: Sequence[int]) -> None:
        self._full, self._members, gone = fit, members, set(members)
        rests = [tuple(factor for factor in term if factor[0] not in gone) for term in fit.terms]
        kept = [term for term, rest in zip(fit.terms, rests, strict=True) if term == rest]
        partners = [rest for term, rest in zip(fit.terms, rests, strict=True) if term != rest]
        if partners:
            fit = fit.on(kept)
        for _ in range(_ROUNDS):
            costs = column_costs(fit).index_fill_(0, fit.columns.index(members), torch.inf)
            listed = close_list(fit, focus, parents_of(fit, _PARENTS, partners), costs)
            if not (added := choose(fit, listed, columns_in(self._full.terms), _DISCOUNT)):
                break
            before, fit = fit.deviance(), fit.on(fit.terms + added)
            after = fit.deviance()
            if after - 2 * (before - after) > self._full.deviance() + _HOPELESS * fit.outputs:
                break
        self._terms = fit.terms
        self._residual: Tensor | None = None
        self._surprise: float | None = None
        # A parent that is listed only because it worked with the group was found by a search.
        used, own = set(columns_in(fit.terms)), parents_of(fit, _PARENTS)
        self._priors = {
            term: math.log(_IN_PRODUCTS) + log_prior(term, used, fit.columns.width)
            for term in partners
        }
        self._priors |= dict.fromkeys(own, math.log(_IN_PRODUCTS / len(own)))
        self._priors = {(): math.log(_ALONE)} | {t: p for t, p in self._priors.items() if t}

    def refit(self) -> Fit:
        """Return the model without the members."""
        return self._full.on(self._terms)

    def surprise(self) -> float:
        """Return -log p for the members themselves."""
        if self._surprise is None:
            columns = self._full.columns
            self._surprise = float(
                self.surprises(columns.values[columns.index(self._members)][None])
            )
        return self._surprise

    def surprises(self, copies: Tensor) -> Tensor:
        """Return -log p for each of `(copies, members, rows)` centred versions of the group.

        That is the best of its shapes, alone or times a parent, by Bonferroni's rule with weights.
        """
        fit = self.refit()
        if fit.outcome.linear and not fit.columns.whitening:
            self._residual = smoothed_residual(fit) if self._residual is None else self._residual
            fit.residual = self._residual
        parents, members = fit.columns.terms([*self._priors]), copies.shape[1]
        count = COUNT if members <= _MOST_SHAPED else COARSE
        prior = parents.new_tensor([*self._priors.values()])[:, None] - math.log(members)
        prior = prior + parents.new_tensor(LOG_PRIOR[:count]).repeat(members)
        found, cells = [], (count * members + _PRODUCTS) * copies.shape[2] * len(fit.weights)
        for block in copies.split(max(1, _CELLS_AT_ONCE // cells)):
            values = block.flatten(0, 1).contiguous()
            shapes = first_shapes(values, ranks(values), count)
            gains = product_gains(fit, parents, Shapes(shapes)).reshape(
                len(parents), len(block), -1
            )
            own = shapes.unflatten(0, (len(block), members))
            found.append(_best_surprises(fit, parents, own, gains.transpose(0, 1), prior))
        return torch.cat(found)


def _best_surprises(
    fit: Fit, parents: Tensor, shapes: Tensor, gains: Tensor, prior: Tensor
) -> Tensor:
    """Test each copy's shapes, and its products with a parent that have the most `gains`.

    `shapes` is `(copies, members, shapes, rows)`, and `gains` `(copies, parents, members·shapes)`.
    """
    copies, _, count = gains.shape
    promise = gains + 2 * prior
    # A shape alone is always tried: the other terms may hide its gain from the quick look.
    promise[:, 0] = torch.inf
    tried = promise.flatten(1).topk(min(prior.numel(), count + _PRODUCTS)).indices
    own = tried % count + torch.arange(0, copies * count, count, device=tried.device)[:, None]
    vectors = parents.index_select(0, tried.flatten() // count)
    each = surprise(fit, vectors.mul_(shapes.flatten(0, 2).index_select(0, own.flatten())))
    best = (each.view(copies, -1) + prior.take(tried).to(each)).amax(dim=1)
    if shapes.shape[1] > 1:
        best = best.maximum(joint_surprise(fit, shapes[:, :, VALUE]) + math.log(_JOINTLY))
    return best
