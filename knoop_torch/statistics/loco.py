"""Leave-one-group-out (LOCO) tests of all groups at once, from one posterior covariance.

With V that covariance and B a group's terms, P = V[B, B]⁻¹ less their prior precision is their
information in a model without them, and P β[B] gives their scores against its residual.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.models.model import Model
from knoop_torch.models.posterior import FLAT, Posterior, Regression
from knoop_torch.models.terms import Term, is_line
from knoop_torch.runtime.algebra import blocks_of, padded
from knoop_torch.runtime.factorisations import cholesky, solve

# The prior variance of a term that is in the regression only to be tested or controlled for.
ABSENT = 1e-3
# With less than this share of a term left beside the others, rounding could pass for its effect.
LEAST_INFORMATION = 3e-4
# The ridge among the controls of one hypothesis.
CONTROL_RIDGE = 3 / FLAT


class Hypothesis(NamedTuple):
    """The null hypothesis for one group.

    `tested` maps its terms to their log weights, and `controls` are terms of other groups.
    """

    group: int
    tested: Mapping[Term, float]
    controls: list[Term]


def terms_for(model: Model, hypotheses: Collection[Hypothesis]) -> list[Term]:
    """Return the model's terms, and then all others that the hypotheses need."""
    further = (term for found in hypotheses for term in (*found.tested, *found.controls))
    return list(dict.fromkeys([*model.terms, *further]))


def z_scores(scores: Tensor, information: Tensor, posterior: Posterior) -> Tensor:
    """Standardise `(tests, outputs)` scores."""
    z = scores / (information * posterior.noise[..., None, None]).sqrt()
    if not posterior.regression.dispersed:
        return z
    # The likelihood ratio in place of Student's t, whose tails are heavier than normal.
    freedom = posterior.freedom[..., None, None]
    return z.sign() * (freedom * (z.square() / freedom).log1p()).sqrt()


class LeaveGroupOut:
    """The `z` of each tested term, given its controls and the model without its group.

    `pairs` has each one's hypothesis and term, and `log_shares` its share of the level. Row i of
    `covariance` has its score's covariance with those of its group's other terms, by their places.
    """

    def __init__(
        self, model: Model, hypotheses: Sequence[Hypothesis], terms: Sequence[Term],
        regression: Regression,
    ) -> None:  # fmt: skip
        self.terms, self.regression = terms, regression
        self.place = {term: at for at, term in enumerate(terms)}
        lines = model.variance.new_tensor([*map(is_line, model.terms)]).bool()
        absent = model.variance.new_full((len(terms) - len(model.terms),), ABSENT)
        self.variance = torch.cat([model.variance.where(lines, FLAT), absent])
        self.posterior = Posterior(
            regression, self.variance, regression.scaled(model.mean), model.searched
        )
        self._inverse = self.posterior.root.T @ self.posterior.root
        self.pairs: list[tuple[Hypothesis, Term]] = []
        members = [[self.place[t] for t in (*h.tested, *h.controls)] for h in hypotheses]
        found = [
            self._without([hypotheses[number] for number in numbers], at)
            for numbers, at in padded(members, absent.device)
        ]
        scores, self.covariance, self._mixes, self._losses = map(
            torch.cat, zip(*found, strict=True)
        )
        self.log_shares = scores.new_tensor([found.tested[term] for found, term in self.pairs])
        own = torch.tensor([[self.place[term]] for _, term in self.pairs], device=absent.device)
        self.information = self.covariance.gather(1, own).clamp_min(0) + LEAST_INFORMATION
        self.z = z_scores(scores, self.information, self.posterior)

    def remainders(self, pairs: Tensor) -> Tensor:
        """Return the mixes of the terms that are left of some tested ones, given all the rest."""
        return self._mixes[pairs] @ self._inverse / self.regression.norms

    def losses(self, pairs: Tensor) -> Tensor:
        """Return the mixes of the terms that the first output loses without these pairs' groups."""
        return self._losses[pairs] @ self._inverse / self.regression.norms

    def _without(self, hypotheses: Sequence[Hypothesis], at: Tensor) -> tuple[Tensor, ...]:
        """Treat hypotheses whose terms, the tested ones first, have the `padded` places `at`."""
        posterior, real, size = self.posterior, at >= 0, at.shape[1]
        counts = at.new_tensor([len(found.tested) for found in hypotheses])
        controls = real & (torch.arange(size, device=at.device) >= counts[:, None])
        precision = torch.cholesky_inverse(cholesky(blocks_of(self._inverse, at)))
        ridge = real / self.variance[at]
        information = precision - torch.diag_embed(ridge)
        raw_scores = precision @ (posterior.coefficients[at] * real[..., None])
        scores = raw_scores - posterior.mean[at] * ridge[..., None]
        among = information * (controls[..., None] & controls[:, None])
        among = among + torch.diag_embed(~controls + CONTROL_RIDGE)
        both = torch.cat([information, scores], dim=2) * controls[..., None]
        slopes, fits = solve(among, both).tensor_split([size], dim=2)
        partialled = torch.eye(size, dtype=slopes.dtype, device=at.device) - slopes.mT
        raw_scores = raw_scores - precision @ fits
        self.pairs += [(found, term) for found in hypotheses for term in found.tested]
        which, seat = (real & ~controls).nonzero().T
        places = at.where(real, width := len(self.terms))[which]

        def spread(rows: Tensor) -> Tensor:
            return rows.new_zeros(len(rows), width + 1).scatter_(1, places, rows)[:, :width]

        score, *rows = ((partialled @ m)[which, seat] for m in (scores, information, precision))
        return score, *map(spread, rows), spread(raw_scores[which, :, 0])
