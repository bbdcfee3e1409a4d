"""The default's test: a distilled conditional randomisation test of each group, in closed form.

Each term of a group is scored against the residual of the model without that group. A copy of the
term, drawn given the other columns, would get a score of known law, so no copy needs to be drawn.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from knoop_torch.models import scans
from knoop_torch.models.model import Model
from knoop_torch.models.search import BEYOND_DOUBT, rows_needed
from knoop_torch.models.shapes import COARSE, SHAPES, VALUE
from knoop_torch.models.tails import neg_log_p
from knoop_torch.models.terms import Term, columns_in, curves, distinct, is_line, parts
from knoop_torch.models.totals import Totals
from knoop_torch.runtime.algebra import LabelSums, padded
from knoop_torch.runtime.factorisations import solve
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics.calibration import calibrated
from knoop_torch.statistics.controls import DoubleSelection
from knoop_torch.statistics.deletion import Deletion, Hypothesis, terms_for

# Beside the model's own groups, this many get the full test. The rest have no chance of selection.
EXAMINED = 192
# How the coarse curves divide their share of a group's level.
_CURVE_SHARES = (0.34, 0.12, 0.18, 0.12, 0.12, 0.12)


class ConditionalTest:
    """Tests groups of a model's columns, on its own rows or on the `totals` of many more."""

    def __init__(self, model: Model, totals: Totals | None = None) -> None:
        self.model, self._totals = model, totals
        moments = model.moments if totals is None or totals.moments is None else totals.moments
        bent, used = (len(columns_in(terms)) for terms in (curves(model.terms), model.chosen))
        self._log_shares = log_shares(bent, used)
        self.gains = scans.coarse_gains(moments)[0].double()
        self._glance = neg_log_p(self.gains, len(model.coefficients))
        self._glance += self._glance.new_tensor(self._log_shares)
        self._promise = 2 * self._glance.amax(dim=1) + model.worth
        self._controlled = DoubleSelection(model, self._promise)
        # The hypotheses of the last call, with their controls.
        self.hypotheses: list[Hypothesis] = []

    @stage("Testing")
    def __call__(self, groups: Sequence[int], only: Collection[int] | None = None) -> Tensor:
        """Return -log p for each group, given each column's. `only` names those that matter.

        A group's p-value is the weighted harmonic mean of its terms' (Wilson 2019).
        """
        owners = self.model.rows.columns.index(groups)
        found = at_a_glance(self._glance, owners, max(groups) + 1)
        if only is None:
            only = {groups[column] for column in columns_in(self.model.terms)}
            only |= {*found.topk(min(EXAMINED, len(found))).indices.tolist()}
        self.hypotheses = self._hypotheses(groups, only)
        if self._totals is None:
            deletion = self._controlled(self.hypotheses, groups)
        else:
            terms = terms_for(self.model, self.hypotheses)
            deletion = Deletion(self.model, self.hypotheses, terms, self._totals.only(terms))
        blocks = self._totals.blocks if self._totals else [self.model.rows]
        z = calibrated(self.model, deletion, blocks)
        z = z / _overdispersion(self.model, deletion).sqrt()
        each = neg_log_p(z.square().sum(dim=1), z.shape[1])
        if z.shape[1] > 1:
            # A term may matter a little to all outputs, or much to one.
            single = neg_log_p(z.square().amax(dim=1), 1) - math.log(z.shape[1])
            each = each.logaddexp(single) - math.log(2)
        owners = owners.new_tensor([hypothesis.group for hypothesis, _ in deletion.pairs])
        full = _with_joint_tests(
            log_sum(each + deletion.log_shares, owners, len(found)), deletion, z
        )
        count = len(columns_in(self.model.chosen[self.model.given :]))
        cells = deletion.regression.n_rows * z.shape[1]
        found = full.where(full > -torch.inf, found).clamp_min(0)
        return found / crowding(count, self.model.rows.columns.width, cells)

    def controls(self, groups: Sequence[int]) -> dict[int, list[Term]]:
        """Return the controls for one column of each group that has any, as a sample shows them."""
        used = self._promise.topk(min(4 * EXAMINED, len(groups))).indices.tolist()
        hypotheses = self._hypotheses(groups, {groups[column] for column in used})
        self._controlled(hypotheses, groups, sample=True)
        return {next(iter(h.tested))[0][0]: h.controls for h in hypotheses if h.controls}

    def _hypotheses(self, groups: Sequence[int], only: Collection[int]) -> list[Hypothesis]:
        """Test a group's lines, any curve that looks better, and its terms in the model.

        The rest of a product is a control, or a nearly constant factor would get its credit.
        """
        model, sizes = self.model, defaultdict[int, int](int)
        tested: dict[int, dict[Term, float]] = {group: {} for group in sorted(only)}
        best = self._glance.argmax(dim=1).tolist()
        for column, group in enumerate(groups):
            if group in tested:
                sizes[group] += 1
                for shape in (VALUE, best[column]):
                    term: Term = ((column, shape),)
                    if self._totals is None or term in self._totals.place:
                        tested[group][term] = self._log_shares[shape]
        controls: dict[int, list[Term]] = {group: [] for group in tested}
        for column, found in self._totals.controls.items() if self._totals else ():
            if (group := groups[column]) in tested:
                controls[group] += [t for t in found if all(groups[c] != group for c, _ in t)]
        supports = _supports(model, groups)
        for term in curves(model.terms):
            for column, shape in term:
                if (group := groups[column]) in tested:
                    searched = self._log_share(term, column, group, supports)
                    coarse = len(term) == 1 and shape < COARSE
                    tested[group][term] = self._log_shares[shape] if coarse else searched
                    rests = (p for p in parts([term]) if all(groups[c] != group for c, _ in p))
                    controls[group] += [
                        p for p in rests if not self._totals or p in self._totals.place
                    ]
        return [
            Hypothesis(
                g, {t: s - math.log(sizes[g]) for t, s in found.items()}, distinct(controls[g])
            )
            for g, found in tested.items()
        ]

    def _log_share(
        self, term: Term, column: int, group: int, supports: dict[int, list[set[int]]]
    ) -> float:
        """Return the share of the level for a term that the search has found, as one among many.

        Each other factor is one of the columns that clearly matter without this group, or of all.
        """
        total, width = 0.0, self.model.rows.columns.width
        for other, shape in term:
            clear = any(group not in owners for owners in supports.get(other, ()))
            total += 1.2 + 0.7 * SHAPES[shape].cost
            total += math.log(len(supports) if clear else width) * (other != column)
        return -total


def log_shares(bent: int, used: int) -> list[float]:
    """Divide a column's level among its coarse shapes.

    The more of the columns that a model has `used` are `bent`, the more goes to the curves.
    """
    share = min(0.7, max(0.15, (bent + 1) / (used + 2)))
    return [math.log(s) for s in (1 - share, *(share * s for s in _CURVE_SHARES))]


def at_a_glance(glance: Tensor, owners: Tensor, count: int) -> Tensor:
    """Return each group's -log p from its `(columns, COARSE)` shapes', with their log shares."""
    return log_sum(glance.logsumexp(dim=-1), owners, count) - owners.bincount().to(glance).log()


def _overdispersion(model: Model, deletion: Deletion) -> Tensor:
    """Return the factor by which what the model misses of a rough y raises each score's variance.

    y counts as rough once its columns need two curves each. A term is at risk as far as the
    other terms explain it, so one that is independent of them pays nothing. Nor does a product,
    whose share of the level is small already. The factor leaves as much room in the χ² of several
    outputs as in that of one.
    """
    found = curves(model.terms)
    roughness = min(1, max(0, len(found) / max(1, len(columns_in(found))) - 1))
    most = 2 * roughness / len(model.coefficients) ** 0.5
    at_risk = deletion.z.new_tensor([[len(term) == 1] for _, term in deletion.pairs])
    return 1 + most * at_risk * (1 - deletion.information).clamp_min(0).square()


def crowding(count: int, width: int, n_rows: int) -> float:
    """Return what -log p is divided by, as by a variance, where the rows are too few.

    With fewer than the `rows_needed`, wrong columns can fit y, and the residual hides the noise.
    The cube is the least whole power that held the FDR in simulations of that.
    """
    return max(1, rows_needed(count, width) / n_rows) ** 3


def _supports(model: Model, groups: Sequence[int]) -> dict[int, list[set[int]]]:
    """Return the columns in terms beyond doubt, and for each of those terms its groups."""
    found, chance = defaultdict(list), 2 * math.log(model.rows.columns.width)
    for term, gain in zip(model.terms, model.gain.tolist(), strict=True):
        if gain > len(model.coefficients) + chance * len(term) + BEYOND_DOUBT:
            for column, _ in term:
                found[column].append({groups[other] for other, _ in term})
    return dict(found)


def log_sum(values: Tensor, owners: Tensor, count: int) -> Tensor:
    """Return log Σ exp of each owner's values, along the last dimension."""
    peak = values.new_full((*values.shape[:-1], count), -torch.inf)
    peak.scatter_reduce_(-1, owners.expand_as(values), values, "amax")
    shifted = values - peak[..., owners].nan_to_num(neginf=0)
    return LabelSums(owners, count)(shifted.exp()).log() + peak


def with_joint_test(found: Tensor, correlation: Tensor, z: Tensor) -> Tensor:
    """Give a third of each group's level to the χ² of its `(groups, lines, outputs)` z together.

    With R their correlation, it is zᵀ R (R + εI)⁻² z. The ridge drops the directions in which a
    full set of levels, or duplicates, have no variance.
    """
    ridged = correlation + 0.02 * torch.diag_embed(torch.ones_like(z[..., 0]))
    solved, kept = solve(ridged, torch.cat([z, correlation], 2)).tensor_split([z.shape[2]], dim=2)
    value = (solved * (correlation @ solved)).sum(dim=(1, 2)).clamp_min(0)
    joint = neg_log_p(value, kept.square().sum(dim=(1, 2)).clamp_min(1) * z.shape[2])
    return (found + math.log(2)).logaddexp(joint) - math.log(3)


def _with_joint_tests(found: Tensor, deletion: Deletion, z: Tensor) -> Tensor:
    """Add the joint test of every group of several columns."""
    members: dict[int, list[int]] = defaultdict(list)
    for pair, (hypothesis, term) in enumerate(deletion.pairs):
        if is_line(term):
            members[hypothesis.group].append(pair)
    members = {group: pairs for group, pairs in members.items() if len(pairs) > 1}
    places = torch.tensor([deletion.place[term] for _, term in deletion.pairs], device=z.device)
    for numbers, at in padded([*members.values()], z.device):
        scale = deletion.information[at, 0].rsqrt() * (at >= 0)
        correlation = deletion.covariance[at[..., None], places[at][:, None]]
        correlation = correlation * scale[..., None] * scale[:, None]
        groups = places.new_tensor([*members])[numbers]
        joint = with_joint_test(found[groups], correlation, z[at] * (at >= 0)[..., None])
        found = found.index_copy(0, groups, joint)
    return found
