"""Procedures that control the FDR: Benjamini-Hochberg, the knockoff filter, and e-BH.

The filter for k knockoffs is that of Gimenez and Zou (2019). Several draws are joined by e-values
(Ren and Barber 2024).
"""

import torch
from torch import Tensor

# Each draw's filter runs at half the default FDR. Any fixed level is valid, and one that followed
# the user's would need a refit for every `select`.
DRAW_LEVEL = 0.05


def benjamini_hochberg(p_values: Tensor) -> Tensor:
    """Return the smallest level at which Benjamini-Hochberg rejects each hypothesis."""
    ordered, order = p_values.sort(descending=True)
    ranks = torch.arange(count := order.shape[-1], 0, -1, device=order.device)
    adjusted = (ordered * count / ranks).cummin(dim=-1).values
    return torch.empty_like(adjusted).scatter_(-1, order, adjusted)


def knockoff_q_values(strength: Tensor) -> Tensor:
    """Return the smallest FDR level that selects each column of `(copies, groups)` strengths.

    A group wins if its original is strictly the strongest, and its margin is the largest value
    minus the median of the others. At level q the winners with margin τ ≥ t are selected, for the
    smallest t with (1 + losers with τ ≥ t) / (k · max(1, winners with τ ≥ t)) ≤ q.
    """
    wins, margin = contest(strength)
    winners, losers = counts_from(margin, wins)
    estimate = (1 + losers).to(margin) / ((len(strength) - 1) * winners.clamp_min(1))
    order = margin.argsort()
    q_values = torch.empty_like(margin).scatter_(0, order, estimate[order].cummin(dim=0).values)
    return q_values.clamp_max(1).where(wins, 1)


def contest(strength: Tensor) -> tuple[Tensor, Tensor]:
    """Return whether each group wins, and its margin τ, which is blind to the winner."""
    knockoffs, ordered = len(strength) - 1, strength.sort(dim=0).values
    median = (ordered[(knockoffs - 1) // 2] + ordered[knockoffs // 2]) / 2
    return strength[0] > ordered[-2], ordered[-1] - median


def counts_from(margin: Tensor, wins: Tensor) -> tuple[Tensor, Tensor]:
    """Count the winners and the losers with at least each group's margin."""
    rising, order = margin.sort()
    first_tied = torch.searchsorted(rising, margin)
    winners = wins[order].flip(0).cumsum(0).flip(0)[first_tied]
    return winners, len(margin) - first_tied - winners


def pooled_p_values(strength: Tensor) -> Tensor:
    """Return approximate p-values, with the knockoffs of all groups as one null sample."""
    null = strength[1:].flatten().sort().values
    at_least = len(null) - torch.searchsorted(null, strength[0].contiguous())
    return (1 + at_least).to(strength) / (1 + len(null))


def e_values(strength: Tensor, level: float = DRAW_LEVEL) -> Tensor:
    """Return e_j = p · k · [j wins and τ_j ≥ T] / (1 + losers with τ ≥ T) for one draw.

    T is the threshold of the filter at `level`, or the first at which k · winners < 1 / level, as
    the filter could only go on to select nothing. It is a stopping time, so the useless groups'
    e-values add up to at most p in the mean.
    """
    knockoffs, groups = len(strength) - 1, strength.shape[1]
    wins, margin = contest(strength)
    winners, losers = counts_from(margin, wins)
    room = knockoffs * winners.to(margin) * level
    threshold, at = margin.where((1 + losers <= room) | (room < 1), torch.inf).min(dim=0)
    return (wins & (margin >= threshold)).to(margin) * (groups * knockoffs) / (1 + losers[at])


def aggregated_q_values(strengths: list[Tensor]) -> Tensor:
    """Return the smallest level at which e-BH on the mean e-values selects each group."""
    mean = torch.stack([e_values(strength) for strength in strengths]).mean(dim=0)
    return benjamini_hochberg(1 / mean).clamp_max(1)
