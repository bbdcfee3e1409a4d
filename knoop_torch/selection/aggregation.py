"""Joining several knockoff draws by e-values (Ren and Barber 2024), for k knockoffs each."""

import torch
from torch import Tensor

from knoop_torch.selection.anomaly import benjamini_hochberg
from knoop_torch.selection.fdr import contest, counts_from

# Each draw's filter runs at half the default FDR. Any fixed level is valid, and one that followed
# the user's would need a refit for every `select`.
DRAW_LEVEL = 0.05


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
