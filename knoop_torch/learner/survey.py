"""Short lists for many fits that differ little from one, with its sums taken only once."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from knoop_torch.learner.candidates import gains_given_terms, given_parents, undamped, wary_weights
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.focus import Focus
from knoop_torch.learner.search import listed_shapes
from knoop_torch.learner.terms import Term

# The kept sums are forgotten beyond this size, 16 MiB, and then taken again.
_CELLS_TO_KEEP = 2**22


class Survey:
    """Stands in for `search.close_list`, and weighs the rows of every fit as the `base` does.

    Only the scores then depend on a fit's residual. All else is a sum for each term, which is kept.
    """

    def __init__(self, base: Fit, focus: Focus) -> None:
        self._base, self._focus = base, focus
        self._squares = focus.seen.sums(torch.cat([base.weights, base.noise]), squared=True)
        self._products: dict[Term, Tensor] = {}
        self._moments: dict[Term, Tensor] = {}

    def close_list(self, fit: Fit, parents: Sequence[Term], costs: Tensor) -> list[Term]:
        """List the best shapes of the columns in focus: alone, and times each further parent."""
        base, focus = self._base, self._focus
        fit = fit.weighed_as(base)

        def new_products(places: Tensor) -> Tensor:
            return focus.seen.sums(fit.weighted.index_select(1, places).transpose(0, 1))

        def new_moments(places: Tensor) -> Tensor:
            masses = values.index_select(0, places).square() * wary_weights(base)
            (first,), second = focus.both_sums(masses[None])
            return torch.stack([first, second, masses.sum(1)[:, None, None].expand_as(first)], 1)

        values = fit.columns.terms(parents)
        products = self._kept(self._products, fit.terms, new_products).transpose(0, 1)
        first, second, mass = self._kept(self._moments, parents, new_moments).unbind(1)
        pulls = values * fit.pull[:, None]
        scores = focus.sums(pulls)
        times = given_parents(scores, first, second, pulls.sum(dim=2)[..., None, None], mass)
        # The first parent is the constant, so its scores are those of the shapes alone.
        own = focus.seen.sums(fit.residual) if fit.columns.whitening else scores[:, 0]
        alone = gains_given_terms(fit, own, products, self._squares)
        return listed_shapes(alone, undamped(times, fit, values, focus), focus, parents, costs)

    def _kept(
        self, known: dict[Term, Tensor], terms: Sequence[Term], sums: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Stack the terms' sums. `sums` takes those that are not `known`, by their places."""
        if known and len(known) * next(iter(known.values())).numel() > _CELLS_TO_KEEP:
            known.clear()
        if new := {at: term for at, term in enumerate(terms) if term not in known}:
            found = sums(self._base.columns.index([*new])).contiguous()
            known.update(zip(new.values(), found.unbind(), strict=True))
        return torch.stack([known[term] for term in terms])
