"""What the data say about each column, given Gaussian priors on all the others."""

import torch
from torch import Tensor

from knoop_torch.runtime.algebra import squared_norms
from knoop_torch.runtime.precision import precise

_LEAST_NOISE = 1e-6
_OVERSHOOT = 2.0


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

    def cavities(
        self, variance: Tensor, mean: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each column's cavity precision and pull, and the refitted noise variance."""
        variance, mean = variance[self.active], mean[self.active]
        kernel = torch.addmm(self.identity, self.chosen * (variance / noise), self.chosen.T)
        factor = torch.linalg.cholesky_ex(kernel).L
        whiten = torch.linalg.solve_triangular(factor, self.identity, upper=False)
        targets = torch.stack([torch.addmm(self.target, self.chosen, mean, alpha=-1), self.target])
        residuals = whiten.T @ (whiten @ targets)
        # Means updated in parallel overshoot on strongly correlated columns. Zero means cannot.
        squares = residuals.square().sum(dim=(1, 2)) + self.outside_squares
        stable = squares[0] <= _OVERSHOOT * squares[1]
        residual, mean = torch.where(stable, *residuals), mean * stable

        # Active columns lose digits as their own stand-in is divided out, so they get float64.
        own = (whiten @ self.chosen).square_().sum(dim=0) / noise
        remaining = (1 - variance * own).clamp_min(1e-14)
        own_pull = torch.addcmul(self.chosen.T @ residual / noise, own[:, None], mean)
        if len(self.active) == self.columns.shape[1]:
            precision, pull = own / remaining, own_pull / remaining[:, None]
        else:
            precision = (precise(squared_norms(self.columns, whiten)) + self.outside_norm) / noise
            pull = (
                precise(residual.to(self.columns).T @ self.columns).T + self.outside_pull
            ) / noise
            precision[self.active] = own / remaining
            pull[self.active] = own_pull / remaining[:, None]

        squares = torch.where(stable, *squares) / residual.shape[1]
        free = (self.degrees - variance @ own).clamp_min(1)
        return precision, pull, (squares / free).clamp(_LEAST_NOISE, 1)
