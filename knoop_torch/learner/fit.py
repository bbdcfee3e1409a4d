"""A target fitted on given terms, by least squares or by logistic regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.knockoffs.design import whitened
from knoop_torch.learner.terms import Columns, Term, columns_in
from knoop_torch.runtime.precision import precise

_MOST_LOGISTIC_OUTPUTS, _MOST_OUTPUTS = 4, 32
# Ridges on terms of mean square one: per row against float32's rounding, and in all against
# classes that a few terms separate.
_RIDGE_PER_ROW, _LOGISTIC_RIDGE = 1e-5, 2.0
# Against a target that some terms fit exactly, rounding would pass for signal.
_LEAST_SPREAD = 1e-2
# A term that was searched for fits more of the noise than a given one would.
_DEGREES_PER_TERM = 2
_MOST_LEVERAGE = 0.9
_NEWTON_STEPS, _SETTLED, _LARGEST_LOGIT = 12, 0.5, 12
# A confidently wrong row has almost no Fisher information, so any term that singles it out would
# look decisive. Its weight is raised towards its squared residual, which has the same mean.
OBSERVED_SHARE, _LEAST_WEIGHT = 0.35, 0.05


@dataclass(frozen=True)
class Outcome:
    """`(outputs, rows)` values to fit: zeros and ones if `logistic`, else uncorrelated numbers.

    A `wary` search takes no term for the sake of a few rows with large residuals.
    """

    values: Tensor
    logistic: bool = False
    wary: bool = True

    @classmethod
    def numbers(cls, target: Tensor) -> "Outcome":
        """Take a standardised `(rows, outputs)` target as numbers."""
        return cls(whitened(target, len(target))[:, -_MOST_OUTPUTS:].T.contiguous())

    @classmethod
    def classes(cls, target: Tensor) -> "Outcome":
        """Take two-valued outputs as one logistic regression each, unless they are many."""
        if target.shape[1] > _MOST_LOGISTIC_OUTPUTS:
            return cls.numbers(target)
        return cls((target > 0).T.float().contiguous(), logistic=True)


def is_two_valued(target: Tensor) -> bool:
    """Tell whether every output takes two values."""
    return bool(((target == target.amin(dim=0)) | (target == target.amax(dim=0))).all())


class Fit:
    """The fitted model, in units in which every score has its information as its variance.

    With T the `values` of the terms, the score of a vector c is c·`residual`, and the information
    is T diag(`weights`) Tᵀ = `factor` `factor`ᵀ. The first dimension runs over the outputs, or has
    size one where they share it. `squares` are each row's own evidence of its variance, and `noise`
    is the variance that a search should reckon with. It starts from the fit `before`, if any.
    """

    def __init__(
        self, columns: Columns, outcome: Outcome, terms: Sequence[Term], before: "Fit | None" = None
    ) -> None:
        self.columns, self.outcome, self.terms = columns, outcome, list(terms)
        self.values: Tensor = columns.terms(terms) if before is None else before._values_of(terms)
        self.outputs = len(outcome.values)
        if outcome.logistic:
            self._logistic(outcome.values, None if before is None else before.predictor)
        else:
            self._least_squares(outcome.values)

    def on(self, terms: Sequence[Term]) -> "Fit":
        """Fit the same target on other terms."""
        return Fit(self.columns, self.outcome, terms, self)

    def overlap(self, vectors: Tensor) -> Tensor:
        """Return B with BᵀB the part of the vectors' information that the terms already hold."""
        return self.whitened(self.weighted @ vectors.T)

    def whitened(self, products: Tensor) -> Tensor:
        """Return `overlap`, given the vectors' products with the `weighted` terms."""
        return torch.linalg.solve_triangular(self.factor, precise(products), upper=False)

    def remainder(self, vectors: Tensor) -> Tensor:
        """Return what is left of `(count, rows)` vectors after regressing them on the terms."""
        slopes = torch.linalg.solve_triangular(self.factor.mT, self.overlap(vectors), upper=True)
        return (slopes.mT.to(vectors) @ self.values).neg_().add_(vectors)

    def covariance(self) -> Tensor:
        """Return the covariance of the `coefficients`."""
        return torch.cholesky_inverse(self.factor)

    def worth(self) -> Tensor:
        """Return each term's Wald statistic, summed over the outputs."""
        return (self.coefficients.square() / self.covariance().diagonal(dim1=1, dim2=2)).sum(dim=0)

    def deviance(self) -> float:
        """Return -2 times the log likelihood, up to a constant of the target."""
        y = self.outcome.values
        if self.outcome.logistic:
            return 2 * float(softplus((1 - 2 * y) * self.predictor).sum())
        return y.shape[1] * float(self.spread.square().log().sum())

    def best_terms(self) -> list[Term]:
        """Return the terms in falling order of their worth."""
        return [self.terms[at] for at in self.worth().argsort(descending=True).tolist()]

    def leaders(self) -> list[int]:
        """Return the columns in use, those of the best terms first."""
        return columns_in(self.best_terms())

    def _values_of(self, terms: Sequence[Term]) -> Tensor:
        """Return the values of some terms, and compute only those that this fit lacks."""
        place = {term: at for at, term in enumerate(self.terms)}
        values = self.values.index_select(0, self.columns.index([place.get(t, 0) for t in terms]))
        if new := {at: term for at, term in enumerate(terms) if term not in place}:
            values.index_copy_(0, self.columns.index([*new]), self.columns.terms([*new.values()]))
        return values

    def _least_squares(self, y: Tensor) -> None:
        self._weigh(torch.ones_like(y[:1]))
        self._solve(y)
        freedom = max(1, y.shape[1] - _DEGREES_PER_TERM * len(self.terms))
        variance = (y - self.predictor).square().sum(dim=1, keepdim=True) / freedom
        self.spread = variance.sqrt().clamp_min(_LEAST_SPREAD)
        self.residual = (y - self.predictor) / self.spread
        self.coefficients /= precise(self.spread)
        # A fit bends towards rows of high leverage h, so their residuals are divided by 1 - h.
        inverse = torch.linalg.inv(self.factor[0])
        leverage = (inverse.to(y) @ self.values).square_().sum(dim=0).clamp_max_(_MOST_LEVERAGE)
        self.squares = (self.residual / (1 - leverage)).square_() * (freedom / y.shape[1])
        self.noise = self.squares.mean(dim=0, keepdim=True) if self.outcome.wary else self.weights

    def _logistic(self, y: Tensor, start: Tensor | None) -> None:
        self.predictor = (
            y.mean(dim=1, keepdim=True).logit().expand_as(y) if start is None else start
        )
        for _ in range(_NEWTON_STEPS):
            before = self.predictor.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
            chance = before.sigmoid()
            self._weigh((chance * (1 - chance)).clamp_min(1e-4))
            self._solve(self.weights * before + y - chance)
            if (self.weights * (self.predictor - before).square()).sum() < _SETTLED:
                break
        self.residual = y - self.predictor.sigmoid()
        floor = _LEAST_WEIGHT * self.weights.mean(dim=1, keepdim=True)
        self._weigh(self.weights.lerp(self.residual.square(), OBSERVED_SHARE) + floor)
        self.noise, self.squares = self.weights, self.residual.square()

    def _weigh(self, weights: Tensor) -> None:
        self.weighted = (
            self.values * weights[:, None] if self.outcome.logistic else self.values[None]
        )
        information = precise(self.weighted @ self.values.T)
        diagonal = information.diagonal(dim1=1, dim2=2)
        diagonal += _RIDGE_PER_ROW * weights.shape[1] + _LOGISTIC_RIDGE * self.outcome.logistic
        self.weights, self.factor = weights, torch.linalg.cholesky(information)

    def _solve(self, weighted_target: Tensor) -> None:
        products = precise(weighted_target @ self.values.T)[..., None]
        self.coefficients = torch.cholesky_solve(products, self.factor)[..., 0]
        self.predictor = self.coefficients.to(self.values) @ self.values
