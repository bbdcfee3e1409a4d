"""Replacing each group's columns by their principal components.

Knockoffs of the components, with a diagonal S, are knockoffs of the group with a block-diagonal S.
Components are uncorrelated within a group, so near-duplicates stop hiding each other, and exact
duplicates and redundant category levels drop out.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from knoop_torch.data.ordering import sorted_by
from knoop_torch.runtime.algebra import LabelSums, eigh
from knoop_torch.runtime.precision import ROUNDING_32

# The relative perturbation that breaks ties between eigenvalues: far above rounding, and far below
# sampling error.
_TILT = 1e-4


@dataclass(frozen=True)
class _Blocks:
    """All groups of one size: their `(groups, size)` columns and `(groups, size, size)` maps."""

    members: Tensor
    to_components: Tensor
    to_columns: Tensor


class Basis:
    """The linear map between standardised columns and unit-variance components.

    `groups` gives each component's group, and `shares` its share of that group's variance.
    Without `columns` to learn from, the map is the identity. `seats` order the members of a group,
    which settles the choice among tied components.
    """

    def __init__(self, columns: Tensor | None, groups: Tensor, seats: Tensor | None = None) -> None:
        self.column_groups = groups
        self._blocks: list[_Blocks] = []
        counts = groups.bincount()
        self.n_groups = len(counts)
        sizes, order = counts[groups], sorted_by(groups, *([] if seats is None else [seats]))
        shares = 1 / sizes.float()
        for size in counts[counts > 1].unique().tolist():
            if columns is None:
                break
            members = order[sizes[order] == size].view(-1, size)
            variances, vectors = _principal_components(
                columns[:, members].double().permute(1, 0, 2)
            )
            roots = variances.sqrt()[:, None]
            forward = vectors * torch.where(roots > 0, 1 / roots, 0)
            self._blocks.append(
                _Blocks(members, forward.to(columns), (vectors * roots).mT.to(columns))
            )
            shares[members] = (variances / size).to(shares)
        self._kept = shares.nonzero()[:, 0]
        self.groups, self.shares = groups[self._kept], shares[self._kept]
        self.group_sums = LabelSums(self.groups, self.n_groups)

    def components(self, values: Tensor) -> Tensor:
        """Map the last dimension from columns to components."""
        if not self._blocks:
            return values
        values = values.clone()
        for blocks in self._blocks:
            _mix(values, blocks.members, blocks.to_components)
        if len(self._kept) == values.shape[-1]:
            return values
        return values.index_select(-1, self._kept)

    def columns(self, components: Tensor) -> Tensor:
        """Map the last dimension from components back to columns."""
        if not self._blocks:
            return components
        if len(self._kept) == len(self.column_groups):
            values = components.clone(memory_format=torch.contiguous_format)
        else:
            values = components.new_zeros(*components.shape[:-1], len(self.column_groups))
            values[..., self._kept] = components
        for blocks in self._blocks:
            _mix(values, blocks.members, blocks.to_columns)
        return values


def _mix(values: Tensor, members: Tensor, maps: Tensor) -> None:
    values[..., members] = torch.einsum("...gi,gij->...gj", values[..., members], maps.to(values))


def _principal_components(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return variances and directions for `(groups, rows, size)`, stable under rounding."""
    blocks = blocks / blocks.norm(dim=1, keepdim=True)
    correlation = blocks.mT @ blocks
    # Tied eigenvalues (a balanced category) and signs would otherwise be settled by rounding,
    # and a change of units would then change the knockoff draw.
    tilt = torch.arange(2, blocks.shape[2] + 2, dtype=blocks.dtype, device=blocks.device).log()
    vectors = eigh(correlation * (1 + _TILT * (tilt + tilt[:, None])))[1]
    vectors = vectors * torch.where(tilt @ vectors < 0, -1, 1)[:, None]
    variances = (vectors * (correlation @ vectors)).sum(dim=1)
    return variances * (variances > ROUNDING_32), vectors
