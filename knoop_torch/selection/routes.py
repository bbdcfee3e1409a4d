"""From a data set to findings: the choice of fit, the knockoff draws, and the tests."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset, from_sample
from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.levels import idle_levels
from knoop_torch.learner.problem import Problem
from knoop_torch.learner.ranking import merits, signals
from knoop_torch.learner.search import learn
from knoop_torch.learner.terms import Columns
from knoop_torch.runtime.precision import without_bookkeeping
from knoop_torch.selection.confirmation import confirmed, decided, with_clear_signals
from knoop_torch.selection.fdr import contest
from knoop_torch.selection.findings import (
    Findings,
    conclude,
    led_by,
    ranked_by,
    set_aside,
    with_covariates,
)
from knoop_torch.selection.rules import DEFAULT_FDR
from knoop_torch.selection.testing import run_tests
from knoop_torch.statistics.base import Evidence
from knoop_torch.statistics.custom import custom_evidence
from knoop_torch.statistics.draws import Knockoffs
from knoop_torch.statistics.method import Method
from knoop_torch.statistics.neural import Neural
from knoop_torch.statistics.nonlinear import Study
from knoop_torch.statistics.reweighted import Reweighted

# The learner is told of so many of the network's winners, and tries their interactions of three.
_MOST_HINTS = 12
# Where the filter selects nothing at this level, a lone signal may be why.
_FEW_DISCOVERIES = 0.05


def infer(data: Dataset, method: Method) -> Findings:
    """Test the features of a data set."""
    if data.schema.keep and len(data.covariates) == len(data.kept):
        raise ValueError("No column is left to test beside those in keep. Keep fewer.")
    if method.runs_own_code:
        with without_bookkeeping(data.columns.device):
            found = (_by_default if method.checks_fit else _by_statistic)(data, method)
        found = found.to(found.scores.device, copy=True)
    else:
        found = _by_statistic(data, method)
    found = with_covariates(found, data.schema.keep) if data.schema.keep else found
    reasons, untested = data.left_out() | dict(found.left_out), (~found.tested).nonzero()[:, 0]
    return replace(
        found,
        names=data.schema.names,
        left_out={at: reasons.get(at, "constant in the sample") for at in untested.tolist()},
        task=data.task,
        n_rows=len(data.rows.values) if data.rows and not data.reduced else data.n_rows,
    )


def _by_default(data: Dataset, method: Method) -> Findings:
    """Take the line where it is adequate, and the learner elsewhere or for a second try."""
    if (rows := _real_rows(data)) is None:
        return _by_line(data, None, method)
    problem = Problem(rows)
    if not problem.adequate:
        return _by_learner(problem, method)
    found = _by_line(data if data.reduced else problem.data, problem, method)
    if _is_empty(found) and problem.may_be_curved:
        second = _by_learner(problem, method)
        return found if _is_empty(second) else second
    return found


def _is_empty(found: Findings) -> bool:
    return bool(found.q_values.min() > DEFAULT_FDR)


def _by_line(data: Dataset, problem: Problem | None, method: Method) -> Findings:
    """Use the linear statistic on all rows, of which the problem may have a sample."""
    knockoffs = Knockoffs.for_line(data, problem.whitening if problem else None, method)
    evidences = knockoffs.draw(partial(Reweighted().evidence, calibrated=True))
    tests, grouping = run_tests(evidences, method.test, knockoffs.dependent), knockoffs.grouping
    explained = knockoffs.explained(data)
    if problem is None:
        return _via("linear", conclude(tests, evidences[0], grouping), explained)
    line, owners = problem.line, problem.data.owners
    places = grouping.place[owners].tolist()
    if tests.q_values.min() > _FEW_DISCOVERIES:
        p_values = line.leading_p_values(places, len(tests.q_values))
        tests = replace(tests, q_values=with_clear_signals(tests.q_values, p_values))
    found = conclude(tests, evidences[0], grouping)
    clear = [*reversed(signals(line.fit, owners)[0])]
    # A group's other members rank behind all signals, which is wrong where several add something.
    if len(found.groups[clear].unique()) < len(clear):
        found = led_by(found, clear)
    # A sample cannot show that a level is idle in all the rows.
    if method.groups == "auto" and line.fit.columns.n_rows == data.n_rows:
        found = set_aside(found, idle_levels(line.fit, places, owners))
    return _via("linear", replace(found, signals=frozenset(clear)), explained)


def _by_learner(problem: Problem, method: Method) -> Findings:
    """Use the learner. What cannot be told apart is judged as the line sees it."""
    data = problem.data
    knockoffs = Knockoffs.for_line(data, problem.whitening, method)
    if explained := knockoffs.explained(data):
        data = data.only([at for at, owner in enumerate(data.owners) if owner not in explained])
        problem = problem.on(data)
    knockoffs = knockoffs.on(data)
    grouping = knockoffs.grouping
    study = Study(problem.learn(), grouping.of_columns)
    if method.groups == "auto":
        study.join_rivals()
        grouping.regroup(study.groups)
    clear, hopeless = decided(study.p_values())
    evidences = knockoffs.draw(
        lambda design, _: study.evidence(design, clear, hopeless), rough=True
    )
    tests = run_tests(evidences, method.test, knockoffs.dependent)
    p_values = knockoffs.tested(study.p_values())
    q_values = with_clear_signals(confirmed(tests.q_values, p_values), p_values)
    found = conclude(replace(tests, q_values=q_values), evidences[0], grouping)
    if method.groups == "auto":
        found = set_aside(found, idle_levels(study.fit, study.groups, data.owners))
    found = replace(_ranked(found, study.fit, data), examined=len(study.omissions))
    return _via("nonlinear", found, explained)


def _by_statistic(data: Dataset, method: Method) -> Findings:
    """Use one statistic on all copies alike."""

    def weigh(design: Design, seed: int) -> Evidence:
        if method.built_in:
            return method.built_in.evidence(design, seed, method.test == "calibrated")
        return custom_evidence(method.statistic, design, data, seed)

    def fitted(hints: Sequence[int] = ()) -> Fit:
        return learn(Columns(data.columns, data.covariates), data.target, hints)

    if not method.adjusts:
        knockoffs = Knockoffs(data, method)
    elif data.facts or data.event_and_time is not None or data.observed is not None:
        problem = Problem(data)
        knockoffs = Knockoffs.for_line(problem.data, problem.whitening, method)
    else:
        knockoffs = Knockoffs.for_line(data, None, method)
    evidences, grouping = knockoffs.draw(weigh), knockoffs.grouping
    tests = run_tests(evidences, method.test, knockoffs.dependent)
    if isinstance(method.built_in, Neural) and method.approximate:
        study = Study(fitted(_leading_winners(evidences, grouping)), grouping.of_columns)
        p_values = knockoffs.tested(study.p_values())
        tests = replace(tests, q_values=confirmed(tests.q_values, p_values))
    found, route = conclude(tests, evidences[0], grouping), evidences[0].route
    found = _ranked(found, fitted(), data) if route == "nonlinear" else found
    return _via(route, found, knockoffs.explained(data))


def _via(route: str | None, found: Findings, explained: Iterable[int]) -> Findings:
    """Note the way that was taken, and the features that the covariates have left nothing of."""
    left_out = dict.fromkeys(explained, "follows from those in keep")
    return replace(found, options={"route": route}, left_out=left_out)


def _ranked(found: Findings, fit: Fit, data: Dataset) -> Findings:
    merit = merits(fit, data.owners, len(data.schema.names))
    clear = frozenset((merit >= 1).nonzero()[:, 0].tolist())
    return replace(ranked_by(found, merit), signals=clear)


def _real_rows(data: Dataset) -> Dataset | None:
    """Return observations to fit, if any vary. A constant sample shows no curve."""
    if not data.reduced:
        return data
    return from_sample(data.rows, data.task) if data.rows else None


def _wins(evidences: list[Evidence]) -> Tensor:
    """Tell which groups beat all their knockoffs in at least half of the draws."""
    return 2 * torch.stack([contest(e.strength)[0] for e in evidences]).sum(dim=0) >= len(evidences)


def _leading_winners(evidences: list[Evidence], grouping: Grouping) -> list[int]:
    """Return the columns of the winning groups, the strongest first."""
    places = grouping.place[grouping.owners].to(evidences[0].strength.device)
    strength = (evidences[0].strength[0] * _wins(evidences))[places] * (places >= 0)
    top = strength.topk(min(_MOST_HINTS, len(places)))
    columns: list[int] = top.indices[top.values > 0].tolist()
    return columns
