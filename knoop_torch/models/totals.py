"""Fitting more rows than a search can look at: a sample's terms, summed over all rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from knoop_torch.models.model import Model, Penalties
from knoop_torch.models.posterior import FLAT, Regression
from knoop_torch.models.rows import Rows
from knoop_torch.models.stepwise import select
from knoop_torch.models.terms import Term, distinct


@dataclass(frozen=True)
class Totals:
    """The `regression` on some `terms` over all rows, and the rows that are still there to read.

    `controls` has those of the terms that predict each column. `moments` are the `coarse_moments`
    of all rows, if those were summed too.
    """

    terms: Sequence[Term]
    regression: Regression
    controls: Mapping[int, Sequence[Term]]
    blocks: Iterable[Rows]
    moments: Tensor | None = None

    @cached_property
    def place(self) -> dict[Term, int]:
        """Each term's position."""
        return {term: at for at, term in enumerate(self.terms)}

    def only(self, terms: Sequence[Term]) -> Regression:
        """Return the regression on some of the terms."""
        at = torch.tensor([self.place[term] for term in terms], device=self.regression.gram.device)
        return self.regression.only(at)


def refitted(model: Model, totals: Totals) -> Model:
    """Choose anew among the totals' terms."""
    growth = totals.regression.n_rows / model.rows.columns.n_rows
    model = replace(model, variance=(model.variance * growth).clamp_max(FLAT), mean=0 * model.mean)
    for steps, means in ((5, False), (5, True)):
        terms = distinct(model.terms, totals.terms)
        model = select(
            model, terms, totals.only(terms), steps, None if means else Penalties(model), means
        )
    return model
