"""A data set as the learner fits it, with all that was declared of its rows and its target."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.survival import RiskSets
from knoop_torch.data.whitening import Whitening
from knoop_torch.learner.adequacy import inflation, is_adequate, misses_a_term
from knoop_torch.learner.dependence import fit_whitening
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.line import Line
from knoop_torch.learner.outcome import MOST_OUTPUTS, Outcome
from knoop_torch.learner.scores import surprise
from knoop_torch.learner.search import ROUNDS, learn, learn_line, learn_outcome, straight_fit
from knoop_torch.learner.shapes import VALUE
from knoop_torch.learner.terms import Columns
from knoop_torch.learner.working import censored_target, filled_target
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.progress import stage

# The fit and its noise's dependence are estimated in turn, from the target's own dependence on.
_TURNS = 3
# A search this short is enough to show how the noise depends from row to row.
_TRIAL_ROUNDS = 4
# The chance that a column is added in vain. It is chosen by y, which its knockoffs are not.
_LEVEL = 0.02
# Each added column costs a refit, so their number is bounded.
_MOST_ADDED = 32
# Several weak curves each fail the strict check of the line, but one of them passes this level.
_HINT = 0.5
# With less of its variance between or within clusters, a column's means are nothing, or itself.
_LEAST_VARIANCE = 1e-4


class Problem:
    """The `data`, with numbers for a target and any cluster means that add something.

    `line` is its sparse linear fit, under the `whitening` that its residual calls for.
    """

    @stage("Fitting a line")
    def __init__(self, data: Dataset) -> None:
        self._given, self._columns = data, Columns(data.columns, data.covariates)
        self.data = replace(data, target=self._numbers())
        self.line = self._settled(self._whitening(self.data.target.T, None))
        if self._add_means():
            self.line = self._settled(self.whitening)

    @property
    def whitening(self) -> Whitening | None:
        """The map under which the line's noise is white."""
        return self.line.fit.columns.whitening

    @property
    def adequate(self) -> bool:
        """Whether a linear statistic will do."""
        if self._hazard is None:
            return self.line.adequate
        return is_adequate(self._hazard, classes=True) and inflation(self.line.fit) == 1

    @property
    def may_be_curved(self) -> bool:
        """Whether there is a hint of a curve, too faint to give up the linear statistic for."""
        return misses_a_term(self._hazard or self.line.fit, _HINT)

    def on(self, data: Dataset) -> "Problem":
        """Return the problem on fewer columns, to `learn` from."""
        other = copy.copy(self)
        other.data, other._columns = data, Columns(data.columns, data.covariates)
        return other

    def learn(self) -> Fit:
        """Fit the nonlinear model. Its residual may show other dependence than the line's."""
        whitening, factor = self.whitening, self.line.fit.columns.inflation
        if self.data.facts.dependent:
            trial = self._learn(whitening, factor, _TRIAL_ROUNDS)
            whitening = self._whitening(*trial.left_over())
            factor = inflation(self._refit(trial, whitening))
        return self._learn(whitening, factor, ROUNDS)

    def telling(self, candidates: Tensor) -> list[int]:
        """Return those of `(rows, count)` standardised columns that clearly add to the line."""
        old = self.line.fit
        columns = Columns(torch.cat([self.data.columns, candidates], dim=1))
        columns = columns.under(self.whitening, self.data.facts).inflated(old.columns.inflation)
        fit = Fit(columns, old.outcome, old.terms)
        found: list[int] = []
        while len(found) < _MOST_ADDED:
            best, at = surprise(fit, candidates.T).max(dim=0)
            if not best > math.log(candidates.shape[1] / _LEVEL) or int(at) in found:
                break
            found.append(int(at))
            fit = fit.on([*fit.terms, ((old.columns.width + found[-1], VALUE),)])
        return found

    def _refit(self, fit: Fit, whitening: Whitening | None) -> Fit:
        """Fit the same terms, to the same version of the target, under another whitening."""
        columns = self._columns.under(whitening, self.data.facts)
        if fit.outcome.logistic and whitening:
            return Fit(columns, Outcome.numbers(self.data.target, columns), fit.terms)
        if not fit.outcome.linear or fit.outcome.observed is not None:
            return fit
        raw = fit.outcome.values if fit.outcome.raw is None else fit.outcome.raw
        return Fit(columns, Outcome(columns.seen(raw)), fit.terms)

    def _learn(self, whitening: Whitening | None, factor: float, rounds: int) -> Fit:
        facts, observed = self.data.facts, self._given.observed
        mixes = bool(whitening and whitening.mixes)
        if self._hazard is not None:
            columns = self._columns.under(None, facts, unwhitened=mixes).inflated(factor)
            return learn_outcome(columns, self._hazard.outcome, rounds)
        columns = self._columns.under(whitening, facts).inflated(factor)
        if observed is None:
            return learn(columns, self.data.target, rounds=rounds)
        if mixes or observed.shape[1] > MOST_OUTPUTS:
            # Not their normal scores: any curve of these numbers depends on which rows are seen.
            return learn_outcome(columns, Outcome.numbers(self.data.target, columns), rounds)
        return learn_outcome(
            columns, Outcome.partial(self._given.target, observed, columns), rounds
        )

    @cached_property
    def _hazard(self) -> Fit | None:
        if (both := self._given.event_and_time) is None:
            return None
        sets = RiskSets(both[:, 0], both[:, 1], self._given.facts.weights)
        return straight_fit(self._columns, Outcome.hazard(sets, self._given.columns.device))

    def _numbers(self) -> Tensor:
        data = self._given
        if self._hazard is not None:
            return censored_target(self._hazard)
        if data.observed is None:
            return data.target
        return filled_target(
            learn_line(self._columns, data.target).values, data.target, data.observed
        )

    def _whitening(self, residual: Tensor, leverage: Tensor | None) -> Whitening | None:
        return fit_whitening(self.data.facts, residual, leverage) if self.data.facts else None

    def _settled(self, whitening: Whitening | None) -> Line:
        facts, target = self.data.facts, self.data.target
        columns = self._columns.under(whitening, facts)
        if not facts.dependent:
            return Line(columns, target)
        fit = Fit(columns, Outcome.numbers(target, columns), columns.base)
        for turn in range(_TURNS):
            whitening = self._whitening(*fit.left_over()) if turn else whitening
            factor = inflation(self._refit(fit, whitening))
            line = Line(self._columns.under(whitening, facts).inflated(factor), target)
            fit = line.fit
        return line

    def _add_means(self) -> bool:
        """A feature may matter by its level in a cluster, and not by how it varies there."""
        if self.data.facts.clusters is None or not (self.whitening and self.whitening.mixes):
            return False
        values = self._columns.values
        numbers = self.data.facts.numbers().to(values.device)
        means = LabelSums(numbers, int(numbers.max()) + 1).means(values)
        between = means.square().mean(dim=1)
        usable = ((between > _LEAST_VARIANCE) & (between < 1 - _LEAST_VARIANCE)).nonzero()[:, 0]
        means = (means * between.rsqrt()[:, None])[usable].T
        if not len(usable) or not (found := self.telling(means)):
            return False
        owners = self.data.owners
        self.data = self.data.with_columns(
            means[:, found], [owners[at] for at in usable[found].tolist()]
        )
        self._columns = Columns(self.data.columns, self.data.covariates)
        return True
