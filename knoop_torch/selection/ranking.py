"""The order in which a model should be given the features.

The signals of the fit come first, each for what it adds to those before it. The rest go by their
marginal relation to y, as far as no correlated feature accounts for it. Among features without
evidence, those that the signals predict come first, since they add the least noise to a network.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.data.dataset import Dataset
from knoop_torch.knockoffs.basis import Basis
from knoop_torch.knockoffs.design import Design, whitened
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.models import scans
from knoop_torch.models.basis_functions import SMOOTH, VALUE
from knoop_torch.models.batched import Lines
from knoop_torch.models.model import Model
from knoop_torch.models.rows import Rows
from knoop_torch.models.tails import neg_log_p
from knoop_torch.models.terms import Columns, columns_in, line
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.precision import TINY_32
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.sharing import once
from knoop_torch.selection.elimination import as_numbers, chance, signals
from knoop_torch.selection.findings import Findings, conclude, led_by, ranked_by
from knoop_torch.selection.relatives import novelty, own_evidence
from knoop_torch.selection.testing import Tests
from knoop_torch.statistics.base import column_leads
from knoop_torch.statistics.forward import forward_evidence

# Evidence is -log p. Below log p plus `_BEYOND_CHANCE` it could be chance, and counts only with the
# weight `_CHANCE_SHARE`.
_BEYOND_CHANCE, _CHANCE_SHARE = 2.0, 0.2
# The weight of -log(novelty) in a merit, and the floor of the novelty. This bonus for redundant
# features outweighs chance, but no real evidence.
_FAMILIARITY, _LEAST_NOVELTY = 3.0, 0.01
# A merit is multiplied by 1 + this times the feature's marginal χ², as a share of the largest.
_CLOSENESS = 3.0


@stage("Ranking")
def by_lines(
    tests: Tests, rows: Rows, covariates: Sequence[int], model: Model | Lines, grouping: Grouping
) -> Findings:
    """Rank groups by their -log p, and the best few by forward selection given the covariates."""
    given, free = _given if rows.whitening else once(_given), grouping.free
    frame, columns = given(rows.columns, rows=rows, covariates=covariates)
    target = rows.seen(rows.family.y)
    target = target - target @ frame @ frame.T
    basis = Basis(None, grouping.of_columns)
    design = Design(columns.T[:, None], target.mT, rows.columns.n_rows, basis)
    # About the log odds of a line with that p-value, under the model's prior.
    odds = tests.merit + model.share.logit()[..., None] - model.slab.log1p()[..., None] / 2
    if free is not None:
        odds = odds.new_full((*odds.shape[:-1], basis.n_groups), -torch.inf).index_copy_(
            -1, free, odds
        )
    evidence = forward_evidence(odds[None], design, odds, column_leads(design))
    evidence = evidence if free is None else evidence.of_groups(free)
    assert evidence.merit is not None
    return conclude(replace(tests, merit=evidence.merit), evidence, grouping)


def _given(columns: Columns, *, rows: Rows, covariates: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Return a frame of the constant and the covariates, and the columns beyond it at norm one."""
    frame = torch.linalg.qr(rows.seen(columns.terms([(), *map(line, covariates)])).T).Q
    values = rows.seen(columns.values)
    values = values.addmm(values @ frame, frame.T, alpha=-1)
    return frame, values.div_(values.norm(dim=1, keepdim=True).clamp_min(TINY_32))


@stage("Ranking")
def ranked(found: Findings, model: Model, data: Dataset, tested: Tensor | None = None) -> Findings:
    """Rank by the model, unless it is a line. `tested` has the -log p of each column's group."""
    if model.bends:
        merit = merits(model, data.owners, len(data.schema.names), tested)
        clear = (merit >= 1).nonzero()[:, 0].tolist()
        return replace(ranked_by(found, merit), signals=frozenset(clear))
    return with_signals(found, [*reversed(signals(model, data.owners)[0])])


def with_signals(found: Findings, clear: list[int]) -> Findings:
    """Record the features that clearly add to a linear fit, given with the strongest first."""
    # A group's other members rank behind all signals, which is wrong where several add something.
    if len(found.groups[clear].unique()) < len(clear):
        found = led_by(found, clear)
    return replace(found, signals=frozenset(clear))


def merits(
    model: Model, owners: Sequence[int], n_features: int, tested: Tensor | None = None
) -> Tensor:
    """Return each feature's merit, given the feature of each column. Only signals reach 1."""
    clear, faint = signals(model, owners)
    gains = scans.coarse_gains(model.moments)[0][:, :SMOOTH].double()
    outputs = len(model.coefficients)
    place = torch.tensor(owners, device=gains.device)
    sizes, sums = place.bincount(minlength=n_features), LabelSums(place, n_features)

    def best_of(values: Tensor) -> Tensor:
        return gains.new_zeros(n_features).scatter_reduce_(0, place, values, "amax")

    def of_features(chi_squares: Tensor, jointly: Tensor) -> Tensor:
        """Take the best of a feature's columns, or all together."""
        together = sums(jointly)
        alone = neg_log_p(best_of(chi_squares), outputs) - sizes.clamp_min(1).log()
        return alone.maximum(neg_log_p(together, sizes.clamp_min(1) * outputs))

    steps = gains.new_tensor([faint.get(owner, 0) for owner in owners])
    rows = as_numbers(model.rows)
    white = whitened(rows.seen(rows.family.y).T, rows.columns.n_rows).T
    marginal, own, shared = own_evidence(rows, white)
    evidence = of_features(gains.amax(dim=1).maximum(steps), gains[:, VALUE])
    if tested is not None:
        evidence = evidence.maximum(best_of(tested))
    evidence += of_features(own, torch.zeros_like(own))
    beyond = softplus(evidence - math.log(len(set(owners))) - _BEYOND_CHANCE)
    leaders = [column for column in columns_in(model.best_terms) if owners[column] in clear]
    new = sums(novelty(rows.columns, leaders).minimum(1 - shared))
    merit = beyond.lerp(evidence, _CHANCE_SHARE) - _FAMILIARITY * new.clamp(_LEAST_NOVELTY, 1).log()
    excess = (best_of(marginal) - chance(model, owners)).clamp_min(0)
    merit *= 1 + _CLOSENESS * (excess / marginal.max().clamp_min(1))
    merit = merit / (1 + merit)
    at = place.new_tensor(list(clear))
    return merit.index_copy(0, at, merit.new_tensor([*accumulate(1 + s for s in clear.values())]))
