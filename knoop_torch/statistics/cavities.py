"""What the data say about each column, given Gaussian priors on all the others."""

from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.runtime.algebra import squared_norms
from knoop_torch.runtime.precision import precise

_LEAST_NOISE = 1e-6
_OVERSHOOT = 2.0
# With more columns than rows the fitted noise drifts to zero, and takes the power with it. So it
# is kept above this share of the blur, which leaves the fit that share of its degrees of freedom.
_LEAST_FREEDOM = 0.3


class Cavities(NamedTuple):
    """Per column, the `precision` and `pull` (precision times mean) of its likelihood.

    `noise` is the refitted noise variance. `blur` adds the uncertainty of the fit to it.
    """

    precision: Tensor
    pull: Tensor
    noise: Tensor
    blur: Tensor


class Regression:
    """The regression on the active columns, seen from every column.

    `columns` is `(rows, count)` with unit norms. When few are active, the rows are rotated so that
    only as many as there are active columns need any work.
    """

    def __init__(self, columns: Tensor, target: Tensor, degrees: int, active: Tensor) -> None:
        self.active, self.degrees = active, degrees
        self.columns, self.target = columns, precise(target)
        self.chosen = precise(columns.index_select(1, active.to(columns.device)))
        self.outside_norm = self.outside_pull = self.outside_squares = self.target.new_zeros(())
        if 2 * len(active) <= len(columns):
            frame, self.chosen = torch.linalg.qr(self.chosen)
            inside = frame.T @ self.target
            outside = self.target - frame @ inside
            products = torch.cat([frame, outside], dim=1).to(columns).T @ columns
            self.columns, self.target = products[: len(active)], inside
            self.outside_norm = (1 - precise(squared_norms(self.columns))).clamp_min(0)
            self.outside_pull = precise(products[len(active) :].T)
            self.outside_squares = outside.square().sum()
        self.identity = torch.eye(len(self.chosen), dtype=torch.float64, device=self.chosen.device)

    def cavities(self, variance: Tensor, mean: Tensor | None, noise: Tensor) -> Cavities:
        """Condition on each column's prior `variance` and `mean`, which None sets to zero."""
        ratio = variance.index_select(0, self.active).div_(noise)
        kernel = torch.addmm(self.identity, self.chosen * ratio, self.chosen.T)
        factor = torch.linalg.cholesky_ex(kernel).L
        whiten = torch.linalg.solve_triangular(factor, self.identity, upper=False)
        residual = whiten.T @ (whiten @ self.target)
        squares = residual.square().sum().add_(self.outside_squares)
        if mean is not None:
            mean = mean.index_select(0, self.active)
            shifted = residual - whiten.T @ (whiten @ (self.chosen @ mean))
            # Means updated in parallel overshoot on strongly correlated columns. Zeros cannot.
            shifted_squares = shifted.square().sum().add_(self.outside_squares)
            stable = shifted_squares <= _OVERSHOOT * squares
            residual, squares = (
                shifted.where(stable, residual),
                shifted_squares.where(stable, squares),
            )
            mean = mean * stable

        # Active columns lose digits as their own prior is divided out, so they get float64.
        own = (whiten @ self.chosen).square_().sum(dim=0)
        used = ratio * own
        remaining = used.neg().add_(1).clamp_min_(1e-14)
        pull = self.chosen.T @ residual
        pull = pull if mean is None else pull.addcmul_(own[:, None], mean)
        precision, pull = own.div_(remaining), pull.div_(remaining[:, None])
        if len(self.active) < self.columns.shape[1]:
            norms = precise(squared_norms(self.columns, whiten)).add_(self.outside_norm)
            products = precise(residual.to(self.columns).T @ self.columns).T + self.outside_pull
            precision = norms.index_copy_(0, self.active, precision)
            pull = products.index_copy_(0, self.active, pull)

        free = used.sum().neg_().add_(self.degrees).clamp_min_(1)
        blur = noise * self.degrees / free
        refitted = (squares / free / residual.shape[1]).maximum(_LEAST_FREEDOM * blur)
        return Cavities(precision / noise, pull / noise, refitted.clamp_(_LEAST_NOISE, 1), blur)
