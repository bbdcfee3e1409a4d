"""The linear map T under which dependent or weighted rows can be fitted by plain least squares.

It has up to three steps: an autoregression's innovations, a cluster's shared noise taken out, and
the roots of the weights. The rows must be in the order of `RowFacts.order`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.precision import TINY_32


@dataclass(frozen=True, order=True)
class Past:
    """The row `reach` steps back or, for a power of two, the `mean` of all the rows until there."""

    reach: int
    mean: bool

    def of(self, vectors: Tensor, direction: int = 1) -> Tensor:
        """Return it for `(..., rows)` vectors, across clusters too. Direction -1 transposes."""
        for stage in range(self.reach.bit_length() - 1 if self.mean else 0):
            vectors = vectors.lerp(_shifted(vectors, direction * 2**stage), 0.5)
        return _shifted(vectors, direction * (1 if self.mean else self.reach))


def _shifted(vectors: Tensor, steps: int) -> Tensor:
    return pad(vectors, (steps, -steps))


@dataclass(frozen=True)
class Innovations:
    """(v - Σ slopes · pasts of v) · scale. Each row has its own, as early ones have less past."""

    pasts: Sequence[Past]
    slopes: Tensor
    scale: Tensor

    def __call__(self, vectors: Tensor) -> Tensor:
        """Map `(..., rows)` vectors. The means are built on each other, so the pasts must rise."""
        result, window, reach = vectors.clone(), vectors, 1
        for past, slope in zip(self.pasts, self.slopes, strict=True):
            while past.mean and reach < past.reach:
                window, reach = window.lerp(_shifted(window, reach), 0.5), 2 * reach
            source, steps = (window, 1) if past.mean else (vectors, past.reach)
            result[..., steps:].addcmul_(source[..., :-steps], slope[steps:], value=-1)
        return result * self.scale

    def transposed(self, vectors: Tensor) -> Tensor:
        """Apply the transpose."""
        vectors = vectors * self.scale
        pairs = zip(self.pasts, self.slopes, strict=True)
        return vectors - sum(past.of(vectors * slope, -1) for past, slope in pairs)


class Reflection:
    """Turns each cluster's rows so that the first holds all that lies along a `direction`.

    For a constant direction that is the cluster's mean, and the other rows are contrasts within it.
    `masses` are the direction's squared norms in the clusters. The map is its own transpose.
    """

    def __init__(self, numbers: Tensor, direction: Tensor) -> None:
        self.firsts = (numbers != _shifted(numbers + 1, 1) - 1).to(direction)
        self._numbers, self.sums = numbers, LabelSums(numbers, int(numbers[-1]) + 1)
        self.masses = self.sums(direction.square())[numbers]
        normal = direction * self.masses.rsqrt() + self.firsts
        self._normal = normal * self.sums(normal.square()).rsqrt()[numbers]

    def __call__(self, vectors: Tensor) -> Tensor:
        """Map `(..., rows)` vectors."""
        along = self.sums(vectors * self._normal).index_select(-1, self._numbers)
        return vectors.addcmul(along, self._normal, value=-2)


@dataclass(frozen=True)
class Whitening:
    """T, with `scale` as its last step. That has the `roots` of the weights as a factor."""

    scale: Tensor
    roots: Tensor | None = None
    innovations: Innovations | None = None
    reflection: Reflection | None = None

    @property
    def mixes(self) -> bool:
        """Whether a row of the result draws on several rows."""
        return self.innovations is not None or self.reflection is not None

    def __call__(self, vectors: Tensor) -> Tensor:
        """Map `(..., rows)` vectors."""
        vectors = self.innovations(vectors) if self.innovations else vectors
        return (self.reflection(vectors) if self.reflection else vectors) * self.scale

    def transposed(self, vectors: Tensor) -> Tensor:
        """Apply Tᵀ."""
        vectors = vectors * self.scale
        vectors = self.reflection(vectors) if self.reflection else vectors
        return self.innovations.transposed(vectors) if self.innovations else vectors

    def excess(self, whitened: Tensor) -> Tensor:
        """Return the design effect Σ w v² / Σ v² of whitened `(count, rows)` noise.

        That is how far the weights raise the variance of a score above what least squares expects.
        """
        if self.roots is None:
            return whitened.new_ones(len(whitened), 1)
        both = (whitened * self.roots, whitened)
        weighted, plain = (part.square().sum(dim=1, keepdim=True) for part in both)
        return (weighted / plain.clamp_min(TINY_32)).clamp_min(1)
