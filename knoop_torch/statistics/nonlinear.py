"""The evidence of the learner: what each copy of a group adds to a model without that group."""

import math
from collections.abc import Collection

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import numbered
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.omission import Omission, Omissions
from knoop_torch.learner.rivals import rival_sets
from knoop_torch.learner.scores import chi_square_surprise, surprise
from knoop_torch.learner.shapes import COARSE, LOG_PRIOR, first_shapes
from knoop_torch.learner.terms import columns_in
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.precision import precise
from knoop_torch.runtime.progress import stage, track
from knoop_torch.statistics.base import Evidence

# Work goes in blocks of so many cells, which bounds the temporaries on a large table.
_CELLS_AT_ONCE = 2**20
# Outside the model, a group of several columns gets a close look if their p-value is below this.
_WORTH_A_LOOK, _MOST_LOOKS = 0.01, 32


class Study:
    """A model of the target, refitted without each of its groups in turn.

    `groups` has a group for each of the fit's columns, which are the originals or all copies alike.
    Covariates are never left out.
    """

    def __init__(self, fit: Fit, groups: Tensor) -> None:
        self.fit, self.groups = fit, groups.tolist()
        examined = {self.groups[column] for column in columns_in(self.fit.terms)}
        self._search = Omissions(fit)
        self.n_groups = max(self.groups) + 1
        examined = (examined | self._diffuse(groups)) - self._covariates()
        self.omissions = {g: self._omission(g) for g in track(sorted(examined), "Confirming")}

    def _covariates(self) -> set[int]:
        return {self.groups[column] for column in self.fit.columns.covariates}

    def _surprises(self) -> dict[int, float]:
        return {group: omission.surprise for group, omission in self.omissions.items()}

    def p_values(self) -> Tensor:
        """Return each group's p-value, for a study of the originals. Most are 1: not examined."""
        surprises = self._surprises()
        found = [surprises.get(group, 0) for group in range(self.n_groups)]
        return precise(self.fit.values.new_tensor(found)).clamp_min(0).neg().exp()

    @stage("Joining rivals")
    def join_rivals(self) -> None:
        """Make one group of those that stand in for each other, and number the groups anew."""
        surprises = self._surprises() | dict.fromkeys(self._covariates(), math.inf)
        sets = rival_sets(self._search, self.groups, surprises)
        heads = {group: min(rivals) for rivals in sets for group in rivals}
        before, self.groups = self.groups, numbered(heads.get(g, g) for g in self.groups)
        new, self.n_groups = dict(zip(before, self.groups, strict=True)), max(self.groups) + 1
        kept = [group for group in self.omissions if group not in heads]
        self.omissions = {new[group]: self.omissions[group] for group in kept}
        for group in (new[min(rivals)] for rivals in sets):
            self.omissions[group] = self._omission(group)

    def _omission(self, group: int) -> Omission:
        return self._search.without([at for at, owner in enumerate(self.groups) if owner == group])

    def evidence(
        self, design: Design, clear: Collection[int] = (), hopeless: Collection[int] = ()
    ) -> Evidence:
        """Weigh every copy in a design with the study's rows. The strength is about -log p.

        In a study of the originals, the knockoffs of `clear` groups get just a glance, and so do
        all copies of `hopeless` ones.
        """
        groups, scale = design.basis.column_groups, design.n_rows**0.5
        decided = {*clear, *hopeless}
        close = [group for group in self.omissions if group not in decided]
        examined = [(groups == group).nonzero()[:, 0] for group in close]
        strengths, kept = [], []
        for copy in track(design.columns.unbind(1), "Weighing the copies"):
            values = design.basis.columns(copy).T * scale
            strengths.append(self._glance(values, groups))
            kept.append([values[members] for members in examined])
        strength = torch.stack(strengths)
        for at, group in enumerate(track(close, "Testing")):
            copies, omission = torch.stack([copy[at] for copy in kept]), self.omissions[group]
            if self.fit.columns.width > len(groups):
                strength[:, group] = omission.surprises(copies)
            else:
                strength[0, group] = omission.surprise
                strength[1:, group] = omission.surprises(copies[1:])
        for group in clear:
            strength[0, group] = self.omissions[group].surprise
        return Evidence(softplus(strength), route="nonlinear")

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
        values = fit.columns.seen(fit.columns.values)
        information = fit.weights @ values.square().T
        gains = precise(((fit.residual @ values.T).square() / information).sum(dim=0))
        sizes = groups.to(gains.device).bincount()
        totals = LabelSums(groups, len(sizes))(gains)
        found = chi_square_surprise(totals, sizes * fit.outputs) * (sizes > 1)
        top = found.topk(min(_MOST_LOOKS, len(found)))
        return set(top.indices[top.values > -math.log(_WORTH_A_LOOK)].tolist())
