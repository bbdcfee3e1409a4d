"""From a data set to findings: by the default's model and test, or by drawing knockoffs."""

from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.models.effects.layout import Fit
from knoop_torch.models.problem import Problem
from knoop_torch.models.search import learn
from knoop_torch.models.terms import columns_of
from knoop_torch.runtime.precision import without_bookkeeping
from knoop_torch.selection.anomaly import benjamini_hochberg
from knoop_torch.selection.default import EXPLAINED, by_default
from knoop_torch.selection.fdr import contest
from knoop_torch.selection.findings import Findings, conclude, with_covariates
from knoop_torch.selection.ranking import ranked
from knoop_torch.selection.testing import run_tests
from knoop_torch.statistics.base import Evidence
from knoop_torch.statistics.crt import ConditionalTest
from knoop_torch.statistics.custom import custom_evidence
from knoop_torch.statistics.draws import Knockoffs
from knoop_torch.statistics.method import Method
from knoop_torch.statistics.neural import Neural

# The model is told of this many of the network's winners, and tries their products of three.
_MOST_HINTS = 12


def infer(data: Dataset, method: Method) -> Findings:
    """Test the features of a data set."""
    if data.schema.keep and len(data.covariates) == len(data.kept):
        raise ValueError("No column is left to test beside those in keep. Keep fewer.")
    if method.runs_own_code:
        with without_bookkeeping(data.columns.device):
            found = (by_default if method.checks_fit else _by_statistic)(data, method)
        found = found.to(found.scores.device, copy=True)
    else:
        found = _by_statistic(data, method)
    return completed(found, data)


def completed(found: Findings, data: Dataset) -> Findings:
    """Add the covariates, and what is known of the features and the rows."""
    found = with_covariates(found, data.schema.keep) if data.schema.keep else found
    reasons, untested = data.left_out() | dict(found.left_out), (~found.tested).nonzero()[:, 0]
    return replace(
        found,
        names=data.schema.names,
        left_out={at: reasons.get(at, "constant in the sample") for at in untested.tolist()},
        task=data.task,
        n_rows=len(data.rows.values) if data.rows and not data.reduced else data.n_rows,
    )


def _by_statistic(data: Dataset, method: Method) -> Findings:
    """Use one statistic on all copies alike."""

    def weigh(design: Design, seed: int) -> Evidence:
        if method.built_in:
            return method.built_in.evidence(design, seed, method.test == "calibrated")
        return custom_evidence(method.statistic, design, data, seed)

    if not method.adjusts:
        knockoffs = Knockoffs(data, method)
    elif data.facts or data.event_and_time is not None or data.observed is not None:
        knockoffs = Knockoffs.for_line(*Problem(data).as_numbers(), method)
    else:
        knockoffs = Knockoffs.for_line(data, None, method)
    evidences, grouping = knockoffs.draw(weigh), knockoffs.grouping
    tests = run_tests(evidences, method.test, knockoffs.dependent)
    route, model = evidences[0].route, None
    confirms = isinstance(method.built_in, Neural) and method.approximate
    if confirms or route == "nonlinear":
        hints = _leading_winners(evidences, grouping) if confirms else []
        model = learn(columns_of(data.columns), data.target, data.covariates, hints=hints)
    if confirms and model:
        # Gaussian knockoffs miss nonlinear relatives, so the default's test must agree.
        p_values = (
            knockoffs.tested(ConditionalTest(model)(grouping.of_columns.tolist())).neg().exp()
        )
        tests = replace(tests, q_values=tests.q_values.maximum(benjamini_hochberg(p_values)))
    found = conclude(tests, evidences[0], grouping)
    found = ranked(found, model, data) if model and route == "nonlinear" else found
    left_out = dict.fromkeys(knockoffs.explained(data), EXPLAINED)
    if (route or isinstance(method.built_in, Neural)) and not model and not data.reduced:
        model = learn(columns_of(data.columns), data.target, data.covariates)
    fit = Fit.of(data, model) if model else None
    return replace(found, options={"route": route}, left_out=left_out, fit=fit)


def _wins(evidences: list[Evidence]) -> Tensor:
    """Tell which groups beat all their knockoffs in at least half of the draws."""
    return 2 * torch.stack([contest(e.strength)[0] for e in evidences]).sum(dim=0) >= len(evidences)


def _leading_winners(evidences: list[Evidence], grouping: Grouping) -> list[int]:
    """Return the columns of the winning groups, the strongest first."""
    places = grouping.place[grouping.owners]
    strength = (evidences[0].strength[0] * _wins(evidences))[places] * (places >= 0)
    top = strength.topk(min(_MOST_HINTS, len(places)))
    columns: list[int] = top.indices[top.values > 0].tolist()
    return columns
