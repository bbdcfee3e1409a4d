"""The default screening: one model of y on the originals, and one test of each group."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset, from_sample
from knoop_torch.knockoffs.adjustment import adjusted
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.models.blocks import TallTable
from knoop_torch.models.model import Model
from knoop_torch.models.pilot import misses_a_curve, streamed_totals
from knoop_torch.models.problem import Problem
from knoop_torch.models.totals import Totals, refitted
from knoop_torch.runtime.progress import stage
from knoop_torch.selection.anomaly import benjamini_hochberg
from knoop_torch.selection.findings import Findings, set_aside
from knoop_torch.selection.levels import idle_levels
from knoop_torch.selection.ranking import by_lines, ranked
from knoop_torch.selection.rivals import with_rivals_joined
from knoop_torch.selection.testing import Tests
from knoop_torch.statistics.crt import ConditionalTest
from knoop_torch.statistics.method import Method


def by_default(data: Dataset, method: Method) -> Findings:
    """Group the columns, fit the model, test each group, and rank the features."""
    if data.streamed is not None:
        data = _varying_in_sample(data)
    explained = _explained(data)
    if explained:
        data = data.only([at for at, owner in enumerate(data.owners) if owner not in explained])
    grouping = _grouping(data, method)
    model, totals, seen = _fitted(data, grouping)
    grouping = grouping if seen.owners == data.owners else grouping.on(seen)

    test, groups = ConditionalTest(model, totals), grouping.of_columns.tolist()
    evidence = test(groups)
    if method.groups == "auto":
        groups, evidence = with_rivals_joined(test, groups, evidence)
        grouping.regroup(groups)
    tests = closed_form_tests(
        evidence if grouping.free is None else evidence[grouping.free], method.copies
    )

    found = by_lines(tests, model, grouping)
    if method.groups == "auto":
        found = set_aside(found, idle_levels(test, groups, seen.owners))
    return replace(
        ranked(found, model, seen, _of_lone_columns(evidence, grouping)),
        options={"route": "nonlinear" if model.bends else "linear"},
        left_out=dict.fromkeys(explained, "follows from those in keep"),
        sampled=totals is None and data.reduced,
    )


def _grouping(data: Dataset, method: Method) -> Grouping:
    """What cannot be told apart is judged given the covariates."""
    left = adjusted(data, None)[0]
    grouping = Grouping(left, left.columns, method.groups, known=False)
    return grouping if left is data else grouping.on(data)


def _explained(data: Dataset) -> set[int]:
    """Return the features that the covariates leave nothing of."""
    if not data.schema.keep:
        return set()
    return set(data.owners) - {*adjusted(data, None)[0].owners, *data.schema.keep}


def _varying_in_sample(data: Dataset) -> Dataset:
    """The tails of a column's score cannot be judged from rows in which it is constant."""
    assert data.rows is not None
    values = data.scaling.apply(data.rows.values.to_dense())[:, data.kept]
    varying = (values.amax(dim=0) > values.amin(dim=0)).nonzero()[:, 0].tolist()
    return data.only(varying) if 0 < len(varying) < len(data.kept) else data


@stage("Fitting")
def _fitted(data: Dataset, grouping: Grouping) -> tuple[Model, Totals | None, Dataset]:
    """Return the model, the totals of any rows beyond its own, and the data of its columns."""
    if not data.reduced:
        problem = Problem(data)
        return problem.learn(), None, problem.data
    if data.whole is not None:
        table = TallTable(data)
        model, seen = table.problem.learn(), table.problem.data
        controls = ConditionalTest(model).controls(grouping.on(seen).of_columns.tolist())
        model, totals = table.totals(model, controls)
        return refitted(model, totals), totals, seen
    assert data.rows is not None
    empty, totals = streamed_totals(data)
    if sample := from_sample(data.rows, data.task):
        places = {column: at for at, column in enumerate(sample.kept.tolist())}
        problem = Problem(sample.only([places[c] for c in data.kept.tolist() if c in places]))
        own = problem.learn()
        if not own.rows.family.y.equal(problem.rows.family.y) or misses_a_curve(own, totals):
            return own, None, problem.data
    return refitted(empty, totals), totals, data


def _of_lone_columns(evidence: Tensor, grouping: Grouping) -> Tensor:
    """A group's evidence says little of any one among several members."""
    groups = grouping.of_columns
    return evidence[groups] * (groups.bincount()[groups] == 1)


def closed_form_tests(evidence: Tensor, copies: int) -> Tests:
    """Apply Benjamini-Hochberg to each group's -log p.

    A copy's p-value is uniform, so the values of the copies are the quantiles that they stand for.
    """
    p_values = evidence.neg().exp()
    of_copies = evidence.new_tensor([-math.log(copy / copies) for copy in range(1, copies)])
    values = torch.cat([evidence[None], of_copies[:, None].expand(-1, len(evidence))])
    return Tests(values, p_values, benjamini_hochberg(p_values), evidence)
