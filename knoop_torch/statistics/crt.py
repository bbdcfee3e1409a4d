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
from knoop_torch.models.basis_functions import BASES, COARSE, VALUE
from knoop_torch.models.model import Model
from knoop_torch.models.search import CLEAR_MARGIN, rows_needed
from knoop_torch.models.tails import neg_log_p
from knoop_torch.models.terms import Term, columns_in, curves, distinct, is_line, parts
from knoop_torch.models.totals import Totals
from knoop_torch.runtime.algebra import LabelSums, padded
from knoop_torch.runtime.factorisations import solve
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics.calibration import calibrated
from knoop_torch.statistics.controls import DoubleSelection
from knoop_torch.statistics.loco import Hypothesis, LeaveGroupOut, terms_for

# The groups outside the model that get the full test. The rest keep their marginal p-value.
EXAMINED = 192
# The weights of the coarse curves in a group's harmonic mean p-value, among themselves.
_CURVE_SHARES = (0.34, 0.12, 0.18, 0.12, 0.12, 0.12)


class ConditionalTest:
    """Tests groups of a model's columns, on its own rows or on the `totals` of many more."""

    def __init__(self, model: Model, totals: Totals | None = None) -> None:
        self.model, self._totals = model, totals
        moments = model.moments if totals is None or totals.moments is None else totals.moments
        bent, used = (len(columns_in(terms)) for terms in (curves(model.terms), model.chosen))
        self._log_shares = log_shares(bent, used)
        self.gains = scans.coarse_gains(moments)[0].double()
        self._marginal = neg_log_p(self.gains, len(model.coefficients))
        self._marginal += self._marginal.new_tensor(self._log_shares)
        self._priority = 2 * self._marginal.amax(dim=1) + model.largest_wald
        self._controlled = DoubleSelection(model, self._priority)
        # The hypotheses of the last call, with their controls.
        self.hypotheses: list[Hypothesis] = []

    @stage("Testing")
    def __call__(self, groups: Sequence[int], only: Collection[int] | None = None) -> Tensor:
        """Return -log p for each group, given each column's. `only` names those that matter.

        A group's p-value is the weighted harmonic mean of its terms' (Wilson 2019).
        """
        owners = self.model.rows.columns.index(groups)
        found = marginal_evidence(self._marginal, owners, max(groups) + 1)
        if only is None:
            only = {groups[column] for column in columns_in(self.model.terms)}
            only |= {*found.topk(min(EXAMINED, len(found))).indices.tolist()}
        self.hypotheses = self._hypotheses(groups, only)
        if self._totals is None:
            loco = self._controlled(self.hypotheses, groups)
        else:
            terms = terms_for(self.model, self.hypotheses)
            loco = LeaveGroupOut(self.model, self.hypotheses, terms, self._totals.only(terms))
        blocks = self._totals.blocks if self._totals else [self.model.rows]
        z = calibrated(self.model, loco, blocks)
        z = z / _overdispersion(self.model, loco).sqrt()
        each = neg_log_p(z.square().sum(dim=1), z.shape[1])
        if z.shape[1] > 1:
            # A term may matter a little to all outputs, or much to one.
            single = neg_log_p(z.square().amax(dim=1), 1) - math.log(z.shape[1])
            each = each.logaddexp(single) - math.log(2)
        owners = owners.new_tensor([hypothesis.group for hypothesis, _ in loco.pairs])
        full = _with_joint_tests(log_sum(each + loco.log_shares, owners, len(found)), loco, z)
        count = len(columns_in(self.model.chosen[self.model.given :]))
        cells = loco.regression.n_rows * z.shape[1]
        found = full.where(full > -torch.inf, found).clamp_min(0)
        return found / crowding(count, self.model.rows.columns.width, cells)

    def controls(self, groups: Sequence[int]) -> dict[int, list[Term]]:
        """Return the controls for one column of each group that has any, as a sample shows them."""
        used = self._priority.topk(min(4 * EXAMINED, len(groups))).indices.tolist()
        hypotheses = self._hypotheses(groups, {groups[column] for column in used})
        self._controlled(hypotheses, groups, sample=True)
        return {next(iter(h.tested))[0][0]: h.controls for h in hypotheses if h.controls}

    def _hypotheses(self, groups: Sequence[int], only: Collection[int]) -> list[Hypothesis]:
        """Test a group's lines, any curve that looks better, and its terms in the model.

        The rest of a product is a control, or a nearly constant factor would get its credit.
        """
        model, sizes = self.model, defaultdict[int, int](int)
        tested: dict[int, dict[Term, float]] = {group: {} for group in sorted(only)}
        best = self._marginal.argmax(dim=1).tolist()
        for column, group in enumerate(groups):
            if group in tested:
                sizes[group] += 1
                for basis in (VALUE, best[column]):
                    term: Term = ((column, basis),)
                    if self._totals is None or term in self._totals.place:
                        tested[group][term] = self._log_shares[basis]
        controls: dict[int, list[Term]] = {group: [] for group in tested}
        for column, found in self._totals.controls.items() if self._totals else ():
            if (group := groups[column]) in tested:
                controls[group] += [t for t in found if all(groups[c] != group for c, _ in t)]
        supports = _supports(model, groups)
        for term in curves(model.terms):
            for column, basis in term:
                if (group := groups[column]) in tested:
                    searched = self._log_share(term, column, group, supports)
                    coarse = len(term) == 1 and basis < COARSE
                    tested[group][term] = self._log_shares[basis] if coarse else searched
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
        """Return the log weight of a term that the search found, as one among many.

        Each other factor is one of the columns that clearly matter without this group, or of all.
        """
        total, width = 0.0, self.model.rows.columns.width
        for other, basis in term:
            clear = any(group not in owners for owners in supports.get(other, ()))
            total += 1.2 + 0.7 * BASES[basis].cost
            total += math.log(len(supports) if clear else width) * (other != column)
        return -total


def log_shares(bent: int, used: int) -> list[float]:
    """Return the log weights of a column's coarse basis functions in its p-value.

    The more of the columns that a model has `used` are `bent`, the more goes to the curves.
    """
    share = min(0.7, max(0.15, (bent + 1) / (used + 2)))
    return [math.log(s) for s in (1 - share, *(share * s for s in _CURVE_SHARES))]


def marginal_evidence(marginal: Tensor, owners: Tensor, count: int) -> Tensor:
    """Return each group's -log p from `(columns, COARSE)` ones that include their log weights."""
    return log_sum(marginal.logsumexp(dim=-1), owners, count) - owners.bincount().to(marginal).log()


def _overdispersion(model: Model, loco: LeaveGroupOut) -> Tensor:
    """Return the factor by which an underfitted, rough y inflates each score's variance.

    Roughness goes from 0 to 1 as the model's bent columns go from one curve each to two. The factor
    grows with the square of the share of a term that the others explain. Products are exempt, since
    their weights are small already.
    """
    found = curves(model.terms)
    roughness = min(1, max(0, len(found) / max(1, len(columns_in(found))) - 1))
    most = 2 * roughness / len(model.coefficients) ** 0.5
    at_risk = loco.z.new_tensor([[len(term) == 1] for _, term in loco.pairs])
    return 1 + most * at_risk * (1 - loco.information).clamp_min(0).square()


def crowding(count: int, width: int, n_rows: int) -> float:
    """Return the divisor of -log p that keeps the test valid with too few rows.

    With fewer than the `rows_needed`, wrong columns can fit y, and the residual hides the noise.
    The cube is the least whole power that held the FDR in simulations of that.
    """
    return max(1, rows_needed(count, width) / n_rows) ** 3


def _supports(model: Model, groups: Sequence[int]) -> dict[int, list[set[int]]]:
    """Return the columns of clearly significant terms, with the groups in each such term."""
    found, chance = defaultdict(list), 2 * math.log(model.rows.columns.width)
    for term, gain in zip(model.terms, model.gain.tolist(), strict=True):
        if gain > len(model.coefficients) + chance * len(term) + CLEAR_MARGIN:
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
    """Mix in the joint χ² of each group's `(groups, lines, outputs)` z, at a third of the weight.

    With R their correlation, it is zᵀ R (R + εI)⁻² z. The ridge drops the directions in which a
    full set of levels, or duplicates, have no variance.
    """
    ridged = correlation + 0.02 * torch.diag_embed(torch.ones_like(z[..., 0]))
    solved, kept = solve(ridged, torch.cat([z, correlation], 2)).tensor_split([z.shape[2]], dim=2)
    value = (solved * (correlation @ solved)).sum(dim=(1, 2)).clamp_min(0)
    joint = neg_log_p(value, kept.square().sum(dim=(1, 2)).clamp_min(1) * z.shape[2])
    return (found + math.log(2)).logaddexp(joint) - math.log(3)


def _with_joint_tests(found: Tensor, loco: LeaveGroupOut, z: Tensor) -> Tensor:
    """Add the joint test of every group of several columns."""
    members: dict[int, list[int]] = defaultdict(list)
    for pair, (hypothesis, term) in enumerate(loco.pairs):
        if is_line(term):
            members[hypothesis.group].append(pair)
    members = {group: pairs for group, pairs in members.items() if len(pairs) > 1}
    places = torch.tensor([loco.place[term] for _, term in loco.pairs], device=z.device)
    for numbers, at in padded([*members.values()], z.device):
        scale = loco.information[at, 0].rsqrt() * (at >= 0)
        correlation = loco.covariance[at[..., None], places[at][:, None]]
        correlation = correlation * scale[..., None] * scale[:, None]
        groups = places.new_tensor([*members])[numbers]
        joint = with_joint_test(found[groups], correlation, z[at] * (at >= 0)[..., None])
        found = found.index_copy(0, groups, joint)
    return found
