"""Rows as a linear statistic needs them: whitened, weighted, and with the covariates taken out."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.whitening import Whitening
from knoop_torch.runtime.precision import TINY_32

# With less than this share of its variance left, a column is a combination of the covariates.
_EXPLAINED = 1e-6
# Among the covariates, a direction with less variance than this is a relation between them.
_REDUNDANT = 1e-9
# Later steps divide by the rows less one or two.
_FEWEST_ROWS = 3


@dataclass(frozen=True)
class Adjustment:
    """What was done to the originals, and so must be done to their knockoffs' noise.

    The rows were scaled by `roots`, and the orthonormal columns of `frame` were taken out. They
    hold as much as `n_rows` unweighted ones.
    """

    frame: Tensor
    roots: Tensor | None
    n_rows: int

    def unweighted(self, columns: Tensor) -> Tensor:
        """Return the rows to draw knockoffs of."""
        return columns if self.roots is None else columns / self.roots[:, None]

    def apply(self, copies: Tensor) -> None:
        """Adjust `(rows, copies, width)` knockoffs in place. Further rows have no covariates."""
        flat = copies.flatten(1)
        if self.roots is not None:
            flat *= self.roots[:, None]
        frame = pad(self.frame, (0, 0, 0, len(flat) - len(self.frame)))
        flat.addmm_(frame, frame.T @ flat, alpha=-1)


def check_target(data: Dataset) -> None:
    """Raise if the covariates leave nothing of y."""
    if covariates := data.covariates:
        ones = data.columns.new_ones(int(not data.reduced), len(data.columns))
        frame = _frame(torch.cat([data.columns[:, covariates].T, ones]))
        _check_left(_remainder(data.target.T, frame, data.n_rows)[1])


def _check_left(outputs: Tensor) -> None:
    if not outputs.any():
        raise ValueError("The columns in keep explain all of y. Keep fewer, or check them for y.")


def adjusted(data: Dataset, whitening: Whitening | None) -> tuple[Dataset, Adjustment | None]:
    """Return the columns that are left to test, given the covariates, under T."""
    covariates = data.covariates
    if whitening is None and not covariates:
        return data, None
    parts = [data.columns.T, data.target.T, data.columns.new_ones(1, len(data.columns))]
    columns, target, ones = (whitening(part) if whitening else part for part in parts)
    # A triangular factor is of centred columns already.
    frame = _frame(torch.cat([columns[covariates], ones[: not data.reduced]]))
    (columns, varies), (target, is_left) = (
        _remainder(part, frame, data.n_rows) for part in (columns, target)
    )
    _check_left(is_left)
    if not varies.any():
        raise ValueError("No column is left to test beside those in keep. Keep fewer.")
    target, n_rows = target[is_left], data.n_rows - frame.shape[1] + (not data.reduced)
    design_effect = float(whitening.excess(target).mean()) if whitening else 1
    n_rows = max(_FEWEST_ROWS, round(n_rows / design_effect))
    left = replace(
        data,
        columns=columns[varies].T.contiguous(),
        target=target.T * (n_rows / data.n_rows) ** 0.5,
        kept=data.kept[varies],
    )
    return left, Adjustment(frame, whitening.roots if whitening else None, n_rows)


def _frame(vectors: Tensor) -> Tensor:
    """Return `(rows, rank)` orthonormal columns that span `(count, rows)` vectors."""
    unit = (vectors / vectors.norm(dim=1, keepdim=True)).double()
    variances, directions = torch.linalg.eigh(unit @ unit.T)
    kept = variances > _REDUNDANT
    return (unit.T @ (directions[:, kept] * variances[kept].rsqrt())).to(vectors)


def _remainder(vectors: Tensor, frame: Tensor, n_rows: int) -> tuple[Tensor, Tensor]:
    """Return what the frame leaves of each vector, at variance one, and whether that is any."""
    left = vectors - vectors @ frame @ frame.T
    before, after = (part.square().sum(dim=1) for part in (vectors, left))
    return left * (n_rows / after.clamp_min(TINY_32)).sqrt()[:, None], after > _EXPLAINED * before
