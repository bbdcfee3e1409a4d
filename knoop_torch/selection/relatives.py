"""How much of a column's relation to y is its own, and not that of a correlated column."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from knoop_torch.models.basis_functions import SMOOTH
from knoop_torch.models.rows import Rows
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.factorisations import cholesky, solve
from knoop_torch.runtime.memory import cells_at_once
from knoop_torch.runtime.precision import ROUNDING_32
from knoop_torch.runtime.sharing import can_keep, once

# Each column is compared with at most `_MOST_RELATIVES` better ones, which keeps the time linear in
# the width. Novelty is measured against at most `_MOST_LEADERS` signals, and one per
# `_ROWS_PER_LEADER` rows: more would explain any column by chance.
_MOST_RELATIVES, _MOST_LEADERS, _ROWS_PER_LEADER = 512, 64, 8
# Ridges for unit vectors: among the signals, among a column's basis functions, and for a relative.
_LEADER_RIDGE, _BASIS_RIDGE, _RELATIVE_RIDGE = 1e-4, 1e-2, 0.05
# The least share of its residual variance that a sparse column's novelty can have.
_FLATTEST = 0.3
# A constant basis function has only rounding in its norm, which must not be scaled up to one.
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
    scores = curves @ target.T
    alone = scores.square().sum(dim=1)
    best = alone.argsort(descending=True, stable=True)
    seats, best = best.argsort(), best[:_MOST_RELATIVES]
    relatives, found = curves[best].T, []
    for block, seat in zip(curves.split(step), seats.split(step), strict=True):
        related = (block @ relatives) * (seats[best] < seat[:, None])
        nearest = related.abs().argmax(dim=1, keepdim=True)
        found.append((related.gather(1, nearest), best[nearest[:, 0]]))
    slopes, nearest = (torch.cat(part) for part in zip(*found, strict=True))
    left, shared = (scores - slopes * scores[nearest]).square().sum(dim=1), slopes[:, 0].square()
    return alone.double(), (left / (1 + _RELATIVE_RIDGE - shared)).double(), shared.double()


def _smooth(rows: Rows, block: Tensor) -> tuple[Tensor, Tensor]:
    """Return some columns' smooth basis functions at norm one, and their Cholesky factors."""
    bases = rows.columns.bases(block, SMOOTH)
    bases = rows.seen(bases.sub_(bases.mean(2, True)))
    bases = bases / bases.norm(dim=2, keepdim=True).clamp_min(_LEAST_NORM)
    gram = (bases @ bases.mT).double()
    gram.diagonal(dim1=1, dim2=2).add_(_BASIS_RIDGE)
    return bases, cholesky(gram)


@once
def _kept(_: Columns, *, blocks: Iterable[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
    return list(blocks)


def _best_curves(bases: Tensor, factor: Tensor, target: Tensor) -> Tensor:
    """Return the unit combination of each column's basis functions that fits the target best."""
    scores = torch.linalg.solve_triangular(factor, (bases @ target.T).double(), upper=False)
    # A few steps of the power method, since a batch of eigenproblems is slow on a GPU.
    inner = scores @ scores.mT
    direction = scores.gather(
        2, scores.norm(dim=1, keepdim=True).argmax(2, True).expand(-1, SMOOTH, 1)
    )
    for _ in range(4):
        direction = torch.nn.functional.normalize(inner @ direction, dim=1)
    mix = torch.linalg.solve_triangular(factor.mT, direction, upper=True)
    curves = (mix.mT.to(bases) @ bases)[:, 0]
    return curves / curves.norm(dim=1, keepdim=True).clamp_min(ROUNDING_32)
