"""What a group of columns adds to a model that was refitted without it."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from knoop_torch.learner.candidates import main_gains, parents_of, product_gains
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.roughness import smoothed_residual
from knoop_torch.learner.scores import joint_surprise, surprise
from knoop_torch.learner.search import choose, column_costs, focus_of
from knoop_torch.learner.shapes import COARSE, COUNT, LOG_PRIOR, VALUE, first_shapes, ranks
from knoop_torch.learner.sums import Shapes
from knoop_torch.learner.survey import Survey
from knoop_torch.learner.terms import Term, columns_in, log_prior

# The other columns get so many rounds to make up for the group, at this share of the usual cost.
_ROUNDS, _DISCOUNT = 2, 0.7
# They give up if this much χ² for each output would be missing after two more rounds like the last.
_HOPELESS = 60.0
# A group is tried in products with so many pieces of the model. Each takes a share of the level.
_PARENTS = 24
# So many shapes alone and so many products get the full test, after a quick look at all.
_SHAPES, _PRODUCTS = 4, 12
# The shares of the test's level: for shapes alone, for products, and for a group's values together.
# As among the shapes, the tests overlap, so the shares add up to more than one.
_ALONE, _IN_PRODUCTS, _JOINTLY = 0.7, 0.6, 0.3
# Larger groups are mostly the levels of a category, which have no shape to speak of.
_MOST_SHAPED = 8
# Work goes in blocks of so many cells, which bounds the temporaries on a large table.
_CELLS_AT_ONCE = 2**21


class Omissions:
    """Leaves groups out of a `fit`.

    Each search starts from that fit. To add first what the lower cost brings in any case would be
    quicker, but terms that are chosen beside a useless group make it look useful.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self._survey = fit, Survey(fit, focus_of(fit))
        self._found: dict[tuple[int, ...], Omission] = {}

    def without(self, members: Sequence[int]) -> "Omission":
        """Carry the search on without some columns."""
        if (key := tuple(members)) not in self._found:
            gone, terms = set(members), self.fit.terms
            rests = [tuple(factor for factor in term if factor[0] not in gone) for term in terms]
            kept = [term for term, rest in zip(terms, rests, strict=True) if term == rest]
            partners = [rest for term, rest in zip(terms, rests, strict=True) if term != rest]
            if partners or not gone.isdisjoint(columns_in(self._without_none.terms)):
                fit = self._made_up(self.fit.on(kept), key, partners)
            else:
                fit = self._without_none
            self._found[key] = Omission(self.fit, fit, key, partners)
        return self._found[key]

    @cached_property
    def _without_none(self) -> Fit:
        """The search ends here for every group that it would not have used anyway."""
        return self._made_up(self.fit, (), ())

    def _made_up(self, fit: Fit, members: Sequence[int], partners: Sequence[Term]) -> Fit:
        # Plain least squares can stop once nothing is missing. In other fits that raises the FDR.
        enough = 0 if _is_plain(fit) and fit.columns.units is None else -math.inf
        for _ in range(_ROUNDS):
            before, fit = fit.deviance(), self._extended(fit, members, partners)
            gain, missing = before - fit.deviance(), fit.deviance() - self.fit.deviance()
            if not (gain and enough < missing <= 2 * gain + _HOPELESS * fit.outputs):
                break
        return fit

    def _extended(self, fit: Fit, members: Sequence[int], partners: Sequence[Term]) -> Fit:
        costs = column_costs(fit).index_fill_(0, fit.columns.index(members), torch.inf)
        listed = self._survey.close_list(fit, parents_of(fit, _PARENTS, partners), costs)
        added = choose(fit, listed, columns_in(self.fit.terms), _DISCOUNT)
        return fit.on(fit.terms + added) if added else fit


class Omission:
    """A `fit` without some `members`, whose terms in the `whole` had these `partners`.

    `surprise` is -log p for the members. No terms' values are kept, so that many omissions fit.
    """

    def __init__(
        self, whole: Fit, fit: Fit, members: Sequence[int], partners: Sequence[Term]
    ) -> None:
        self._whole, self._terms = whole, fit.terms
        self._residual = smoothed_residual(fit) if _is_plain(fit) else None
        # A parent that is listed only because it worked with the group was found by a search.
        used, own = set(columns_in(fit.terms)), parents_of(fit, _PARENTS)
        priors = {
            t: math.log(_IN_PRODUCTS) + log_prior(t, used, fit.columns.width) for t in partners
        }
        priors |= dict.fromkeys(own, math.log(_IN_PRODUCTS / len(own)))
        self._priors = {(): math.log(_ALONE)} | {t: p for t, p in priors.items() if t}
        at = fit.columns.index(members)
        originals = (part[at][None] for part in (fit.columns.values, fit.columns.ranks))
        self.surprise = float(self._surprises(fit, *originals))

    def refit(self) -> Fit:
        """Return the model without the members."""
        return self._whole.on(self._terms)

    def surprises(self, copies: Tensor) -> Tensor:
        """Return -log p for each of `(copies, members, rows)` centred versions of the group.

        That is the best of its shapes, alone or times a parent, by Bonferroni's rule with weights.
        """
        copies = copies.contiguous()
        return self._surprises(self.refit(), copies, ranks(copies.flatten(0, 1)).view(copies.shape))

    def _surprises(self, fit: Fit, copies: Tensor, rank: Tensor) -> Tensor:
        if self._residual is not None:
            fit = fit.with_residual(self._residual)
        parents, members = fit.columns.terms([*self._priors]), copies.shape[1]
        count = COUNT if members <= _MOST_SHAPED else COARSE
        prior = parents.new_tensor([*self._priors.values()])[:, None] - math.log(members)
        prior = prior + parents.new_tensor(LOG_PRIOR[:count]).repeat(members)
        cells = count * members + (_SHAPES + _PRODUCTS) * len(fit.weights)
        step, found = max(1, _CELLS_AT_ONCE // (cells * copies.shape[2])), []
        for values, own in zip(copies.split(step), rank.split(step), strict=True):
            shapes = first_shapes(values.flatten(0, 1), own.flatten(0, 1), count)
            found.append(_best_surprises(fit, parents, shapes.unflatten(0, (-1, members)), prior))
        return torch.cat(found)


def _is_plain(fit: Fit) -> bool:
    return fit.outcome.linear and not fit.columns.whitening


def _best_surprises(fit: Fit, parents: Tensor, shapes: Tensor, prior: Tensor) -> Tensor:
    """Test each copy's most promising `(copies, members, shapes, rows)`, alone and in products.

    `prior` is `(parents, members·shapes)`, and the first parent is the constant.
    """
    copies, count, raw = len(shapes), prior.shape[1], Shapes(shapes.flatten(0, 1))
    seen = Shapes(fit.columns.seen(raw.values)) if fit.columns.whitening else raw
    alone = main_gains(fit, seen).reshape(copies, -1) + 2 * prior[0]
    tried = alone.topk(min(_SHAPES, count)).indices
    if len(parents) > 1:
        gains = product_gains(fit, parents[1:], raw).reshape(-1, copies, count).transpose(0, 1)
        promise = (gains + 2 * prior[1:]).flatten(1)
        best = promise.topk(min(_PRODUCTS, promise.shape[1])).indices
        tried = torch.cat([tried, best + count], dim=1)
    own = tried % count + torch.arange(0, copies * count, count, device=tried.device)[:, None]
    vectors = parents.index_select(0, tried.flatten() // count)
    each = surprise(fit, vectors * shapes.flatten(0, 2).index_select(0, own.flatten()))
    best = (each.view(copies, -1) + prior.take(tried).to(each)).amax(dim=1)
    if shapes.shape[1] > 1:
        best = best.maximum(joint_surprise(fit, shapes[:, :, VALUE]) + math.log(_JOINTLY))
    return best
