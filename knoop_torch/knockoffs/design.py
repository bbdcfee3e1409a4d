"""The design that every statistic works on: each column beside its knockoff copies."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.data.scaling import standardise
from knoop_torch.knockoffs.basis import Basis
from knoop_torch.runtime.algebra import scrambled, squared_norms
from knoop_torch.runtime.precision import ROUNDING_32, working_dtype

# All outputs are whitened if they are at most `_FEWEST_OUTPUTS`, or n / `_ROWS_PER_OUTPUT`.
_FEWEST_OUTPUTS, _ROWS_PER_OUTPUT = 4, 8


@dataclass(frozen=True)
class Design:
    """`(rows, copies, width)` centred columns of unit norm, and the standardised target.

    Copy 0 is the original. The columns are the components of `basis`, which gives their groups.
    For tall data the rows only stand in for `n_rows` observations, with the same inner products.
    """

    columns: Tensor
    target: Tensor
    n_rows: int
    basis: Basis

    @classmethod
    def from_tensors(cls, design: Any, target: Any) -> "Design":
        """Prepare a `(rows, copies, features)` design and a numeric target, with no groups."""
        design, target = as_tensor(design, "The design"), as_tensor(target, "The target")
        if design.ndim != 3 or target.ndim not in (1, 2) or len(design) != len(target):
            raise ValueError(
                "A statistic takes a (rows, copies, features) design and a (rows,) or (rows, "
                f"outputs) target, but got {tuple(design.shape)} and {tuple(target.shape)}."
            )
        if not (design.isfinite().all() and target.isfinite().all()):
            raise ValueError("The design or target holds NaN or infinite values. Fill them first.")
        columns = normalise(design.to(working_dtype(design), copy=True).contiguous(), centre=True)
        target, scaling = standardise(target.to(design.device).reshape(len(design), -1))
        if not scaling.spread.any():
            raise ValueError("The target is constant, so nothing can predict it.")
        groups = torch.arange(design.shape[2], device=design.device)
        return cls(columns, target.to(columns), len(design), Basis(None, groups))

    def first_copies(self, copies: int) -> "Design":
        """Keep the original and the first knockoffs."""
        return replace(self, columns=self.columns[:, :copies].contiguous())

    def white_target(self) -> Tensor:
        """Return the target with uncorrelated outputs, so that none counts twice."""
        return whitened(self.target, self.n_rows)

    def group_sums(self, values: Tensor) -> Tensor:
        """Add up the last dimension within each group."""
        return self.basis.group_sums(values)


def normalise(design: Tensor, centre: bool) -> Tensor:
    """Give every column of a contiguous design unit norm, in place. Constant columns become 0."""
    if centre:
        design -= design.mean(dim=0)
    squares = squared_norms(design.flatten(1)).view(design.shape[1:])
    return design.mul_(torch.where(squares > 0, squares.rsqrt(), 0))


def whitened(standardised: Tensor, n_rows: int) -> Tensor:
    """Return the principal components of a target at unit variance, the largest last."""
    if standardised.shape[-1] == 1:
        return standardised
    target = standardised.double()
    variances, vectors = torch.linalg.eigh(target.T @ target / n_rows)
    kept = variances > ROUNDING_32
    if len(variances) > (most := max(_FEWEST_OUTPUTS, n_rows // _ROWS_PER_OUTPUT)):
        # With many outputs, whitening all would leave no direction standing out. Keep those
        # above the Marchenko-Pastur edge, or failing that the largest.
        shared = variances > (1 + (len(variances) / n_rows) ** 0.5) ** 2
        kept &= shared | ~shared.any()
        kept[:-most] = False
    return (target @ (vectors[:, kept] * variances[kept].rsqrt())).to(standardised)


def copy_order(columns: Tensor) -> Tensor:
    """Return an order of each column's copies that follows from their values alone.

    Training or a greedy search would amplify the rounding that a swap of copies causes.
    """
    key = scrambled(len(columns), columns)
    return torch.stack([key @ copy.contiguous() for copy in columns.unbind(1)]).argsort(dim=0)
