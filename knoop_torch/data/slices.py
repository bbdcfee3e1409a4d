"""Describing a feature with many values a row: a channel, a token, or a sensor's window."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from knoop_torch.runtime.memory import cells_at_once, require_memory

# A slice with at most this number of values gets a column for each.
_FEW_VALUES = 8
# The pooled values of all slices together, and the least and the most for one slice.
_POOLED_VALUES, _FEWEST_POOLED, _MOST_POOLED = 8192, 4, 128
_MOST_BANDS = 32
_BLOCK_CELLS = 2**21


def described(slices: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Map `(rows, features, ...)` to parts of `(rows, features, columns)`.

    The first part has the level, the spread and the largest deviation, and the values themselves if
    they are few. Otherwise two vectors follow: the pooled values, and the amplitude in bands of
    frequency. Slices of any size get the columns of one of this `shape`.
    """
    step = max(1, cells_at_once(slices.device, _BLOCK_CELLS) // math.prod(slices.shape[1:]))
    first, *rest = slices.split(step)
    blocks = [_described(first, shape)]
    size = 2 * sum(part.nbytes for part in blocks[0]) * len(rest)
    what = f"Summarising {len(slices):,} rows of {slices.shape[1]:,} features"
    require_memory(size, slices.device, what, "Pass a DataLoader, which is sampled.")
    blocks += [_described(block, shape) for block in rest]
    return [torch.cat(parts) for parts in zip(*blocks, strict=True)]


def _described(slices: Tensor, shape: Sequence[int]) -> list[Tensor]:
    slices = slices if slices.dtype == torch.float64 else slices.float()
    values = slices.flatten(2)
    level = values.nanmean(dim=2, keepdim=True)
    # A missing value counts as the level, so only a slice that is missing whole stays so.
    deviations = (values - level).nan_to_num(0, 0, 0) + 0 * level
    peak = deviations.abs().amax(dim=2, keepdim=True)
    # Scaling by the peak first keeps the squares of extreme units within range.
    deviations /= peak.masked_fill(peak == 0, 1)
    summaries = [level, peak * deviations.square().mean(dim=2, keepdim=True).sqrt(), peak]
    # Infinities of both signs would cancel into a gap, and escape the check for them.
    summaries[0] = level.masked_fill(values.isinf().any(dim=2, keepdim=True), torch.inf)
    deviations = deviations.view(slices.shape)
    if math.prod(shape) == 1:
        return summaries[:1]
    if math.prod(shape) <= _FEW_VALUES:
        return [
            torch.cat([*summaries, level + peak * _pooled(deviations, shape, _FEW_VALUES)], dim=2)
        ]
    most = min(_MOST_POOLED, max(_FEWEST_POOLED, _POOLED_VALUES // slices.shape[1]))
    bands = _amplitudes(deviations, shape, min(most, _MOST_BANDS))
    return [
        torch.cat(summaries, dim=2),
        level + peak * _pooled(deviations, shape, most),
        peak * bands,
    ]


def _pooled(slices: Tensor, shape: Sequence[int], most: int) -> Tensor:
    """Average neighbours along each axis, down to a grid of `most` cells or fewer."""
    # Short axes are pooled first, so that the cells they do not need go to the long ones.
    for done, axis in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        size = min(shape[axis], max(1, int(most ** (1 / (len(shape) - done)) + 1e-9)))
        most //= size
        if size != slices.shape[2 + axis]:
            lines = slices.movedim(2 + axis, -1)
            pooled = adaptive_avg_pool1d(lines.flatten(0, -2), size)
            slices = pooled.view(*lines.shape[:-1], size).movedim(-1, 2 + axis)
    return slices.flatten(2)


def _amplitudes(deviations: Tensor, shape: Sequence[int], most: int) -> Tensor:
    """Return the root of the power in bands of radial frequency, which are finer at the low end."""
    if not deviations.numel():
        deviations = deviations.new_zeros(1, *deviations.shape[1:])
        return _amplitudes(deviations, shape, most)[:0]
    axes = [torch.fft.fftfreq(size, device="cpu") for size in shape[:-1]]
    axes.append(torch.fft.rfftfreq(shape[-1], device="cpu"))
    radii = torch.stack(torch.meshgrid(axes, indexing="ij")).norm(dim=0).flatten()[1:]
    bands = (most * (radii / radii.max()).sqrt()).long().clamp_max(most - 1)
    members = (bands[:, None] == bands.unique()).to(deviations)
    spectrum = torch.fft.rfftn(deviations, s=list(shape), norm="forward").flatten(2)[..., 1:]
    return ((spectrum.real.square() + spectrum.imag.square()) @ members).sqrt()
