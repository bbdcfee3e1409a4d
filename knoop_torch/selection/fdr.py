"""The calibrated test: the multi-knockoff filter of Gimenez and Zou (2019)."""

import torch
from torch import Tensor


def knockoff_q_values(strength: Tensor) -> Tensor:
    """Return the smallest FDR level that selects each column of `(copies, groups)` strengths.

    A group wins if its original is strictly the strongest, and its margin is the largest value
    minus the median of the others. At level q the winners with margin τ ≥ t are selected, for the
    smallest t with (1 + losers with τ ≥ t) / (k · max(1, winners with τ ≥ t)) ≤ q.
    """
    knockoffs = len(strength) - 1
    ordered = strength.sort(dim=0).values
    margin = ordered[-1] - (ordered[(knockoffs - 1) // 2] + ordered[knockoffs // 2]) / 2
    wins = strength[0] > ordered[-2]
    rising, order = margin.sort()
    first_tied = torch.searchsorted(rising, rising)
    winners = wins[order].flip(0).cumsum(0).flip(0)[first_tied]
    losers = len(margin) - first_tied - winners
    estimate = (1 + losers).to(margin) / (knockoffs * winners.clamp_min(1))
    q_values = torch.empty_like(margin).scatter_(0, order, estimate.cummin(dim=0).values)
    return q_values.clamp_max(1).where(wins, 1)


def pooled_p_values(strength: Tensor) -> Tensor:
    """Return approximate p-values, with the knockoffs of all groups as one null sample."""
    null = strength[1:].flatten().sort().values
    at_least = len(null) - torch.searchsorted(null, strength[0].contiguous())
    return (1 + at_least).to(strength) / (1 + len(null))
