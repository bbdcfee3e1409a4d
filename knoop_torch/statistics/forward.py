"""Ordering the leading features by what each adds to those before it.

The evidence for a feature is given all the others. On correlated data the most certain features are
therefore not the few that predict best, and a short list should be those.
"""

import torch
from torch import Tensor

from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.precision import ROUNDING_32, TINY_32
from knoop_torch.statistics.base import Evidence, column_leads

# So many places are given this way, among so many columns. A longer list gains little from it.
_LEADERS, _CANDIDATES = 10, 1024
# The ridge per column per row: the more columns compete, the more a greedy choice overfits.
_CAUTION = 0.1
# Weights fall by this share from the first column to the last, so that the first of exact
# duplicates wins. None is below the least, so that a picked group's zero always loses.
_TILT, _LEAST_WEIGHT = 1e-5, 1e-12


def forward_evidence(strength: Tensor, design: Design, log_odds: Tensor, lead: Tensor) -> Evidence:
    """Rank by each group's `log_odds`, with the first places given by forward selection."""
    groups = design.basis.column_groups
    columns, weight = design.basis.columns(design.columns[:, 0]), log_odds.sigmoid().sqrt()[groups]
    ridge = _CAUTION * len(log_odds) / design.n_rows
    candidates = torch.arange(len(groups), device=groups.device)
    if len(groups) > _CANDIDATES:
        promise = weight * (column_leads(design) + lead).square()
        candidates = promise.topk(_CANDIDATES).indices.sort().values
        columns = columns[:, candidates]
    picked = candidates[
        _forward(columns, design.white_target(), weight[candidates], groups[candidates], ridge)
    ]

    place = torch.arange(len(picked), 0, -1, dtype=log_odds.dtype, device=log_odds.device)
    priority = torch.zeros_like(log_odds).scatter_reduce_(0, groups[picked], place, "amax")
    descending, order = log_odds.sort(descending=True, stable=True)
    order = order[priority[order].argsort(descending=True, stable=True)]
    merit = torch.empty_like(log_odds).scatter_(0, order, descending)
    lead = lead.index_fill(0, picked, 2 * lead.max())
    return Evidence(strength, merit=merit, signal=log_odds > 0, lead=lead)


def _forward(
    columns: Tensor, target: Tensor, weight: Tensor, groups: Tensor, ridge: float
) -> Tensor:
    """Pick at most one column per group, each for the most weighted gain in a ridge fit.

    With b = Xᵀy and d = diag(XᵀX) + ridge, the gain is b² / d. A pick a gives the next row of a
    Cholesky factor L, which is l = (XᵀX - LᵀL)ₐ / √dₐ. Then b loses l bₐ / √dₐ, and d loses l².
    """
    products = (columns.T @ target).double()
    tilt = torch.linspace(1, 1 - _TILT, len(weight), device=weight.device)
    weight = (weight + _LEAST_WEIGHT) * tilt
    remaining = torch.full_like(weight, 1 + ridge)
    factor, picked = weight.new_zeros(min(_LEADERS, len(groups.unique())), len(weight)), []
    for step in range(len(factor)):
        gain = (products.square().sum(dim=1) + TINY_32) * weight / remaining
        at = gain.argmax(dim=0, keepdim=True)
        scale = remaining[at].rsqrt()
        overlap = (columns.index_select(1, at).T @ columns).double()
        factor[step] = row = overlap.addmm(factor[:, at].T, factor, alpha=-1)[0] * scale
        products = products.addmm((row * scale)[:, None], products[at], alpha=-1)
        remaining = remaining.addcmul(row, row, value=-1).clamp_min(ROUNDING_32)
        weight = weight.masked_fill(groups == groups[at], 0)
        picked.append(at)
    return torch.cat(picked)
