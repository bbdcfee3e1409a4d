"""Weighted sums of many shapes at once, which is most of the search's arithmetic."""

from torch import Tensor

from knoop_torch.data.whitening import Whitening
from knoop_torch.runtime.precision import EMPTY


class Shapes:
    """Some shapes of some columns, as `(columns, shapes, rows)` `values`."""

    def __init__(self, values: Tensor) -> None:
        self.values, self.squares = values, values.square()

    def sums(self, weights: Tensor, squared: bool = False) -> Tensor:
        """Map `(..., rows)` weights w to the `(..., columns, shapes)` sums Σ w s, or Σ w s²."""
        shapes = self.squares if squared else self.values
        found = shapes.flatten(0, 1) @ weights.flatten(0, -2).T
        return found.T.reshape(*weights.shape[:-1], *shapes.shape[:2])

    def both_sums(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `sums` of all weights, and the squared ones of the last along dimension 0."""
        return self.sums(weights), self.sums(weights[-1], squared=True)

    def damping(self, whitening: Whitening) -> Tensor:
        """Return the `(columns, shapes)` shares of their squares that a whitening leaves."""
        return damping(self.values, whitening)


def damping(vectors: Tensor, whitening: Whitening, white: Tensor | None = None) -> Tensor:
    """Return ‖T v‖² / Σ w v² for `(..., rows)` vectors: small for those that vary slowly."""
    weighted = vectors if whitening.roots is None else vectors * whitening.roots
    white = whitening(vectors) if white is None else white
    return (white.norm(dim=-1) / weighted.norm(dim=-1).clamp_min(EMPTY)).square()
