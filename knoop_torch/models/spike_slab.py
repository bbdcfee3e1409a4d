"""The spike-and-slab prior, applied to what the data say about each column.

A group is relevant with probability π, and then through one of its m copies, each as likely as the
next. That copy's coefficients β are N(0, v), and all others are zero. Each column has a likelihood
exp(hβ - λβ²/2), with a precision λ, and a score h for each output.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Bounds on log Bayes factors: the lower avoids float64's slow denormal numbers, and the upper fits
# float32. Neither moves a probability.
_LEAST_LOG_FACTOR, _LARGEST_LOG_FACTOR = -300, 30
# The grid for π: its points, and its largest logit. It starts at about a third of one group.
_GRID_POINTS, _LARGEST_LOGIT = 24, 1.5
# The floor on 1 - Vλ. A bimodal posterior can be wider than the likelihood, which no Gaussian prior
# gives.
_LEAST_NARROWING = 1e-12
# The weight of the previous slab variance, in relevant groups. It holds the slab if none is
# relevant.
_SLAB_MEMORY = 0.1
# The least slab variance over the predictive variance. A narrower slab could not be told from
# noise, and would take every feature for a signal.
_LEAST_SLAB = 4.0
# The most variance of all signals together, over the target's. Correlated ones can cancel.
_MOST_VARIANCE = 4


class Slab(NamedTuple):
    """A column's posterior if it is the relevant one, with the mean s·h and the variance s.

    `spread` is s. `fit` is the squared mean over s, and `log_factor` the log of the Bayes factor B.
    """

    spread: Tensor
    fit: Tensor
    log_factor: Tensor


def slab_posterior(prior: Tensor, precision: Tensor, score: Tensor) -> Slab:
    """Return s = v / (1 + vλ), f = s · mean h², and log B = (f - log(1 + vλ)) · outputs / 2."""
    information = prior * precision + 1
    spread = prior / information
    fit = score.square().mean(dim=-1) * spread
    return Slab(spread, fit, (fit - information.log()) * (score.shape[-1] / 2))


def pooled(log_factor: Tensor) -> tuple[Tensor, Tensor]:
    """Return each group's log mean B over its copies, and each copy's B over the best one's."""
    peak = log_factor.amax(dim=0)
    relative = (log_factor - peak).clamp_min(_LEAST_LOG_FACTOR).exp()
    return (relative.sum(dim=0) / len(log_factor)).log() + peak, relative


def share_grid(n_groups: int, device: torch.device) -> Tensor:
    """Return the values of π that are equally likely beforehand, as a column."""
    logits = torch.linspace(-math.log(n_groups) - 1, _LARGEST_LOGIT, _GRID_POINTS, device=device)
    return logits.sigmoid()[:, None]


def posterior_share(grid: Tensor, log_factor: Tensor, others: Tensor | None = None) -> Tensor:
    """Return the mean of π on the grid under its likelihood Π (1 + π (B - 1)), over the groups.

    `others` is the log likelihood of further groups.
    """
    excess = log_factor.clamp_max(_LARGEST_LOG_FACTOR).expm1().float()
    likelihood = (grid * excess[..., None, :]).log1p().sum(dim=-1)
    likelihood = likelihood if others is None else likelihood + others
    return (likelihood.softmax(dim=-1) @ grid[:, 0]).double()


def second_moment(slab: Slab, inclusion: Tensor) -> Tensor:
    """Return E β² = γs (1 + f), for a column that is the relevant one with probability γ."""
    shrink = slab.spread * inclusion
    return torch.addcmul(shrink, shrink, slab.fit)


def matched_variance(slab: Slab, inclusion: Tensor, precision: Tensor) -> Tensor:
    """Return the Gaussian prior's variance w = V / (1 - Vλ) that leads to V = E β² - γ²sf."""
    shrink = slab.spread * inclusion
    posterior = second_moment(slab, inclusion).addcmul(shrink * inclusion, slab.fit, value=-1)
    return posterior / (1 - posterior * precision).clamp_min(_LEAST_NARROWING)


def matched_mean(
    slab: Slab, inclusion: Tensor, variance: Tensor, precision: Tensor, score: Tensor
) -> Tensor:
    """Return the mean h (γs - w + γswλ) of a prior of `variance` w that leads to E β = γsh."""
    shrink = slab.spread * inclusion
    return score * torch.addcmul(shrink - variance, shrink * variance, precision)[..., None]


def refitted_slab(last: Tensor, squares: Tensor, found: Tensor, expected: Tensor) -> Tensor:
    """Return Σ E β² for each relevant group that was `found`, times (found + 1) / (expected + 1).

    The second factor keeps the signals' total variance as π changes.
    """
    each = squares.sum().add(last, alpha=_SLAB_MEMORY) / (found + _SLAB_MEMORY)
    return each * (found + 1) / (expected + 1)


def bounded_slab(
    slab: Tensor, predictive_variance: Tensor, expected: Tensor, n_rows: int
) -> Tensor:
    """Bound the slab below by the noise, and above by what a target of squared norm n holds."""
    most = _MOST_VARIANCE * n_rows / expected.clamp_min(1)
    return slab.maximum(_LEAST_SLAB * predictive_variance).minimum(most)
