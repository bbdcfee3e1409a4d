"""The default screening: one model of y on the originals, and one test of each group."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset, from_sample
from knoop_torch.data.intake import Declared
from knoop_torch.knockoffs.adjustment import adjusted, check_target
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.models.blocks import TallTable
from knoop_torch.models.effects.layout import Fit
from knoop_torch.models.model import Model
from knoop_torch.models.pilot import misses_a_curve, streamed_totals
from knoop_torch.models.problem import Problem, require_room_for_model
from knoop_torch.models.totals import Totals, refitted
from knoop_torch.runtime.memory import require_memory
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.sharing import once
from knoop_torch.selection.elimination import as_numbers
from knoop_torch.selection.fdr import benjamini_hochberg
from knoop_torch.selection.findings import Findings, set_aside
from knoop_torch.selection.levels import idle_levels
from knoop_torch.selection.method import CLOSED_FORM, EXPLAINED, Method, in_inference_mode
from knoop_torch.selection.ranking import by_lines, ranked
from knoop_torch.selection.substitutes import with_substitutes_joined
from knoop_torch.selection.testing import Tests
from knoop_torch.statistics.auto import Auto
from knoop_torch.statistics.crt import ConditionalTest
from knoop_torch.statistics.piloting import pilot_for
from knoop_torch.streams.plan import Plan

# Bytes per feature and copy in a result, temporaries included.
_RESULT_BYTES = 80


@dataclass(frozen=True)
class ClosedForm(Method):
    """The default statistic with an estimated law of X, for which no knockoffs are drawn."""

    def plan(self, declared: Declared) -> Plan:
        return Plan(
            self.task, self.copies, self.seed, sample=True, moments=True,
            check_size=self.check_size, balanced=self.top_k != "cv", declared=declared,
            fits_model=True, pilot=partial(pilot_for, task=self.task),
        )  # fmt: skip

    def check_size(self, rows: int, width: int, device: torch.device) -> None:
        what = f"A result of {width:,} columns with layers={self.layers}"
        require_memory(
            _RESULT_BYTES * float(self.copies * width), device, what, "Use fewer layers."
        )
        require_room_for_model(rows, width, device)

    def find(self, data: Dataset) -> Findings:
        return in_inference_mode(partial(by_default, data, self), data.columns.device)

    def names(self) -> tuple[str, str]:
        return Auto.name, CLOSED_FORM


def by_default(data: Dataset, method: Method) -> Findings:
    """Group the columns, fit the model, test each group, and rank the features."""
    if data.streamed is not None:
        data = _varying_in_sample(data)
    data, grouping, explained = grouped(data, method)
    model, totals, seen = _fitted(data, grouping)
    grouping = grouping if seen.owners == data.owners else grouping.on(seen)

    test, groups = ConditionalTest(model, totals), grouping.of_columns.tolist()
    evidence = test(groups)
    if method.groups == "auto":
        groups, evidence = with_substitutes_joined(test, groups, evidence)
        grouping.regroup(groups)
    tests = closed_form_tests(
        evidence if grouping.free is None else evidence[grouping.free], method.copies
    )

    found = by_lines(tests, as_numbers(model.rows), seen.covariates, model, grouping)
    if method.groups == "auto":
        found = set_aside(found, idle_levels(test, groups, seen.owners))
    return replace(
        ranked(found, model, seen, _of_lone_columns(evidence, grouping)),
        options={"route": "nonlinear" if model.bends else "linear"},
        left_out=dict.fromkeys(explained, EXPLAINED),
        sampled=totals is None and data.reduced,
        fit=Fit.of(seen, model, totals),
    )


def grouped(data: Dataset, method: Method) -> tuple[Dataset, Grouping, set[int]]:
    """Return the data and its groups, without the features that the covariates leave nothing of.

    Also returns those features. Near-duplicates are judged given the covariates.
    """
    check_target(data)
    columns, kept, grouping, explained = _grouped(data.columns, data=data, method=method)
    return (
        replace(data, columns=columns, kept=kept) if explained else data,
        copy(grouping),
        explained,
    )


@once
def _grouped(
    _: Tensor, *, data: Dataset, method: Method
) -> tuple[Tensor, Tensor, Grouping, set[int]]:
    left = adjusted(data, None)[0]
    if explained := set(data.owners) - {*left.owners, *data.schema.keep}:
        data = data.only([at for at, owner in enumerate(data.owners) if owner not in explained])
    grouping = Grouping(left, left.columns, method.groups, known=False)
    return data.columns, data.kept, grouping if left is data else grouping.on(data), explained


def _varying_in_sample(data: Dataset) -> Dataset:
    """Drop the columns that are constant in a stream's sample, as their tests need its rows."""
    assert data.rows is not None
    values = data.scaling.apply(data.rows.values.to_dense())[:, data.kept]
    varying = (values.amax(dim=0) > values.amin(dim=0)).nonzero()[:, 0].tolist()
    return data.only(varying) if 0 < len(varying) < len(data.kept) else data


@stage("Fitting")
def _fitted(data: Dataset, grouping: Grouping) -> tuple[Model, Totals | None, Dataset]:
    """Return the model, the totals of any rows beyond its own, and the data of its columns."""
    if not data.reduced:
        problem = Problem(data)
        return problem.fit_model(), None, problem.data
    if data.whole is not None:
        table = TallTable(data)
        model, seen = table.problem.fit_model(), table.problem.data
        controls = ConditionalTest(model).controls(grouping.on(seen).of_columns.tolist())
        model, totals = table.totals(model, controls)
        return refitted(model, totals), totals, seen
    assert data.rows is not None
    empty, totals = streamed_totals(data)
    if sample := from_sample(data.rows, data.task):
        places = {column: at for at, column in enumerate(sample.kept.tolist())}
        problem = Problem(sample.only([places[c] for c in data.kept.tolist() if c in places]))
        own = problem.fit_model()
        if not own.rows.family.y.equal(problem.rows.family.y) or misses_a_curve(own, totals):
            return own, None, problem.data
    return refitted(empty, totals), totals, data


def _of_lone_columns(evidence: Tensor, grouping: Grouping) -> Tensor:
    """Return each column's -log p, or zero if its group has other members."""
    groups = grouping.of_columns
    return evidence[groups] * (groups.bincount()[groups] == 1)


def closed_form_tests(evidence: Tensor, copies: int) -> Tests:
    """Apply Benjamini-Hochberg to each group's -log p.

    No knockoffs are drawn. Their p-values would be uniform, so the result shows them at its
    quantiles.
    """
    p_values = evidence.neg().exp()
    of_copies = evidence.new_tensor([-math.log(copy / copies) for copy in range(1, copies)])
    of_copies = of_copies[:, None].expand(*evidence.shape[:-1], -1, evidence.shape[-1])
    values = torch.cat([evidence[..., None, :], of_copies], dim=-2)
    return Tests(values, p_values, benjamini_hochberg(p_values), evidence)
