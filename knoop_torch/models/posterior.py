"""Linear regression with a Gaussian prior on each coefficient, from inner products alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models.rows import Rows, Sums
from knoop_torch.runtime.factorisations import inverse_factor, solve

# The prior variance that stands for a flat prior. Its inverse is a ridge that outweighs the
# rounding in float32 sums.
FLAT = 3e4
# A noise below this share of the variance of y is taken to be that large.
LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Regression:
    """Terms T of norm one and uncorrelated outputs y, as their `gram` matrix, Tᵀy and ‖y‖².

    The terms were divided by their `norms`, and the outputs multiplied by the matrix `mix`. The
    noise is the `inflation`, times an estimated variance if it is `dispersed`.
    """

    gram: Tensor
    products: Tensor
    total: Tensor
    n_rows: int
    norms: Tensor
    mix: Tensor
    dispersed: bool
    inflation: float

    @classmethod
    def of(cls, sums: Sums, coefficients: Tensor, rows: Rows) -> "Regression":
        """Take the sums around `(outputs, count)` coefficients of the first terms."""
        norms, dispersed = sums.gram.diagonal().sqrt().clamp_min(1e-3), rows.family.dispersed
        mix = _decorrelating(sums.squares, sums.n_rows) if dispersed else sums.squares**0
        gram, scores = sums.gram / norms / norms[:, None], sums.scores @ mix / norms[:, None]
        total = (mix @ sums.squares * mix).sum()
        found = cls(gram, scores, total, sums.n_rows, norms, mix, dispersed, rows.inflation)
        fitted = gram @ (start := found.scaled(coefficients))
        total = total + (start * (fitted + 2 * scores)).sum()
        return replace(found, products=fitted + scores, total=total)

    def scaled(self, coefficients: Tensor) -> Tensor:
        """Map `(outputs, count)` coefficients of the first terms to `(terms, outputs)` here."""
        missing = len(self.norms) - coefficients.shape[1]
        return pad(self.mix @ coefficients, (0, missing)).T * self.norms[:, None]

    def unscaled(self, coefficients: Tensor, at: Tensor) -> Tensor:
        """Undo `scaled`, for the coefficients of the terms `at`."""
        return solve(self.mix, coefficients.T) / self.norms[at]

    def only(self, at: Tensor) -> "Regression":
        """Return the regression on some of the terms."""
        gram = self.gram.index_select(0, at).index_select(1, at)
        return replace(self, gram=gram, products=self.products[at], norms=self.norms[at])


def _decorrelating(squares: Tensor, n_rows: int) -> Tensor:
    """Return the symmetric inverse root of a covariance that is shrunk towards its diagonal."""
    covariance = squares / n_rows
    if len(squares) == 1:
        return covariance.clamp_min(LEAST_NOISE).rsqrt()
    covariance = covariance.lerp(covariance.diag().diag(), len(squares) / (len(squares) + n_rows))
    variances, vectors = torch.linalg.eigh(covariance)
    return vectors * variances.clamp_min(LEAST_NOISE).rsqrt() @ vectors.T


class Posterior:
    """The posterior under priors of some `mean`, and a `variance` in units of the noise.

    Terms of variance zero are left out, and the others are `active`. `root` is the W with WᵀW
    their posterior covariance. `searched` degrees of freedom went into choosing the priors.
    """

    def __init__(
        self, regression: Regression, variance: Tensor, mean: Tensor | None = None,
        searched: Tensor | float = 0,
    ) -> None:  # fmt: skip
        self.regression, self.active = regression, variance.nonzero()[:, 0]
        self._cross = regression.gram.index_select(0, self.active)
        inner, products = self._cross.index_select(1, self.active), regression.products[self.active]
        self._ridge = ridge = variance[self.active].reciprocal()
        self.root = inverse_factor(inner + ridge.diag())

        def solved(means: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            found = self.root.T @ (self.root @ products.addcmul(means, ridge[:, None]))
            return means, found, regression.total + (found * (inner @ found - 2 * products)).sum()

        best = solved(torch.zeros_like(products))
        if mean is not None:
            # Means that were updated in parallel can overshoot on strongly correlated terms.
            shifted = solved(mean[self.active])
            stable = shifted[2] <= 2 * best[2]
            best = tuple(a.where(stable, b) for a, b in zip(shifted, best, strict=True))  # type: ignore[assignment]
        self.mean, self.coefficients, squares = best
        self._own = self.root.square().sum(dim=0)
        self.used = len(ridge) - self._own @ ridge
        self.freedom = (regression.n_rows - self.used - searched).clamp_min(1)
        noise = torch.ones_like(squares)
        if regression.dispersed:
            least = LEAST_NOISE * regression.mix.diagonal().square().mean()
            noise = (squares / self.freedom / len(regression.mix)).maximum(least)
        self.noise = noise * regression.inflation

    @cached_property
    def overlap(self) -> Tensor:
        """The B with BᵀB the part of the Gram matrix that the active terms account for."""
        return self.root @ self._cross

    @cached_property
    def score(self) -> Tensor:
        """Each term's product with the residual of a fit without it."""
        own = self.coefficients / self._own[:, None] - self.mean * self._ridge[:, None]
        others = self.regression.products - self._cross.T @ self.coefficients
        return others.index_copy_(0, self.active, own)

    @cached_property
    def information(self) -> Tensor:
        """The variance of each `score`, over the noise."""
        others = self.regression.gram.diagonal() - self.overlap.square().sum(dim=0)
        own = 1 / self._own - self._ridge
        return others.index_copy_(0, self.active, own).clamp_min(0) + 1 / FLAT

    @cached_property
    def gain(self) -> Tensor:
        """Each term's χ² given all others."""
        return self.score.square().sum(dim=1) / self.information / self.noise
