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
        else:
            self.active, self.real = true_places(variance > 0)
        self._cross, products = map(self._of_active, (regression.gram, regression.products))
        inner = self._cross.gather(-1, self.active[..., None, :].expand(*products.shape[:-1], -1))
        inner = inner if self.real is None else inner.mul_(self.real[..., None, :])
        ridge = variance.gather(-1, self.active).reciprocal()
        self._ridge = ridge = ridge if self.real is None else ridge.where(self.real, 1)
        self.root = inverse_factor(inner + ridge.diag_embed())

        def solved(means: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            found = self.root.mT @ (self.root @ products.addcmul(means, ridge[..., None]))
            squares = regression.total + _total(found * (inner @ found - 2 * products))
            return means, found, squares[..., None, None]

        best = solved(torch.zeros_like(products))
        if mean is not None:
            # Means that were updated in parallel can overshoot on strongly correlated terms.
            shifted = solved(self._of_active(mean))
            stable = shifted[2] <= 2 * best[2]
            best = tuple(a.where(stable, b) for a, b in zip(shifted, best, strict=True))  # type: ignore[assignment]
        self.mean, self.coefficients, squares = *best[:2], best[2][..., 0, 0]
        self._own = self.root.square().sum(dim=-2)
        self.used = ridge.shape[-1] - (self._own * ridge).sum(dim=-1)
        self.freedom = (regression.n_rows - self.used - searched).clamp_min(1)
        noise = torch.ones_like(squares)
        if regression.dispersed:
            least = LEAST_NOISE * regression.mix.diagonal(0, -2, -1).square().mean(dim=-1)
            noise = (squares / self.freedom / regression.mix.shape[-1]).maximum(least)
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
        found = self._with_active(others[..., None], (1 / self._own - self._ridge)[..., None])
        return found[..., 0].clamp_min(0) + 1 / FLAT

    @cached_property
    def gain(self) -> Tensor:
        """Each term's χ² given all others."""
        return self.score.square().sum(dim=-1) / self.information / self.noise[..., None]

    def _of_active(self, matrix: Tensor) -> Tensor:
        rows = rows_at(matrix, self.active)
        return rows if self.real is None else rows.mul_(self.real[..., None])

    def _with_active(self, matrix: Tensor, rows: Tensor) -> Tensor:
        if self.real is None:
            return matrix.index_copy_(0, self.active, rows)
        rows = rows.where(self.real[..., None], rows_at(matrix, self.active))
        return matrix.scatter_(-2, self.active[..., None].expand_as(rows), rows)
