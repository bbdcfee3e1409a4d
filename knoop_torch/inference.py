"""From a data set to findings: the choice of fit, the knockoff draws, and the tests."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset, from_rows
from knoop_torch.data.table import Table
from knoop_torch.knockoffs.copies import Population, gaussian_designs, sampled_design
from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.levels import idle_levels
from knoop_torch.learner.ranking import merits, signals
from knoop_torch.learner.search import learn
from knoop_torch.learner.terms import Columns
from knoop_torch.options import Options
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import derive_seed
from knoop_torch.selection.confirmation import confirmed, with_clear_signals
from knoop_torch.selection.fdr import contest
from knoop_torch.selection.findings import (
    Findings,
    conclude,
    led_by,
    ranked_by,
    run_tests,
    set_aside,
)
from knoop_torch.statistics.auto import Line
from knoop_torch.statistics.base import Evidence, column_leads
from knoop_torch.statistics.custom import custom_evidence
from knoop_torch.statistics.neural import Neural
from knoop_torch.statistics.nonlinear import Study
from knoop_torch.statistics.reweighted import Reweighted

# The learner is told of so many of the network's winners, and tries their interactions of three.
_MOST_HINTS = 12
# Where the filter selects nothing at this level, a lone signal may be why.
_FEW_DISCOVERIES = 0.05

Weigh = Callable[[Design, int], Evidence]


@dataclass(frozen=True)
class Inference:
    """The findings, which way the default went if it ran, and how many rows they rest on.

    The default's model finds that so many `signals` clearly add something, and the learner has
    `examined` so many groups.
    """

    findings: Findings
    route: str | None
    n_rows: int
    signals: int = 0
    examined: int = 0


def infer(data: Dataset, table: Table | None, options: Options) -> Inference:
    """Screen a data set. The table has its rows, or a sample, for the steps that need any."""
    if not options.checks_fit:
        return _by_statistic(data, table, options)
    if (rows := _real_rows(data, table)) is None:
        return _by_line(data, None, [], options)
    line = Line(Columns(rows.columns), rows.target)
    return (
        _by_line(data, line, rows.owners, options) if line.adequate else _by_learner(rows, options)
    )


def _by_line(data: Dataset, line: Line | None, owners: list[int], options: Options) -> Inference:
    """Use the linear statistic on all rows. `owners` are the features of the line's columns."""

    def weigh(design: Design, seed: int) -> Evidence:
        return Reweighted()._evidence(design, seed, calibrated=True)

    population, grouping = _grouped(data, options)
    evidences = _draw(data, None, population, grouping, options, weigh)
    tests = run_tests(evidences, options.test)
    if line is not None and tests.q_values.min() > _FEW_DISCOVERIES:
        p_values = line.leading_p_values(grouping.place[owners].tolist(), len(tests.q_values))
        tests = replace(tests, q_values=with_clear_signals(tests.q_values, p_values))
    findings = conclude(tests, evidences[0], grouping)
    if line is None:
        return Inference(findings, "linear", data.n_rows)
    clear = [*reversed(signals(line.fit, owners)[0])]
    # A group's other members rank behind all signals, which is wrong where several add something.
    if len(findings.groups[clear].unique()) < len(clear):
        findings = led_by(findings, clear)
    # A sample cannot show that a level is idle in all the rows.
    if options.groups == "auto" and line.fit.columns.n_rows == data.n_rows:
        findings = set_aside(
            findings, idle_levels(line.fit, grouping.place[owners].tolist(), owners)
        )
    return Inference(findings, "linear", data.n_rows, len(clear))


def _by_learner(data: Dataset, options: Options) -> Inference:
    population, grouping = _grouped(data, options)
    study = Study(Columns(data.columns), data.target, grouping.of_columns)
    if options.groups == "auto":
        study.join_rivals()
        grouping.regroup(study.groups)
    evidences = _draw(data, None, population, grouping, options, lambda d, _: study.evidence(d))
    tests, p_values = run_tests(evidences, options.test), study.p_values()
    q_values = with_clear_signals(confirmed(tests.q_values, p_values), p_values)
    findings = conclude(replace(tests, q_values=q_values), evidences[0], grouping)
    if options.groups == "auto":
        findings = set_aside(findings, idle_levels(study.fit, study.groups, data.owners))
    return replace(_ranked(findings, study.fit, data), examined=len(study.omissions))


def _ranked(findings: Findings, fit: Fit, data: Dataset) -> Inference:
    merit = merits(fit, data.owners, len(data.schema.names))
    return Inference(ranked_by(findings, merit), "nonlinear", data.n_rows, int((merit >= 1).sum()))


def _by_statistic(data: Dataset, table: Table | None, options: Options) -> Inference:
    def weigh(design: Design, seed: int) -> Evidence:
        if options.built_in:
            return options.built_in._evidence(design, seed, options.test == "calibrated")
        return custom_evidence(options.statistic, design, data, seed)

    population, grouping = _grouped(data, options)
    evidences = _draw(data, table, population, grouping, options, weigh)
    tests = run_tests(evidences, options.test)
    if isinstance(options.built_in, Neural) and options.approximate:
        hints = _leading_winners(evidences, grouping)
        study = Study(Columns(data.columns), data.target, grouping.of_columns, hints)
        tests = replace(tests, q_values=confirmed(tests.q_values, study.p_values()))
    findings = conclude(tests, evidences[0], grouping)
    if evidences[0].route == "nonlinear":
        return _ranked(findings, learn(Columns(data.columns), data.target), data)
    return Inference(findings, evidences[0].route, data.n_rows)


def _grouped(data: Dataset, options: Options) -> tuple[Population, Grouping]:
    population = Population(data.columns, data.n_rows, data.scaling, data.kept, options.covariance)
    return population, Grouping(data, population.rows, options.groups, population.known)


def _draw(
    data: Dataset,
    table: Table | None,
    population: Population,
    grouping: Grouping,
    options: Options,
    weigh: Weigh,
) -> list[Evidence]:
    """Weigh each draw of the knockoffs. Only one design is held at a time."""
    groups = grouping.of_columns

    def by_sampler(seed: int) -> Design:
        assert table is not None and options.sampler is not None
        return sampled_design(data, table.values, options.sampler, groups, options.layers, seed)

    design_for: Callable[[int], Design] = by_sampler
    if options.sampler is None:
        design_for = gaussian_designs(data, population, groups, options.copies, grouping.related)

    def one(seed: int) -> Evidence:
        evidence = weigh(design := design_for(seed), seed)
        return replace(evidence, lead=column_leads(design)) if evidence.lead is None else evidence

    later = [derive_seed(options.seed, f"draw {draw}") for draw in range(1, options.draws)]
    seeds = [options.seed, *later]
    return [one(seed) for seed in (track(seeds, "Drawing knockoffs") if later else seeds)]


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
    groups = grouping.of_columns.to(evidences[0].strength.device)
    top = (evidences[0].strength[0] * _wins(evidences))[groups].topk(min(_MOST_HINTS, len(groups)))
    columns: list[int] = top.indices[top.values > 0].tolist()
    return columns
