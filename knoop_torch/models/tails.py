"""Tail probabilities: of χ², and of a score whose terms are too few or too skewed to be normal."""

import torch
from torch import Tensor

from knoop_torch.runtime.precision import EMPTY

# The histogram's bins per unit of asinh, and on each side of zero. They reach about ±1,000.
_PER_UNIT, _SIDE = 12, 92


def neg_log_p(value: Tensor, degrees: Tensor | int) -> Tensor:
    """Return -log P(χ² > value), also where that probability is too small for float64.

    With x = value / 2 and a = degrees / 2, the far tail is x^(a - 1) exp(-x) / Γ(a).
    """
    half, shape = value / 2, torch.zeros_like(value) + degrees / 2
    tail = torch.special.gammaincc(shape, half)
    far = half - (shape - 1) * half.log() + shape.lgamma()
    return torch.where(tail > 1e-280, -tail.log(), far)


def histogram(values: Tensor) -> Tensor:
    """Count `(vectors, rows)` values, whose mean square is about one. Counts add over blocks."""
    size = values.abs()
    size = size.square().add_(1).sqrt_().add_(size).log_().mul_(_PER_UNIT).clamp_max_(_SIDE)
    bins = size.copysign_(values).add_(_SIDE + 0.5).long()
    counts = bins.new_zeros(*values.shape[:-1], 2 * _SIDE + 1)
    return counts.scatter_add_(-1, bins, bins.new_ones(1).expand_as(bins))


def saddlepoint(z: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
    """Shrink `(tests, outputs)` standardised sums Σ a e to normal scores with the same tails.

    `weights` has each test's `histogram` of a, and `noise` each output's of e. With each e drawn
    from that, the sum S has the cumulant function K(t) = Σ log E exp(t a e). The score is the
    signed root of 2 sup (t S - K(t)), and is never taken to be larger than z. All three may have
    a first dimension for a batch.
    """
    weights, noise = weights.double(), noise.double()
    centres = (torch.arange(-_SIDE, _SIDE + 1, device=z.device).double() / _PER_UNIT).sinh()
    noise = noise / noise.sum(dim=-1, keepdim=True)
    mean = noise @ centres
    spread = (noise @ centres.square() - mean.square()).clamp_min(EMPTY).sqrt()
    sums = z * (weights @ centres.square()).sqrt()[..., None] * spread[..., None, :]
    # A grid with the ratio 1.2 finds the supremum to 0.8%, for z from 0.5 to 40.
    t = (
        1.2 ** torch.arange(-4, 21, device=z.device).double()
        / weights.flatten(0, -2)[0].sum().sqrt()
    )
    t = torch.cat([t, -t])
    used, seen = (counts.flatten(0, -2).any(dim=0).nonzero()[:, 0] for counts in (weights, noise))
    slopes = (centres[used, None] * t).view(-1, 1)
    each = ((slopes * centres[seen]).clamp(-700, 700).exp() @ noise[..., seen].mT).log()
    each = each.where(each < 600, 1e9) - slopes * mean[..., None, :]
    each = each.reshape(*z.shape[:-2], len(used), -1)
    cumulants = (weights[..., used] @ each).unflatten(-1, (len(t), -1))
    rate = (t[:, None] * sums[..., None, :] - cumulants).amax(dim=-2).clamp_min(0)
    return z.sign() * z.abs().minimum((2.016 * rate).sqrt().clamp_min(0.5))
