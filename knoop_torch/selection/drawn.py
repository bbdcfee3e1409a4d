"""Screening against drawn knockoffs: one statistic on all copies alike, and the knockoff filter."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.intake import Declared
from knoop_torch.data.table import Table
from knoop_torch.data.whitening import Whitening
from knoop_torch.knockoffs.adjustment import Adjustment, adjusted
from knoop_torch.knockoffs.copies import Population, gaussian_designs, require_room, sampled_design
from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.models.effects.layout import Fit
from knoop_torch.models.problem import Problem
from knoop_torch.models.search import fit_model
from knoop_torch.models.terms import columns_of
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import derive_seed
from knoop_torch.runtime.sharing import once
from knoop_torch.selection.fdr import benjamini_hochberg, contest
from knoop_torch.selection.findings import Findings, conclude
from knoop_torch.selection.method import EXPLAINED, Method, in_inference_mode
from knoop_torch.selection.ranking import ranked
from knoop_torch.selection.testing import run_tests
from knoop_torch.statistics.auto import Auto
from knoop_torch.statistics.base import Evidence, Statistic, column_leads
from knoop_torch.statistics.crt import ConditionalTest
from knoop_torch.statistics.custom import custom_evidence
from knoop_torch.statistics.neural import Neural
from knoop_torch.statistics.reweighted import Reweighted
from knoop_torch.streams.plan import Plan

Weigh = Callable[[Design, int], Evidence]
# The network's strongest winners that the confirming model puts into its working set.
_MOST_HINTS = 12
# Bytes per cell of the design: for a user's function, and for the recursion through a sampler.
_FUNCTION_BYTES, _SAMPLER_BYTES = 12, 28


@dataclass(frozen=True)
class DrawnKnockoffs(Method):
    """The method of every statistic but the default, and of that with `covariance` or `sampler`."""

    def plan(self, declared: Declared) -> Plan:
        needs_rows = _needs_rows(self)
        return Plan(
            self.task, self.copies, self.seed,
            sample=needs_rows or isinstance(self.top_k, str),
            moments=not needs_rows,
            check_size=self.check_size,
            declared=declared,
            fits_model=isinstance(self.statistic, Auto) and self.sampler is None,
        )  # fmt: skip

    def check_size(self, rows: int, width: int, device: torch.device) -> None:
        columns, statistic = float(self.copies * width), _built_in(self)
        extra = (
            statistic.extra_bytes(rows, columns) if statistic else _FUNCTION_BYTES * rows * columns
        )
        extra += 0 if self.sampler is None else _SAMPLER_BYTES * rows * columns
        require_room(rows, width, self.layers, device, extra)

    def find(self, data: Dataset) -> Findings:
        if type(self.statistic) is Reweighted and self.sampler is None:
            return in_inference_mode(lambda: _by_statistic(data, self), data.columns.device)
        return _by_statistic(data, self)

    def names(self) -> tuple[str, str]:
        statistic, source = _built_in(self), "estimated" if self.covariance is None else "given"
        knockoffs = "sampler" if self.sampler else f"gaussian, {source} covariance"
        return statistic.name if statistic else "custom", knockoffs

    def runs_user_model(self) -> bool:
        return super().runs_user_model() or not _built_in(self)

    def accepted(self, table: Table) -> Table:
        table = super().accepted(table)
        facts, kind = table.facts, table.target.kind
        if self.covariance is not None and (table.schema.codes or any(table.schema.shapes)):
            raise ValueError(
                "covariance describes one number for each feature, so it cannot be combined with "
                "category codes or with the slices along dim. Leave it out."
            )
        asked = {
            "sample_weight": facts.weights is not None,
            "clusters": facts.clusters is not None,
            "series=True": facts.times is not None,
            "task='survival'": kind == "survival",
        }
        if not _can_whiten(self) and (
            name := next((n for n, given in asked.items() if given), None)
        ):
            given = {"covariance": self.covariance, "sampler": self.sampler}
            obstacle = next((n for n, value in given.items() if value is not None), None)
            raise ValueError(
                f"{name} cannot be combined with {obstacle or 'this statistic'}. Use the statistic "
                "'auto', 'reweighted' or 'ridgeless', with neither covariance nor sampler."
            )
        return table

    def with_gaps(self, table: Table, device: torch.device) -> Table:
        """A user's function, covariance or sampler expects just the columns that it was given."""
        if _built_in(self) and self.covariance is None and self.sampler is None:
            return super().with_gaps(table, device)
        return table


def _built_in(method: Method) -> Statistic | None:
    """Return the statistic, unless it is a function, or a subclass with its own `__call__`."""
    statistic = method.statistic
    if isinstance(statistic, Statistic) and type(statistic).__call__ is Statistic.__call__:
        return statistic
    return None


def _needs_rows(method: Method) -> bool:
    """Tell whether the Gram matrix cannot stand in for the rows."""
    statistic = _built_in(method)
    return method.sampler is not None or statistic is None or statistic.needs_rows


def _can_whiten(method: Method) -> bool:
    """Tell whether the rows can be whitened and weighted, and the covariates regressed out."""
    return method.covariance is None and not _needs_rows(method)


@once
def _law(_: Tensor, *, data: Dataset, method: Method) -> tuple[Population, Grouping]:
    law = Population(data.columns, data.n_rows, data.scaling, data.kept, method.covariance)
    return law, Grouping(data, law.rows, method.groups, law.known)


class Knockoffs:
    """The columns that get knockoffs, with their law and their groups.

    Their rows are `dependent` if a whitening had to mix them.
    """

    dependent = False

    def __init__(
        self, data: Dataset, method: Method, adjustment: Adjustment | None = None,
    ) -> None:  # fmt: skip
        self.data, self._method, self._adjustment = data, method, adjustment
        self._population, self.grouping = _law(data.columns, data=data, method=method)

    @classmethod
    def for_line(cls, data: Dataset, whitening: Whitening | None, method: Method) -> "Knockoffs":
        """Take the columns as a linear statistic needs them."""
        left, adjustment = adjusted(data, whitening)
        knockoffs = cls(left, method, adjustment)
        knockoffs.dependent = bool(whitening and whitening.mixes)
        return knockoffs

    def explained(self, data: Dataset) -> frozenset[int]:
        """Return the features of the whole data that the covariates have left nothing of."""
        if not data.schema.keep:
            return frozenset()
        return frozenset(data.owners) - {*self.data.owners, *data.schema.keep}

    def draw(self, weigh: Weigh) -> list[Evidence]:
        """Weigh each draw, holding one at a time."""
        data, method, groups = self.data, self._method, self.grouping.of_columns

        def by_sampler(seed: int) -> Design:
            assert data.rows is not None and method.sampler is not None
            return sampled_design(
                data, data.rows.values, method.sampler, groups, method.layers, seed
            )

        design_for: Callable[[int], Design] = by_sampler
        if method.sampler is None:
            design_for = gaussian_designs(
                data, self._population, groups, method.copies, self.grouping.related,
                self._adjustment, method.draws,
            )  # fmt: skip

        def one(seed: int) -> Evidence:
            evidence = weigh(design := design_for(seed), seed)
            if evidence.lead is None:
                evidence = replace(evidence, lead=column_leads(design))
            free = self.grouping.free
            return evidence if free is None else evidence.of_groups(free)

        later = [derive_seed(method.seed, f"draw {draw}") for draw in range(1, method.draws)]
        seeds = [method.seed, *later]
        return [one(seed) for seed in (track(seeds, "Drawing knockoffs") if later else seeds)]

    def tested(self, p_values: Tensor) -> Tensor:
        """Drop the covariates from a value for each group."""
        free = self.grouping.free
        return p_values if free is None else p_values[free]


def _by_statistic(data: Dataset, method: Method) -> Findings:
    """Use one statistic on all copies alike."""
    statistic = _built_in(method)

    def weigh(design: Design, seed: int) -> Evidence:
        if statistic:
            return statistic.evidence(design, seed, method.test == "calibrated")
        return custom_evidence(method.statistic, design, data, seed)

    if not _can_whiten(method):
        knockoffs = Knockoffs(data, method)
    elif data.facts or data.event_and_time is not None or data.observed is not None:
        knockoffs = Knockoffs.for_line(*Problem(data).as_numbers(), method)
    else:
        knockoffs = Knockoffs.for_line(data, None, method)
    evidences, grouping = knockoffs.draw(weigh), knockoffs.grouping
    tests = run_tests(evidences, method.test, knockoffs.dependent)
    route, model = evidences[0].route, None
    estimated = method.covariance is None and method.sampler is None
    confirms = isinstance(statistic, Neural) and method.test == "calibrated" and estimated
    if confirms or route == "nonlinear":
        hints = _leading_winners(evidences, grouping) if confirms else []
        model = fit_model(columns_of(data.columns), data.target, data.covariates, hints=hints)
    if confirms and model:
        # Gaussian knockoffs miss nonlinear relatives, so the default's test must agree.
        p_values = (
            knockoffs.tested(ConditionalTest(model)(grouping.of_columns.tolist())).neg().exp()
        )
        tests = replace(tests, q_values=tests.q_values.maximum(benjamini_hochberg(p_values)))
    found = conclude(tests, evidences[0], grouping)
    found = ranked(found, model, data) if model and route == "nonlinear" else found
    left_out = dict.fromkeys(knockoffs.explained(data), EXPLAINED)
    if (route or isinstance(statistic, Neural)) and not model and not data.reduced:
        model = fit_model(columns_of(data.columns), data.target, data.covariates)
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
