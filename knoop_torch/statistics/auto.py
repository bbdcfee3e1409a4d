"""The default as a statistic of drawn knockoffs, for a known covariance or the user's sampler."""

from dataclasses import dataclass, replace

import torch
from torch.nn.functional import softplus

from knoop_torch.knockoffs.design import Design
from knoop_torch.models.search import fit_model
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.algebra import LabelSums, scrambled
from knoop_torch.statistics.base import Evidence, Statistic
from knoop_torch.statistics.crt import ConditionalTest
from knoop_torch.statistics.reweighted import Reweighted

# Bytes for each cell of the design: its reordered copy, and the model's values and ranks.
_CELL_BYTES = 20


@dataclass(frozen=True)
class Auto(Statistic):
    """The default model, fitted on all copies alike. A copy's strength is its test's -log p.

    The copies enter in an order that follows from their values, so the knockoff filter stays exact.
    Where the model is a line, the reweighted statistic takes over: it knows that at most one copy
    of a group matters, and so has more power.
    """

    name = "auto"
    needs_rows = True

    def evidence(self, design: Design, seed: int, calibrated: bool) -> Evidence:
        pooled, groups = design.basis.columns(design.columns), design.basis.column_groups
        copies, count = pooled.shape[1], design.basis.n_groups
        key = scrambled(len(pooled), pooled)
        keys = torch.stack([key @ copy.contiguous() for copy in pooled.unbind(1)])
        order = LabelSums(groups, count)(keys).argsort(dim=0)
        pooled = pooled.gather(1, order[:, groups].expand_as(pooled)).flatten(1)
        model = fit_model(Columns(pooled.mul_(design.n_rows**0.5).float().T), design.target.float())
        if not model.bends:
            return replace(Reweighted().evidence(design, seed, calibrated), route="linear")
        seats = groups + count * torch.arange(copies, device=groups.device)[:, None]
        found = softplus(ConditionalTest(model)(seats.flatten().tolist())).view(copies, count)
        return Evidence(torch.empty_like(found).scatter_(0, order, found), route="nonlinear")

    def extra_bytes(self, rows: int, columns: float) -> float:
        return _CELL_BYTES * rows * columns + Reweighted().extra_bytes(rows, columns)
