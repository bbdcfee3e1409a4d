"""What a column has of its own, beside the columns that it resembles."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from knoop_torch.models.rows import Rows
from knoop_torch.models.shapes import SMOOTH
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.factorisations import cholesky, solve
from knoop_torch.runtime.memory import cells_at_once
from knoop_torch.runtime.precision import ROUNDING_32
from knoop_torch.runtime.sharing import can_keep, once

# The best so many columns serve as relatives, which keeps the time linear in the width. More
# leaders than these, or than one for so many rows, would explain any column by chance.
_MOST_RELATIVES, _MOST_LEADERS, _ROWS_PER_LEADER = 512, 64, 8
# Ridges on vectors of norm one: among the leaders, among a column's shapes, and for a relative.
_LEADER_RIDGE, _SHAPE_RIDGE, _RELATIVE_RIDGE = 1e-4, 1e-2, 0.05
# A column that is flat in most rows counts for no less than this share of its variance.
_FLATTEST = 0.3
# A shape that is constant has only rounding in its norm, which must not be scaled up to one.
_LEAST_NORM = 1e-3


def novelty(columns: Columns, leaders: Sequence[int]) -> Tensor:
    """Return the variance that the leaders leave of each column, less if it sits in a few rows.

    That is π/2 (mean |e|)² for the residual e, which for a normal e is its variance.
    """
    leaders = leaders[: min(_MOST_LEADERS, columns.n_rows // _ROWS_PER_LEADER)]
    basis = columns.values[columns.index(leaders)] / columns.n_rows**0.5
    gram, found = (basis @ basis.T).double(), []
    gram.diagonal().add_(_LEADER_RIDGE)
    dual = solve(gram, basis.double()).to(basis)
    for block in columns.values.split(max(1, cells_at_once(columns.device) // columns.n_rows)):
        left = (block - (block @ dual.T) @ basis).abs()
        typical, variance = left.mean(dim=1).square() * (math.pi / 2), left.square().mean(dim=1)
        found.append(typical.clamp(_FLATTEST * variance, variance))
    return torch.cat(found).double() / (1 - len(leaders) / columns.n_rows)


def own_evidence(rows: Rows, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each column's χ² alone, its χ² given its nearest better relative, and their r².

    With b a curve's product with the white `(outputs, rows)` target, and b' its relative's, those
    are ‖b‖² and ‖b - r b'‖² / (1 - r²). A noisy copy of a useful column has none of the second.
    """
    columns = rows.columns
    step = max(1, cells_at_once(columns.device) // (SMOOTH * columns.n_rows))
    curves = torch.empty_like(columns.values)
    every = torch.arange(columns.width, device=columns.device)
    blocks: Iterable[tuple[Tensor, Tensor]] = (_smooth(rows, at) for at in every.split(step))
    if not rows.whitening and can_keep(columns, SMOOTH * columns.values.nbytes, columns.device):
        blocks = _kept(columns, blocks=blocks)
    for place, block in zip(curves.split(step), blocks, strict=True):
        place.copy_(_best_curves(*block, target))
    pulls = curves @ target.T
    alone = pulls.square().sum(dim=1)
    best = alone.argsort(descending=True, stable=True)
    seats, best = best.argsort(), best[:_MOST_RELATIVES]
    relatives, found = curves[best].T, []
    for block, seat in zip(curves.split(step), seats.split(step), strict=True):
        related = (block @ relatives) * (seats[best] < seat[:, None])
        nearest = related.abs().argmax(dim=1, keepdim=True)
        found.append((related.gather(1, nearest), best[nearest[:, 0]]))
    slopes, nearest = (torch.cat(part) for part in zip(*found, strict=True))
    left, shared = (pulls - slopes * pulls[nearest]).square().sum(dim=1), slopes[:, 0].square()
    return alone.double(), (left / (1 + _RELATIVE_RIDGE - shared)).double(), shared.double()


def _smooth(rows: Rows, block: Tensor) -> tuple[Tensor, Tensor]:
    """Return some columns' smooth shapes at norm one, and the factors of their Gram matrices."""
    shapes = rows.columns.shapes(block, SMOOTH)
    shapes = rows.seen(shapes.sub_(shapes.mean(2, True)))
    shapes = shapes / shapes.norm(dim=2, keepdim=True).clamp_min(_LEAST_NORM)
    gram = (shapes @ shapes.mT).double()
    gram.diagonal(dim1=1, dim2=2).add_(_SHAPE_RIDGE)
    return shapes, cholesky(gram)


@once
def _kept(_: Columns, *, blocks: Iterable[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
    return list(blocks)


def _best_curves(shapes: Tensor, factor: Tensor, target: Tensor) -> Tensor:
    """Return the mix of each column's shapes that follows the target best, of norm one."""
    pulls = torch.linalg.solve_triangular(factor, (shapes @ target.T).double(), upper=False)
    # A few steps of the power method, since a batch of eigenproblems is slow on a GPU.
    inner = pulls @ pulls.mT
    direction = pulls.gather(
        2, pulls.norm(dim=1, keepdim=True).argmax(2, True).expand(-1, SMOOTH, 1)
    )
    for _ in range(4):
        direction = torch.nn.functional.normalize(inner @ direction, dim=1)
    mix = torch.linalg.solve_triangular(factor.mT, direction, upper=True)
    curves = (mix.mT.to(shapes) @ shapes)[:, 0]
    return curves / curves.norm(dim=1, keepdim=True).clamp_min(ROUNDING_32)
