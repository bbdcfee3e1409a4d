"""The calibrated test: the multi-knockoff filter of Gimenez and Zou (2019)."""

import torch
from torch import Tensor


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
