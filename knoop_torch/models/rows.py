"""A block of rows as the model sees it, and the sums over blocks that its fit needs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.data.whitening import Whitening
from knoop_torch.models.families import Family
from knoop_torch.models.terms import Columns, Term
from knoop_torch.runtime.algebra import LabelSums, gram


class Linearised(NamedTuple):
    """A least-squares problem: the `residual` on the `design`. Rows are their last dimension.

    The design is the terms' `values` times the `roots` of the family's weights, and whitened.
    """

    design: Tensor
    residual: Tensor
    roots: Tensor | None
    predictor: Tensor
    values: Tensor


@dataclass(frozen=True)
class Rows:
    """Columns and their target. The noise is white under the `whitening`.

    Where rows depend on each other, only whole `units` of them are taken for independent. Weights,
    and dependence that the whitening leaves, raise the variance of a score by the `inflation`.
    """

    columns: Columns
    family: Family
    whitening: Whitening | None = None
    units: LabelSums | None = None
    inflation: float = 1

    def seen(self, vectors: Tensor, roots: Tensor | None = None) -> Tensor:
        """Return `(..., rows)` vectors times the `roots` of the family's weights, and whitened."""
        vectors = vectors if roots is None else vectors * roots
        return self.whitening(vectors) if self.whitening else vectors

    def unseen(self, vectors: Tensor, roots: Tensor | None) -> Tensor:
        """Apply the transpose of `seen`."""
        vectors = self.whitening.transposed(vectors) if self.whitening else vectors
        return vectors if roots is None else vectors * roots

    def weights(self, roots: Tensor | None) -> Tensor:
        """Return what `seen` multiplies each row's square by, apart from any mixing of rows."""
        weights = torch.ones_like(self.columns.values[0]) if roots is None else roots.square()
        if self.whitening and self.whitening.roots is not None:
            return weights * self.whitening.roots.square()
        return weights

    def at_unit_variance(self, residual: Tensor) -> Tensor:
        """Scale a residual so that a score's variance is about its information."""
        scaled = residual / self.inflation**0.5
        if not self.family.dispersed:
            return scaled
        return scaled * residual.square().mean(-1, True).clamp_min(1e-4).rsqrt()

    def loss(self, predictor: Tensor) -> Tensor:
        """Return the deviance."""
        if self.whitening is None:
            return self.family.loss(predictor)
        return self.seen(self.family.linearised(predictor)[0]).square().sum()

    def around(self, terms: Sequence[Term], coefficients: Tensor) -> Linearised:
        """Linearise the loss, at `(outputs, count)` coefficients for the first of the terms."""
        return self.at(self.columns.terms(terms), coefficients)

    def at(self, values: Tensor, coefficients: Tensor) -> Linearised:
        """Do the same, given the terms' values."""
        predictor = coefficients.to(values) @ values[..., : coefficients.shape[-1], :]
        residual, roots = self.family.linearised(predictor)
        return Linearised(self.seen(values, roots), self.seen(residual), roots, predictor, values)


class Sums(NamedTuple):
    """The float64 inner products of a design T and a residual r: TTᵀ, Trᵀ and rrᵀ."""

    gram: Tensor
    scores: Tensor
    squares: Tensor
    n_rows: int

    @classmethod
    def of(cls, blocks: Iterable[Linearised | tuple[Tensor, Tensor]]) -> "Sums":
        """Add up blocks of rows, each a design and its residual."""
        totals: list = [0, 0, 0, 0]
        for design, residual, *_ in blocks:
            found = map(Tensor.double, (gram(design), design @ residual.mT, gram(residual)))
            totals = [a + b for a, b in zip(totals, (*found, design.shape[-1]), strict=True)]
        return cls(*totals)
