"""What the data say about each column, given Gaussian priors on all the others.

With A the active columns and D their prior variances over the noise's, y has the covariance K = I +
A D Aᵀ in units of the noise. A column c outside A has the precision cᵀK⁻¹c and the score cᵀK⁻¹y.
For a column of A both are divided by 1 - d·cᵀK⁻¹c, which takes its own prior out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.runtime.algebra import gram, triangular_norms
from knoop_torch.runtime.factorisations import inverse_factor
from knoop_torch.runtime.precision import ROUNDING_32

# Means updated in parallel overshoot on strongly correlated columns, which zeros cannot. They are
# left out of a step in which they would raise the residual's squares by this factor.
_OVERSHOOT = 2.0
# The floor of the noise variance, as a share of the predictive variance. With more columns than
# rows the estimate would drift to zero, and take the power with it.
_LEAST_FREEDOM = 0.3
# The active columns per row up to which Woodbury's identity is cheaper than K itself.
_FEW_PER_ROW = 2 / 3
# That identity divides by D. A ratio this small is as good as none, and leaves eight digits.
_LEAST_RATIO = 1e-8
# With fewer rows, forming a product again is as quick as copying it.
_ROWS_TO_REUSE = 256
# What float64 leaves of 1 - d·cᵀK⁻¹c for a column that is fitted exactly.
_LEAST_REMAINING = 1e-14


class Cavities(NamedTuple):
    """Per column, the `precision` and `score` (precision times mean) of its likelihood.

    `noise` is the refitted noise variance, and `predictive_variance` adds the fit's uncertainty.
    """

    precision: Tensor
    score: Tensor
    noise: Tensor
    predictive_variance: Tensor


class Regression:
    """The regression on the `active` of some `(rows, count)` unit columns, seen from all of them.

    Active columns lose digits as their own prior is divided out, so they get float64. Products
    that the regression `before` has formed with the same columns are not formed again.
    """

    def __init__(
        self, columns: Tensor, target: Tensor, degrees: int, active: Tensor,
        before: "Regression | None" = None,
    ) -> None:  # fmt: skip
        self.active, self.degrees = active, degrees
        self.columns, self.target = columns, target.double()
        chosen = columns.index_select(1, active)
        self.chosen = chosen.double()
        self.partial = len(active) < columns.shape[1]
        self.gram = gram(self.chosen.T) if len(active) <= _FEW_PER_ROW * len(columns) else None
        self.products: Tensor | None = None
        if self.gram is not None and self.partial:
            self.products = before.products_of(active, chosen) if before else chosen.T @ columns

    def products_of(self, active: Tensor, chosen: Tensor) -> Tensor:
        """Return the products of other active columns with all columns."""
        if self.products is None or len(self.columns) < _ROWS_TO_REUSE:
            return chosen.T @ self.columns
        seats = torch.searchsorted(self.active, active).clamp_max(len(self.active) - 1)
        new = (self.active[seats] != active).nonzero()[:, 0]
        products = self.products.index_select(0, seats)
        return products.index_copy_(0, new, chosen.index_select(1, new).T @ self.columns)

    def cavities(self, variance: Tensor, mean: Tensor | None, noise: Tensor) -> Cavities:
        """Condition on each column's prior `variance` and `mean`, which None sets to zero."""
        ratio = variance.index_select(0, self.active) / noise
        kernel = _ByRows(self, ratio) if self.gram is None else _ByColumns(self, self.gram, ratio)
        residual, score = kernel.solve(self.target)
        squares = residual.square().sum()
        if mean is not None:
            mean = mean.index_select(0, self.active)
            shifted, shifted_score = kernel.solve(self.target - self.chosen @ mean)
            stable = shifted.square().sum() <= _OVERSHOOT * squares
            residual = shifted.where(stable, residual)
            score = shifted_score.addcmul(kernel.own[:, None], mean).where(stable, score)
            squares = residual.square().sum()

        precision, score = kernel.own / kernel.remaining, score / kernel.remaining[:, None]
        if self.partial:
            products = (residual.to(self.columns).T @ self.columns).double().T
            precision = kernel.of_all().double().index_copy_(0, self.active, precision)
            score = products.index_copy_(0, self.active, score)

        refitted, predictive_variance = _noise(
            noise, squares, self.degrees, kernel.remaining, residual.shape[1]
        )
        return Cavities(precision / noise, score / noise, refitted, predictive_variance)


def _noise(
    last: Tensor, squares: Tensor, degrees: int, remaining: Tensor, outputs: int
) -> tuple[Tensor, Tensor]:
    """Return σ² = ‖K⁻¹y‖² / f per output, and the predictive variance, last σ² · degrees / f.

    f = degrees - Σ d·cᵀK⁻¹c is what the fit leaves of the degrees of freedom. y has variance one.
    """
    free = (degrees - (1 - remaining).sum()).clamp_min(1)
    predictive_variance = last * degrees / free
    return (squares / free / outputs).maximum(_LEAST_FREEDOM * predictive_variance).clamp(
        ROUNDING_32, 1
    ), predictive_variance


class _ByRows:
    """K⁻¹ = WᵀW. An active column has cᵀK⁻¹c as its `own`, and 1 - d·cᵀK⁻¹c `remaining`."""

    def __init__(self, regression: Regression, ratio: Tensor) -> None:
        self._chosen, self._columns = regression.chosen, regression.columns
        kernel = gram(self._chosen * ratio.sqrt())
        kernel.diagonal().add_(1)
        self._whiten = inverse_factor(kernel)
        self.own = triangular_norms(self._whiten, self._chosen)
        self.remaining = (1 - ratio * self.own).clamp_min(_LEAST_REMAINING)

    def solve(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return K⁻¹y and AᵀK⁻¹y."""
        residual = self._whiten.T @ (self._whiten @ target)
        return residual, self._chosen.T @ residual

    def of_all(self) -> Tensor:
        """Return cᵀK⁻¹c for every column."""
        return triangular_norms(self._whiten, self._columns)


class _ByColumns:
    """The same from K⁻¹ = I - A WᵀW Aᵀ, where WᵀW = (D⁻¹ + AᵀA)⁻¹ is the posterior covariance."""

    def __init__(self, regression: Regression, gram: Tensor, ratio: Tensor) -> None:
        self._chosen, self._products = regression.chosen, regression.products
        self._ratio = ratio = ratio.clamp_min(_LEAST_RATIO)
        information = gram.clone()
        information.diagonal().add_(ratio.reciprocal())
        self._whiten = inverse_factor(information)
        self.remaining = self._whiten.square().sum(dim=0) / ratio
        self.own = ((1 - self.remaining) / ratio).clamp_min(0)

    def solve(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return K⁻¹y and AᵀK⁻¹y, which are the residual and the coefficients over D."""
        coefficients = self._whiten.T @ (self._whiten @ (self._chosen.T @ target))
        return target - self._chosen @ coefficients, coefficients / self._ratio[:, None]

    def of_all(self) -> Tensor:
        """Return cᵀK⁻¹c for every column."""
        assert self._products is not None
        # A column in the active ones' span would get a precision of zero, which passes any score.
        return (1 - triangular_norms(self._whiten, self._products)).clamp_min(ROUNDING_32)
