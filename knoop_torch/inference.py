"""From a data set to findings: the choice of fit, the knockoff draws, and the tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset, from_rows
from knoop_torch.data.table import Table
from knoop_torch.drawing import Knockoffs
from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.levels import idle_levels
from knoop_torch.learner.problem import Problem
from knoop_torch.learner.ranking import merits, signals
from knoop_torch.learner.search import learn
from knoop_torch.learner.terms import Columns
from knoop_torch.options import Options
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
from knoop_torch.statistics.base import Evidence
from knoop_torch.statistics.custom import custom_evidence
from knoop_torch.statistics.neural import Neural
from knoop_torch.statistics.nonlinear import Study
from knoop_torch.statistics.reweighted import Reweighted

# The learner is told of so many of the network's winners, and tries their interactions of three.
_MOST_HINTS = 12
# Where the filter selects nothing at this level, a lone signal may be why.
_FEW_DISCOVERIES = 0.05


@dataclass(frozen=True)
class Inference:
    """The findings, which way the default went if it ran, and how many rows they rest on.

    The default's model finds that the `signals` clearly add something, and the learner has
    `examined` so many groups. The features that are `explained` follow from those in `keep`.
    """

    findings: Findings
    route: str | None
    n_rows: int
    signals: frozenset[int] = frozenset()
    examined: int = 0
    explained: frozenset[int] = frozenset()


def infer(data: Dataset, table: Table | None, options: Options) -> Inference:
    """Screen a data set. The table has its rows, or a sample, for the steps that need any."""
    if data.schema.keep and len(data.covariates) == len(data.kept):
        raise ValueError("No column is left to test beside those in keep. Keep fewer.")
    if options.runs_own_code:
        with without_bookkeeping(data.columns.device):
            found = (_by_default if options.checks_fit else _by_statistic)(data, table, options)
        clones = {name: part.clone() for name, part in vars(found.findings).items()}
        found = replace(found, findings=Findings(**clones))
    else:
        found = _by_statistic(data, table, options)
    if not (keep := data.schema.keep):
        return found
    findings = with_covariates(found.findings, keep)
    return replace(found, findings=findings, signals=found.signals.union(keep))


def _by_default(data: Dataset, table: Table | None, options: Options) -> Inference:
    if (rows := _real_rows(data, table)) is None:
        return _by_line(data, None, options)
    problem = Problem(rows)
    if not problem.adequate:
        return _by_learner(problem, options)
    found = _by_line(data if data.reduced else problem.data, problem, options)
    if _is_empty(found) and problem.may_be_curved:
        second = _by_learner(problem, options)
        return found if _is_empty(second) else second
    return found


def _is_empty(found: Inference) -> bool:
    return bool(found.findings.q_values.min() > DEFAULT_FDR)


def _by_line(data: Dataset, problem: Problem | None, options: Options) -> Inference:
    """Use the linear statistic on all rows, of which the problem may have a sample."""
    knockoffs = Knockoffs.for_line(data, problem.whitening if problem else None, options)
    evidences = knockoffs.draw(partial(Reweighted().evidence, calibrated=True))
    tests, grouping = knockoffs.test(evidences), knockoffs.grouping
    found = partial(
        Inference, route="linear", n_rows=data.n_rows, explained=knockoffs.explained(data)
    )
    if problem is None:
        return found(conclude(tests, evidences[0], grouping))
    line, owners = problem.line, problem.data.owners
    places = grouping.place[owners].tolist()
    if tests.q_values.min() > _FEW_DISCOVERIES:
        p_values = line.leading_p_values(places, len(tests.q_values))
        tests = replace(tests, q_values=with_clear_signals(tests.q_values, p_values))
    findings = conclude(tests, evidences[0], grouping)
    clear = [*reversed(signals(line.fit, owners)[0])]
    # A group's other members rank behind all signals, which is wrong where several add something.
    if len(findings.groups[clear].unique()) < len(clear):
        findings = led_by(findings, clear)
    # A sample cannot show that a level is idle in all the rows.
    if options.groups == "auto" and line.fit.columns.n_rows == data.n_rows:
        findings = set_aside(findings, idle_levels(line.fit, places, owners))
    return found(findings, signals=frozenset(clear))


def _by_learner(problem: Problem, options: Options) -> Inference:
    """Use the learner. What cannot be told apart is judged as the line sees it."""
    data = problem.data
    knockoffs = Knockoffs.for_line(data, problem.whitening, options)
    if explained := knockoffs.explained(data):
        data = data.only([at for at, owner in enumerate(data.owners) if owner not in explained])
        problem = problem.on(data)
    knockoffs = knockoffs.on(data)
    grouping = knockoffs.grouping
    study = Study(problem.learn(), grouping.of_columns)
    if options.groups == "auto":
        study.join_rivals()
        grouping.regroup(study.groups)
    clear, hopeless = decided(study.p_values())
    evidences = knockoffs.draw(
        lambda design, _: study.evidence(design, clear, hopeless), rough=True
    )
    tests, p_values = knockoffs.test(evidences), knockoffs.tested(study.p_values())
    q_values = with_clear_signals(confirmed(tests.q_values, p_values), p_values)
    findings = conclude(replace(tests, q_values=q_values), evidences[0], grouping)
    if options.groups == "auto":
        findings = set_aside(findings, idle_levels(study.fit, study.groups, data.owners))
    found = _ranked(findings, study.fit, data)
    return replace(found, examined=len(study.omissions), explained=explained)


def _ranked(findings: Findings, fit: Fit, data: Dataset) -> Inference:
    merit = merits(fit, data.owners, len(data.schema.names))
    clear = frozenset((merit >= 1).nonzero()[:, 0].tolist())
    return Inference(ranked_by(findings, merit), "nonlinear", data.n_rows, clear)


def _by_statistic(data: Dataset, table: Table | None, options: Options) -> Inference:
    def weigh(design: Design, seed: int) -> Evidence:
        if options.built_in:
            return options.built_in.evidence(design, seed, options.test == "calibrated")
        return custom_evidence(options.statistic, design, data, seed)

    def fitted(hints: Sequence[int] = ()) -> Fit:
        return learn(Columns(data.columns, data.covariates), data.target, hints)

    if not options.adjusts:
        knockoffs = Knockoffs(data, options)
    elif data.facts or data.event_and_time is not None or data.observed is not None:
        problem = Problem(data)
        knockoffs = Knockoffs.for_line(problem.data, problem.whitening, options)
    else:
        knockoffs = Knockoffs.for_line(data, None, options)
    evidences, grouping = knockoffs.draw(weigh, table), knockoffs.grouping
    tests = knockoffs.test(evidences)
    if isinstance(options.built_in, Neural) and options.approximate:
        study = Study(fitted(_leading_winners(evidences, grouping)), grouping.of_columns)
        p_values = knockoffs.tested(study.p_values())
        tests = replace(tests, q_values=confirmed(tests.q_values, p_values))
    findings = conclude(tests, evidences[0], grouping)
    if evidences[0].route == "nonlinear":
        return _ranked(findings, fitted(), data)
    return Inference(findings, evidences[0].route, data.n_rows, explained=knockoffs.explained(data))


def _real_rows(data: Dataset, table: Table | None) -> Dataset | None:
    if not data.reduced:
        return data
    try:
        return from_rows(table, data.task) if table else None
    except ValueError:
        # The whole has passed these checks, so only the sample is constant, and shows no curve.
        return None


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
