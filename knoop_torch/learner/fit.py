"""A target fitted on given terms, by least squares, logistic regression or proportional hazards."""

import copy
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.data.survival import RiskSets
from knoop_torch.learner.outcome import Outcome
from knoop_torch.learner.terms import Columns, Term, columns_in, inverse_size
from knoop_torch.runtime.precision import precise, single

# Ridges on terms of mean square one: per row against float32's rounding, and in all against
# classes that a few terms separate.
_RIDGE_PER_ROW, _LOGISTIC_RIDGE = 1e-5, 2.0
# Against a target that some terms fit exactly, rounding would pass for signal.
_LEAST_SPREAD = 1e-2
# A term that was searched for fits more of the noise than a given one would.
_DEGREES_PER_TERM = 2
# A row that a term singles out has a leverage of one, and its residual is divided by 1 - h.
_MOST_LEVERAGE = 0.9
# Newton's method ends after so many steps, or at one worth less than this χ², which no test feels.
_NEWTON_STEPS, _SETTLED = 12, 0.5
# Where terms separate the classes, logits would grow and a row's information vanish without end.
_LARGEST_LOGIT, _LEAST_INFORMATION = 12, 1e-4
# A confidently wrong row has almost no Fisher information, so any term that singles it out would
# look decisive. Its weight is raised towards its squared residual, which has the same mean.
OBSERVED_SHARE, _LEAST_WEIGHT = 0.35, 0.05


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
        self.values: Tensor = before._values_of(terms) if before else columns.regressors(terms)
        self.outputs = len(outcome.values)
        if outcome.logistic:
            self._logistic(outcome.values, None if before is None else before.predictor)
        elif outcome.risk_sets is not None:
            self._hazard(outcome.risk_sets, None if before is None else before.predictor)
        else:
            self._least_squares(outcome.values)

    def on(self, terms: Sequence[Term]) -> "Fit":
        """Fit the same target on other terms."""
        return Fit(self.columns, self.outcome, terms, self)

    def with_residual(self, residual: Tensor) -> "Fit":
        """Return a fit that scores vectors against what its terms leave of another residual."""
        other = copy.copy(self)
        slopes = torch.cholesky_solve(precise(residual @ self.values.T)[..., None], self.factor)
        other.residual = residual - self.weights * (slopes[..., 0].to(residual) @ self.values)
        vars(other).pop("pull", None)
        return other

    def weighed_as(self, other: "Fit") -> "Fit":
        """Return this fit with the information that it has under the other's weights."""
        if self.outcome.linear:
            return self
        alike = copy.copy(self)
        alike._weigh(other.weights)
        return alike

    @cached_property
    def pull(self) -> Tensor:
        """The residual carried back through any whitening: v·pull is the score of a raw v."""
        whitening = self.columns.whitening
        return whitening.transposed(self.residual) if whitening else self.residual

    def unwhitened(self, vectors: Tensor) -> Tensor:
        """Regress whitened vectors on the terms, and return the same mix of the raw terms."""
        raw = self.columns.terms(self.terms)
        if self.columns.whitening:
            raw = raw * inverse_size(self.columns.whitening(raw))
        slopes = torch.cholesky_solve(precise(self.weighted @ vectors.T), self.factor)
        return slopes[0].T.to(raw) @ raw

    def left_over(self) -> tuple[Tensor, Tensor | None]:
        """Return the residual before any whitening, and the leverage of the whitened rows."""
        raw, whitening = self.outcome.raw, self.columns.whitening
        if raw is None or whitening is None:
            return self.residual, self.leverage if self.outcome.linear else None
        return raw - self.unwhitened(whitening(raw)), self.leverage

    def overlap(self, vectors: Tensor) -> Tensor:
        """Return B with BᵀB the part of the vectors' information that the terms already hold."""
        return self.whitened(self.weighted @ vectors.T)

    def whitened(self, products: Tensor) -> Tensor:
        """Return `overlap`, given the vectors' products with the `weighted` terms."""
        return torch.linalg.solve_triangular(self.factor, precise(products), upper=False)

    def remainder(self, vectors: Tensor) -> Tensor:
        """Return what is left of `(count, rows)` vectors after regressing them on the terms."""
        slopes = torch.linalg.solve_triangular(self.factor.mT, self.overlap(vectors), upper=True)
        return vectors - slopes.mT.to(vectors) @ self.values

    def covariance(self) -> Tensor:
        """Return the covariance of the `coefficients`."""
        return torch.cholesky_inverse(self.factor)

    def worth(self) -> Tensor:
        """Return each term's Wald statistic β² / var β, summed over the outputs."""
        return (self.coefficients.square() / self.covariance().diagonal(dim1=1, dim2=2)).sum(dim=0)

    def deviance(self) -> float:
        """Return -2 times the log likelihood, up to a constant of the target."""
        y = self.outcome.values
        if self.outcome.logistic:
            return 2 * float(softplus((1 - 2 * y) * self.predictor).sum())
        if self.outcome.risk_sets is not None:
            return self.outcome.risk_sets.deviance(self.predictor[0])
        return float((self.weights.sum(dim=1, keepdim=True) * self.spread.square().log()).sum())

    @cached_property
    def best_terms(self) -> list[Term]:
        """The terms in falling order of their worth."""
        return [self.terms[at] for at in self.worth().argsort(descending=True).tolist()]

    def leaders(self) -> list[int]:
        """Return the columns in use, those of the best terms first."""
        return columns_in(self.best_terms)

    def _values_of(self, terms: Sequence[Term]) -> Tensor:
        """Return the values of some terms, and compute only those that this fit lacks."""
        place = {term: at for at, term in enumerate(self.terms)}
        values = self.values.index_select(0, self.columns.index([place.get(t, 0) for t in terms]))
        if new := {at: term for at, term in enumerate(terms) if term not in place}:
            found = self.columns.regressors([*new.values()])
            values.index_copy_(0, self.columns.index([*new]), found)
        return values

    def _least_squares(self, y: Tensor) -> None:
        """Solve T Tᵀ β = T y, and divide by σ, with σ² = Σ (y - ŷ)² over the freedom left."""
        seen, given = self.outcome.observed, len(self.columns.covariates)
        self._weigh(torch.ones_like(y[:1]) if seen is None else seen)
        self._solve(y)
        misses = y - self.predictor if seen is None else (y - self.predictor) * seen
        count = self.weights.sum(dim=1, keepdim=True)
        freedom = (count - (given + _DEGREES_PER_TERM * (len(self.terms) - given))).clamp_min(1)
        variance = misses.square().sum(dim=1, keepdim=True) / freedom
        self.spread = scale = variance.sqrt().clamp_min(_LEAST_SPREAD)
        if self.columns.whitening:
            scale = scale * self.columns.whitening.excess(misses).sqrt()
        if self.columns.inflation > 1:
            scale = scale * self.columns.inflation**0.5
        self.residual = misses / scale
        self.coefficients /= precise(scale)
        # A fit bends towards rows of high leverage h, so their residuals are divided by 1 - h.
        identity = torch.eye(len(self.terms), dtype=self.factor.dtype, device=self.factor.device)
        leverage = (self.whitened(identity).to(y) @ self.values).square().sum(dim=1)
        self.leverage: Tensor = leverage.clamp_max(_MOST_LEVERAGE)
        self.squares = (self.residual / (1 - self.leverage)).square() * (freedom / count)
        noise = self.squares.mean(dim=0, keepdim=True) if seen is None else self.squares
        self.noise = noise if self.outcome.wary else self.weights

    def _logistic(self, y: Tensor, start: Tensor | None) -> None:
        """Take Newton steps: T W Tᵀ β = T (W η + y - μ), with μ = sigmoid(η) and W = μ (1 - μ)."""
        self.predictor = (
            y.mean(dim=1, keepdim=True).logit().expand_as(y) if start is None else start
        )
        for _ in range(_NEWTON_STEPS):
            before = self.predictor.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
            chance = before.sigmoid()
            self._weigh((chance * (1 - chance)).clamp_min(_LEAST_INFORMATION))
            self._solve(self.weights * before + y - chance)
            if (self.weights * (self.predictor - before).square()).sum() < _SETTLED:
                break
        self.residual = y - self.predictor.sigmoid()
        floor = _LEAST_WEIGHT * self.weights.mean(dim=1, keepdim=True)
        self._weigh(self.weights.lerp(self.residual.square(), OBSERVED_SHARE) + floor)
        self.noise, self.squares = self.weights, self.residual.square()

    def _hazard(self, sets: RiskSets, start: Tensor | None) -> None:
        """Take turns at Breslow's baseline, and at a Newton step for the events as Poisson counts.

        Their information ignores that the baseline is fitted, so tests err on the safe side.
        """
        event, prior = self.outcome.values, single(sets.weights, self.values.device)
        prior = prior / self.columns.inflation
        self.predictor = torch.zeros_like(event) if start is None else start
        for _ in range(_NEWTON_STEPS):
            before = self.predictor.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
            expected = sets.expected(before[0])
            self._weigh(
                prior * (expected.lerp(event, OBSERVED_SHARE) + _LEAST_WEIGHT * event.mean())
            )
            self._solve(self.weights * before + prior * (event - expected))
            if (self.weights * (self.predictor - before).square()).sum() < _SETTLED:
                break
        self.predictor = self.predictor.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT)
        self.residual = prior * (event - sets.expected(self.predictor[0]))
        self.noise, self.squares = self.weights, self.residual.square()

    def _weigh(self, weights: Tensor) -> None:
        linear = self.outcome.linear
        unweighted = linear and self.outcome.observed is None
        self.weighted = self.values[None] if unweighted else self.values * weights[:, None]
        information = precise(self.weighted @ self.values.T)
        ridge = _RIDGE_PER_ROW * weights.shape[1] + _LOGISTIC_RIDGE * (not linear)
        information.diagonal(dim1=1, dim2=2).add_(ridge)
        self.weights, self.factor = weights, torch.linalg.cholesky(information)

    def _solve(self, weighted_target: Tensor) -> None:
        products = precise(weighted_target @ self.values.T)[..., None]
        self.coefficients = torch.cholesky_solve(products, self.factor)[..., 0]
        self.predictor = self.coefficients.to(self.values) @ self.values
