"""Tests of whether some vectors would improve a fit, robust to skew and to uneven noise."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.learner.candidates import NOVELTY_FLOOR
from knoop_torch.learner.fit import Fit
from knoop_torch.runtime.algebra import eigh
from knoop_torch.runtime.precision import ROUNDING_32, TINY_32, precise

# Residuals of several outputs are decorrelated with this much of the identity mixed in.
_SHRINKAGE = 0.1
# Below this tail float64 nears its end, and the first term of the expansion is as good.
_LEAST_TAIL = 1e-280
# Newton's step falls short or goes too far where the classes are well apart, so these are tried.
_LENGTHS = (0.5, 1, 1.6)


def surprise(fit: Fit, vectors: Tensor, given_terms: bool = True) -> Tensor:
    """Return -log p for each of `(count, rows)` vectors.

    With c what the fit's terms leave of a vector, z = Σ c r / √max(Σ c² w, Σ c² r²). The second sum
    bounds any one row's part in z, which tames a rare column that meets a rare target. The first
    covers the rows in which the two could have met and did not. Without `given_terms`, c is the
    centred vector itself, which is cheaper and understates z. For dependent rows, the variance is
    also at least what the spread between their units shows.
    """
    vectors = fit.columns.seen(vectors)
    left = fit.remainder(vectors) if given_terms else None
    score, expected, observed = _moments(fit, vectors, left)
    z = score / expected.maximum(observed).sqrt()
    if fit.outcome.logistic and left is not None:
        z = score.sign() * _likelihood_ratio(fit, left, score / expected).sqrt()
    if fit.columns.units is not None:
        between = _between_units(fit, vectors[None] if left is None else left, score / expected)
        z = z * (expected.maximum(observed) / between).clamp_max(1).sqrt()
    return chi_square_surprise(_decorrelated(fit, z).square().sum(dim=0), fit.outputs)


def joint_surprise(fit: Fit, vectors: Tensor) -> Tensor:
    """Return -log p for each set of `(..., count, rows)` vectors, damped as in `surprise`."""
    flat, sets = fit.columns.seen(vectors.flatten(0, -2)), (-1, vectors.shape[-2])
    left = fit.remainder(flat)
    score, expected, observed = _moments(fit, flat, left)
    if fit.columns.units is not None:
        observed = observed.maximum(_between_units(fit, left, score / expected))
    score, expected, observed = (part.unflatten(1, sets) for part in (score, expected, observed))
    left, scale = left.unflatten(1, sets), expected.rsqrt()
    information = precise((left * fit.weights[:, None, None]) @ left.mT)
    # A full set of levels is singular, and damping moves the scores off its span.
    variances, directions = eigh(information * scale[..., None, :] * scale[..., None])
    kept = variances > _SHRINKAGE
    z = ((score / expected.maximum(observed).sqrt())[..., None, :] @ directions)[..., 0, :]
    z = z * kept / variances.clamp_min(_SHRINKAGE).sqrt()
    if len(directions) == 1:
        z = _decorrelated(fit, z.flatten(1)).reshape(z.shape)
    degrees = kept.expand_as(z).sum(dim=(0, 2)).clamp_min(1)
    return chi_square_surprise(z.square().sum(dim=(0, 2)), degrees).view(vectors.shape[:-2])


def chi_square_surprise(value: Tensor, degrees: Tensor | int) -> Tensor:
    """Return -log P(χ² > value), also where that probability is too small for float64.

    With x = value / 2 and a = degrees / 2, the far tail is x^(a - 1) exp(-x) / Γ(a).
    """
    half, shape = value / 2, torch.zeros_like(value) + degrees / 2
    tail = torch.special.gammaincc(shape, half)
    far = half - (shape - 1) * half.log() + shape.lgamma()
    return torch.where(tail > _LEAST_TAIL, -tail.log(), far)


def _moments(fit: Fit, vectors: Tensor, left: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return Σ c r, Σ c² w and Σ c² r², each with one row for each output that differs."""

    def sums(matrix: Tensor, weights: Tensor) -> Tensor:
        if len(matrix) == 1:
            return precise(weights @ matrix[0].T)
        return precise((matrix @ weights[..., None])[..., 0])

    whole = vectors.square()[None]
    left, squares = (vectors[None], whole) if left is None else (left, left.square())
    floor = NOVELTY_FLOOR * sums(whole, fit.weights) + ROUNDING_32
    expected, observed = sums(squares, fit.weights), sums(squares, fit.squares)
    return sums(left, fit.residual), expected + floor, observed + floor


def _between_units(fit: Fit, left: Tensor, slope: Tensor) -> Tensor:
    """Return Σ over units of (Σ c e)², the variance of a score however a unit's rows depend.

    e is the residual after c's own `slope`, or else a real effect would count as noise. That needs
    the whitening to cover an effect within a single unit: without it, e is the residual itself.
    """
    units = fit.columns.units
    assert units is not None
    scores = precise(torch.stack([units(c * r) for c, r in _by_output(left, fit.residual)]))
    if not fit.columns.unwhitened:
        scores -= slope[..., None] * precise(units(left.square() * fit.weights[:, None]))
    return scores.square().sum(dim=2)


def _by_output(left: Tensor, residual: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    return zip(left.expand(len(residual), -1, -1), residual, strict=True)


def _likelihood_ratio(fit: Fit, left: Tensor, step: Tensor) -> Tensor:
    """Return twice the best gain in log likelihood among a few multiples of Newton's step."""
    sign, shift = 1 - 2 * fit.outcome.values[:, None], left * step.to(left)[..., None]
    start, shift = sign * fit.predictor[:, None], shift * sign
    before = softplus(start)
    gains = [(before - softplus(start + length * shift)).sum(dim=2) for length in _LENGTHS]
    return 2 * precise(torch.stack(gains).amax(dim=0)).clamp_min(0)


def _decorrelated(fit: Fit, z: Tensor) -> Tensor:
    if fit.outputs == 1:
        return z
    unit = precise(fit.residual / fit.residual.norm(dim=1, keepdim=True).clamp_min(TINY_32))
    correlation = (1 - _SHRINKAGE) * unit @ unit.T
    correlation.diagonal().fill_(1)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(correlation), z, upper=False)
