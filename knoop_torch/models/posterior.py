"""Linear regression with a Gaussian prior on each coefficient, from inner products alone.

Every tensor here may have a further first dimension, for a batch of targets.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models.rows import Rows, Sums
from knoop_torch.runtime.algebra import rows_at, true_places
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
        norms = sums.gram.diagonal(0, -2, -1).sqrt().clamp_min(1e-3)
        dispersed, column = rows.family.dispersed, norms[..., None]
        mix = _decorrelating(sums.squares, sums.n_rows) if dispersed else sums.squares**0
        gram, scores = (sums.gram * (1 / column.mT)).mul_(1 / column), sums.scores @ mix / column
        total = _total(mix @ sums.squares * mix)
        found = cls(gram, scores, total, sums.n_rows, norms, mix, dispersed, rows.inflation)
        fitted = gram @ (start := found.scaled(coefficients))
        total = total + _total(start * (fitted + 2 * scores))
        return replace(found, products=fitted + scores, total=total)

    @cached_property
    def least_noise(self) -> Tensor:
        """`LEAST_NOISE` in the units of the mixed outputs."""
        return LEAST_NOISE * self.mix.diagonal(0, -2, -1).square().mean(dim=-1)

    def scaled(self, coefficients: Tensor) -> Tensor:
        """Map `(outputs, count)` coefficients of the first terms to `(terms, outputs)` here."""
        missing = self.norms.shape[-1] - coefficients.shape[-1]
        return pad(self.mix @ coefficients, (0, missing)).mT * self.norms[..., None]

    def unscaled(self, coefficients: Tensor, at: Tensor) -> Tensor:
        """Undo `scaled`, for the coefficients of the terms `at`."""
        return solve(self.mix, coefficients.mT) / self.norms.gather(-1, at)[..., None, :]

    def only(self, at: Tensor) -> "Regression":
        """Return the regression on some of the terms."""
        gram = self.gram.index_select(0, at).index_select(1, at)
        return replace(self, gram=gram, products=self.products[at], norms=self.norms[at])


def _total(matrices: Tensor) -> Tensor:
    return matrices.sum(dim=(-2, -1))


def _decorrelating(squares: Tensor, n_rows: int) -> Tensor:
    """Return the symmetric inverse root of a covariance that is shrunk towards its diagonal."""
    covariance = squares / n_rows
    if squares.shape[-1] == 1:
        return covariance.clamp_min(LEAST_NOISE).rsqrt()
    covariance = covariance.lerp(covariance.diag().diag(), len(squares) / (len(squares) + n_rows))
    variances, vectors = torch.linalg.eigh(covariance)
    return vectors * variances.clamp_min(LEAST_NOISE).rsqrt() @ vectors.T


class Posterior:
    """The posterior under priors of some `mean`, and a `variance` in units of the noise.

    Terms of variance zero are left out, and the others are `active`. `root` is the W with WᵀW
    their posterior covariance. `searched` degrees of freedom went into choosing the priors. In a
    batch, `active` is padded with terms that are not `real`, and that have no part in the fit.
    """

    def __init__(
        self, regression: Regression, variance: Tensor, mean: Tensor | None = None,
        searched: Tensor | float = 0,
    ) -> None:  # fmt: skip
        self.regression, self.real = regression, None
        if variance.ndim == 1:
            self.active = variance.nonzero()[:, 0]
            self._cross = self._of_active(regression.gram)
            inner, ridge = (
                self._cross.index_select(1, self.active),
                variance[self.active].reciprocal(),
            )
        else:
            self.active, real = true_places(variance > 0)
            self.real, at = real, self.active[:, None].expand(-1, real.shape[1], -1)
            self._cross = self._of_active(regression.gram)
            inner = self._cross.gather(2, at).mul_(real[:, None])
            ridge = variance.gather(1, self.active).where(real, 1).reciprocal()
        products, self._ridge, column = (
            self._of_active(regression.products),
            ridge,
            ridge[..., None],
        )
        self.root = inverse_factor(inner + ridge.diag_embed())

        def solved(means: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            found = self.root.mT @ (self.root @ products.addcmul(means, column))
            squares = regression.total + _total(found * (inner @ found - 2 * products))
            return means, found, squares

        best = solved(torch.zeros_like(products))
        if mean is not None:
            # Means that were updated in parallel can overshoot on strongly correlated terms.
            shifted = solved(self._of_active(mean))
            stable = shifted[2] <= 2 * best[2]
            each = (stable[..., None, None],) * 2 + (stable,)
            best = tuple(map(torch.where, each, shifted, best))  # type: ignore[assignment]
        self.mean, self.coefficients, squares = best
        self._own = self.root.square().sum(dim=-2)
        self.used = ridge.shape[-1] - (self._own * ridge).sum(dim=-1)
        self.freedom = (regression.n_rows - self.used - searched).clamp_min(1)
        if regression.dispersed:
            noise = squares / self.freedom / regression.mix.shape[-1]
            noise = noise.maximum(regression.least_noise)
        else:
            noise = torch.ones_like(squares)
        self.noise = noise * regression.inflation

    @cached_property
    def overlap(self) -> Tensor:
        """The B with BᵀB the part of the Gram matrix that the active terms account for."""
        return self.root @ self._cross

    @cached_property
    def score(self) -> Tensor:
        """Each term's product with the residual of a fit without it."""
        own = self.coefficients / self._own[..., None] - self.mean * self._ridge[..., None]
        return self._with_active(self.regression.products - self._cross.mT @ self.coefficients, own)

    @cached_property
    def information(self) -> Tensor:
        """The variance of each `score`, over the noise."""
        others = self.regression.gram.diagonal(0, -2, -1) - self.overlap.square().sum(dim=-2)
        return (
            self._with_active(others, self._own.reciprocal() - self._ridge).clamp_min(0) + 1 / FLAT
        )

    @cached_property
    def gain(self) -> Tensor:
        """Each term's χ² given all others."""
        return self.score.square().sum(dim=-1) / self.information / self.noise[..., None]

    def _of_active(self, matrix: Tensor) -> Tensor:
        rows = rows_at(matrix, self.active)
        return rows if self.real is None else rows.mul_(self.real[..., None])

    def _with_active(self, values: Tensor, own: Tensor) -> Tensor:
        if self.real is None:
            return values.index_copy_(0, self.active, own)
        at, real = (p.view(*p.shape, *[1] * (own.ndim - 2)) for p in (self.active, self.real))
        own = own.where(real, rows_at(values, self.active))
        return values.scatter_(1, at.expand_as(own), own)
