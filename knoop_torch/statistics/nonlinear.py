"""The evidence of the learner: what each copy of a group adds to a model without that group."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import dropwhile

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import numbered
from knoop_torch.learner.importance import losses
from knoop_torch.learner.omission import Omission
from knoop_torch.learner.rivals import rival_sets
from knoop_torch.learner.scores import chi_square_surprise, surprise
from knoop_torch.learner.search import focus_of, learn
from knoop_torch.learner.shapes import COARSE, LOG_PRIOR, first_shapes
from knoop_torch.learner.terms import Columns, columns_in
from knoop_torch.runtime.precision import precise
from knoop_torch.runtime.progress import track
from knoop_torch.statistics.base import Evidence, column_leads, explained_shares

_CELLS_AT_ONCE = 2**20
# Outside the model, a group of several columns gets a close look if their p-value is below this.
_WORTH_A_LOOK, _MOST_LOOKS = 0.01, 32
# A group is ranked as a signal if the model loses this many times the χ² that the best of as many
# useless groups would bring, and as redundant if the signals explain this share of it.
_SIGNAL, _REDUNDANT = 2.0, 0.5


class Study:
    """A model of the target, refitted without each of its groups in turn.

    `groups` has a group for each of the `columns`, which are the originals or all copies alike.
    """

    def __init__(
        self, columns: Columns, target: Tensor, groups: Tensor, hints: Sequence[int] = ()
    ) -> None:
        self.fit, self.groups = learn(columns, target, hints), groups.tolist()
        examined = {self.groups[column] for column in columns_in(self.fit.terms)}
        self._focus, self.n_groups = focus_of(self.fit), max(self.groups) + 1
        self.omissions = {
            group: self._omission(group)
            for group in track(sorted(examined | self._diffuse(groups)), "Confirming")
        }

    @cached_property
    def _surprises(self) -> dict[int, float]:
        return {group: omission.surprise() for group, omission in self.omissions.items()}

    def p_values(self) -> Tensor:
        """Return each group's p-value, for a study of the originals. Most are 1: not examined."""
        found = [self._surprises.get(group, 0) for group in range(self.n_groups)]
        return precise(self.fit.values.new_tensor(found)).clamp_min(0).neg().exp()

    def join_rivals(self) -> None:
        """Make one group of those that stand in for each other, and number the groups anew."""
        sets = rival_sets(self.fit, self._focus, self.groups, self._surprises)
        heads = {group: min(rivals) for rivals in sets for group in rivals}
        before, self.groups = self.groups, numbered(heads.get(g, g) for g in self.groups)
        new, self.n_groups = dict(zip(before, self.groups, strict=True)), max(self.groups) + 1
        kept = [group for group in self.omissions if group not in heads]
        self.omissions = {new[group]: self.omissions[group] for group in kept}
        self._surprises = {new[group]: self._surprises[group] for group in kept}
        for group in (new[min(rivals)] for rivals in sets):
            self.omissions[group] = self._omission(group)
            self._surprises[group] = self.omissions[group].surprise()

    def _omission(self, group: int) -> Omission:
        members = [column for column, owner in enumerate(self.groups) if owner == group]
        return Omission(self.fit, self._focus, members)

    def evidence(self, design: Design) -> Evidence:
        """Weigh every copy in a design with the study's rows. The strength is about -log p."""
        groups, scale = design.basis.column_groups, design.n_rows**0.5
        examined = [(groups == group).nonzero()[:, 0] for group in self.omissions]
        strengths, kept = [], []
        for copy in design.columns.unbind(1):
            values = design.basis.columns(copy).T * scale
            strengths.append(self._glance(values, groups))
            kept.append([values[members] for members in examined])
        strength = torch.stack(strengths)
        for at, (group, omission) in enumerate(track(self.omissions.items(), "Testing")):
            strength[:, group] = omission.surprises(torch.stack([copy[at] for copy in kept]))
        return self._ranked(softplus(strength), design)

    def _glance(self, values: Tensor, groups: Tensor) -> Tensor:
        """Test the coarse shapes against the whole model. The normal curve stands in for ranks."""
        found = []
        for block in values.split(max(1, _CELLS_AT_ONCE // values.shape[1])):
            shapes = first_shapes(block, torch.special.ndtr(block), COARSE).flatten(0, 1)
            each = surprise(self.fit, shapes, given_terms=False).view(-1, COARSE)
            found.append((each + each.new_tensor(LOG_PRIOR[:COARSE])).amax(dim=1))
        best, groups = torch.cat(found), groups.to(found[0].device)
        floor = best.new_full((self.n_groups,), -torch.inf)
        return floor.scatter_reduce_(0, groups, best, "amax") - groups.bincount().to(best).log()

    def _diffuse(self, groups: Tensor) -> set[int]:
        """Find groups whose effect is spread over too many columns for any to enter the model."""
        fit = self.fit
        information = fit.weights @ fit.columns.values.square().T
        gains = precise(((fit.residual @ fit.columns.values.T).square() / information).sum(dim=0))
        sizes = groups.to(gains.device).bincount()
        totals = _sums(gains, groups.to(gains.device), sizes)
        found = chi_square_surprise(totals, sizes * fit.outputs) * (sizes > 1)
        top = found.topk(min(_MOST_LOOKS, len(found)))
        return set(top.indices[top.values > -math.log(_WORTH_A_LOOK)].tolist())

    def _ranked(self, strength: Tensor, design: Design) -> Evidence:
        """Rank the model's signals, then what they explain, then the rest by its own evidence."""
        steps = losses(self.fit, self.groups)
        bar = _SIGNAL * (self.fit.outputs + 2 * math.log(self.n_groups))
        signals = list(dropwhile(lambda group: steps[group] < bar, steps))
        merit, signal = strength[0] / (1 + strength[0]), torch.zeros_like(strength[0]).bool()
        if signals:
            at = torch.tensor(signals, device=merit.device)
            weights = merit.new_zeros(len(merit)).index_fill_(0, at, 1)
            explained = explained_shares(design, weights[design.basis.groups.to(merit.device)])
            signal = (explained > _REDUNDANT).index_fill_(0, at, True)
            merit = merit + (1 + explained) * signal
            merit[at] = 3 + merit.new_tensor([1 + steps[group] for group in signals]).cumsum(0)
        lead, width = column_leads(design), len(design.basis.column_groups)
        worth = [0.0] * width
        for term, value in zip(self.fit.terms, self.fit.worth().tolist(), strict=True):
            for column, _ in term:
                worth[column % width] += value
        lead = lead / lead.max().clamp_min(1e-300) + lead.new_tensor(worth).log1p()
        return Evidence(strength, merit=merit, signal=signal, lead=lead, route="nonlinear")


def _sums(values: Tensor, groups: Tensor, sizes: Tensor) -> Tensor:
    """Add up within groups, in an order that is the same on every run."""
    ends = values[groups.argsort(stable=True)].cumsum(0)[sizes.cumsum(0) - 1]
    return ends.diff(prepend=ends.new_zeros(1)).clamp_min(0)
