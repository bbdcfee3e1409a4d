"""Giving columns a mean of 0 and a variance of 1, whatever their units and their gaps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from knoop_torch.data.arrays import first_observed
from knoop_torch.data.table import Schema
from knoop_torch.runtime.memory import cells_at_once
from knoop_torch.runtime.messages import listing
from knoop_torch.runtime.precision import TINY_64

# Cells per block, which stay in the cache, and the fewest columns for an efficient call.
_IN_CACHE, _FEWEST_COLUMNS = 2**19, 64
# A spread this small beside the mean is float64 rounding, not information.
ROUNDING = 1e-15


@dataclass(frozen=True)
class Scaling:
    """Each column's float64 mean, standard deviation (0 if constant) and missing cells."""

    mean: Tensor
    spread: Tensor
    missing: Tensor

    def __getitem__(self, columns: slice) -> "Scaling":
        return Scaling(self.mean[columns], self.spread[columns], self.missing[columns])

    def apply(self, values: Tensor) -> Tensor:
        """Standardise the last dimension to float32. Missing cells and constants become 0."""
        factor = torch.where(self.spread > 0, 1 / self.spread, 0)
        return ((values.double() - self.mean) * factor).nan_to_num(0).float()


def standardise(values: Tensor, schema: Schema | None = None) -> tuple[Tensor, Scaling]:
    """Return float32 columns of mean 0 and variance 1, with missing cells at the mean."""
    values = values.to_dense() if values.is_sparse else values
    result = torch.empty(values.shape, dtype=torch.float32, device=values.device)
    step, parts = max(_FEWEST_COLUMNS, cells_at_once(values.device, _IN_CACHE) // len(values)), []
    for block, place in zip(values.split(step, 1), result.split(step, 1), strict=True):
        block = block.double()
        if block.sum().isfinite():
            origin, missing = block[0], block.new_zeros(block.shape[1])
            centred = block - origin
            shift = centred.mean(dim=0)
            centred -= shift
        else:
            check_finite(values, schema)
            gaps = block.isnan()
            origin, missing = first_observed(block, gaps).nan_to_num(), gaps.sum(0).double()
            shift = (block - origin).nanmean(dim=0).nan_to_num()
            centred = (block - origin - shift).nan_to_num(0)
        # Scaling by the peak first keeps the squares of extreme units within range.
        peak = centred.abs().amax(dim=0).clamp_min(TINY_64)
        centred /= peak
        spread = centred.square().mean(dim=0).sqrt()
        varies = spread * peak > ROUNDING * (origin + shift).abs()
        place.copy_(centred * torch.where(varies, 1 / spread, 0))
        parts.append((origin + shift, spread * peak * varies, missing))
    return result, Scaling(*(torch.cat(part) for part in zip(*parts, strict=True)))


def check_finite(values: Tensor, schema: Schema | None) -> None:
    """Raise if there are infinities, naming their columns."""
    if not values.is_floating_point() or values.sum().isfinite():
        return
    if found := values.isinf().any(dim=0).nonzero()[:, 0].tolist():
        names = (
            [schema.names[schema.owners[at]] for at in found] if schema and schema.named else found
        )
        raise ValueError(
            f"X holds infinite values in column {listing(names)}. Clip them, or set them to NaN "
            "to have them filled."
        )
