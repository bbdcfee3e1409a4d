"""The few columns that the search looks at closely."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from knoop_torch.data.whitening import Whitening
from knoop_torch.learner.shapes import COUNT, FIRST_STEP, STEPS
from knoop_torch.learner.sums import Shapes, damping
from knoop_torch.learner.terms import Columns, inverse_size

# Steps below the middle are 1 on their lower side, and the others on their upper side.
_LOWER_STEPS = sum(knot < 0.5 for knot in STEPS)


class Focus(Shapes):
    """A few columns with all their shapes, which the search looks at closely.

    The steps are not among the `values`. Their sums are made of the totals over the rows between
    one knot and the next, which takes one pass for all of them.
    """

    def __init__(self, columns: Columns, chosen: Sequence[int]) -> None:
        super().__init__(columns.shapes(chosen, FIRST_STEP))
        self.chosen, self.at = list(chosen), columns.index(chosen)
        self._columns = columns
        rank = columns.ranks.index_select(0, self.at)
        knots = rank.new_tensor(STEPS)
        # A rank that equals a knot is on the side where that step is 0.
        lower = torch.bucketize(rank, knots[:_LOWER_STEPS], right=True)
        bins = (lower + torch.bucketize(rank, knots[_LOWER_STEPS:])).short()
        bins += (len(STEPS) + 1) * torch.arange(len(rank)).to(bins)[:, None]
        bins, order = bins.flatten().sort(stable=True)
        seat = torch.arange(len(STEPS) + 1, device=rank.device)
        self._steps = ((seat[:, None] <= seat[:-1]) == (seat[:-1] < _LOWER_STEPS)).to(rank)
        self._rows = order % columns.n_rows
        self._starts = torch.searchsorted(bins, torch.arange(len(rank) * (len(STEPS) + 1)).to(bins))

    def sums(self, weights: Tensor, squared: bool = False) -> Tensor:
        """Map `(..., rows)` weights w to the `(..., columns, shapes)` sums Σ w s, or Σ w s²."""
        table = weights.flatten(0, -2).T.clone(memory_format=torch.contiguous_format)
        bins = embedding_bag(self._rows, table, self._starts, mode="sum").T
        bins = bins.reshape(*weights.shape[:-1], len(self.chosen), -1)
        return torch.cat([super().sums(weights, squared), bins @ self._steps], dim=-1)

    def both_sums(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A step is its own square, so its sums serve twice."""
        sums, smooth = self.sums(weights), super().sums(weights[-1], squared=True)
        return sums, torch.cat([smooth, sums[-1, ..., FIRST_STEP:]], dim=-1)

    @property
    def seen(self) -> Shapes:
        """All the shapes as a fit sees them, up to their sizes."""
        return self._whitened[0] if self._columns.whitening else self

    def damping(self, whitening: Whitening) -> Tensor:
        """Return the `(columns, shapes)` shares of their squares that a whitening leaves."""
        return self._whitened[1]

    @cached_property
    def _whitened(self) -> tuple[Shapes, Tensor]:
        whitening, shapes = self._columns.whitening, self._columns.shapes(self.chosen, COUNT)
        assert whitening is not None
        white = torch.stack([whitening(own) for own in shapes])
        shares = damping(shapes, whitening, white)
        return Shapes(white * inverse_size(white)), shares
