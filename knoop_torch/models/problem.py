"""A data set as the model fits it, with all that was declared of its rows and its target."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.scaling import standardise
from knoop_torch.data.survival import RiskSets
from knoop_torch.data.whitening import Whitening
from knoop_torch.knockoffs.collinearity import negligible_variance
from knoop_torch.models.basis_functions import Distribution
from knoop_torch.models.dependence import fit_whitening, inflation
from knoop_torch.models.families import Cox, Family, LeastSquares
from knoop_torch.models.model import Model, for_outputs, newton
from knoop_torch.models.posterior import Posterior
from knoop_torch.models.rows import Rows
from knoop_torch.models.search import LINES, family_of, fit_lines, rows_needed, search, settled
from knoop_torch.models.stepwise import forward
from knoop_torch.models.terms import Columns, columns_in, columns_of, line
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.memory import require_memory
from knoop_torch.runtime.progress import stage

# The family-wise level for adding a column. That choice uses y, so the level can add to the FDR.
_LEVEL = 0.02
# Bytes for each cell (standardised, beside its rank, and in one temporary), for each column's lists
# and sums, and for each cell of a matrix that pairs the columns, with its factors.
_CELL_BYTES, _COLUMN_BYTES, _PAIR_BYTES = 18, 1000, 48
# Further bytes for each column and output in a scan, and for each cell with its cluster's mean.
_OUTPUT_BYTES, _MEANS_BYTES = 100, 32
_FEWER = "Screen fewer rows or columns at a time."


def require_room_for_model(rows: int, width: int, device: torch.device) -> None:
    """Refuse a table on which the model cannot be fitted, before any of it is copied."""
    pairs = width**2 if negligible_variance(rows, width) else 0
    size = (_CELL_BYTES * rows + _COLUMN_BYTES) * width + _PAIR_BYTES * pairs
    require_memory(size, device, f"A model of {rows:,} rows and {width:,} columns", _FEWER)


class Problem:
    """The `data` with any cluster means that add something, and its `rows` for the model.

    Those means are of the `averaged` columns, and stand behind all others. If further rows must be
    ranked alike, the ranks follow a `tabulated` `distribution`.
    """

    rows: Rows

    @stage("Preparing the rows")
    def __init__(self, data: Dataset, tabulated: bool = False) -> None:
        self._tabulated = tabulated
        self.averaged: list[int] = []
        self._take(data)
        width, outputs = data.columns.shape[1], len(self.rows.family.y)
        what = f"A scan of {width:,} columns for {outputs:,} outputs"
        require_memory(_OUTPUT_BYTES * width * outputs, data.columns.device, what, _FEWER)
        if data.facts.clusters is not None and self.rows.whitening and self.rows.whitening.mixes:
            self._add_means()

    def fit_model(self) -> Model:
        """Fit the model. Once it has curves, its residual may show less dependence.

        A logistic fit that separates the classes leaves no row any weight, and no term any
        evidence. Least squares takes over if it has rows to spare: twice as many as its columns
        need, and more than a list of lines could fit whatever their classes.
        """
        rows, covariates = self.rows, self.data.covariates
        if self.data.facts.dependent and (trial := search(rows, covariates, 3)).bends:
            rows = replace(declared(trial, self.data.facts), family=rows.family)
        model, columns = settled(search(rows, covariates)), rows.columns
        if not model.separated or columns.n_rows <= min(LINES, columns.width):
            return model
        rows = replace(rows, family=_family(self.data, logistic=False))
        other = settled(search(rows, covariates))
        if columns.n_rows < 2 * rows_needed(len(columns_in(other.chosen)), columns.width):
            return model
        self.rows = rows
        return other

    def as_numbers(self) -> tuple[Dataset, Whitening | None]:
        """Return the data and its whitening for a linear statistic, which needs a plain target.

        For censored times and outputs with gaps, that is a sparse fit plus its scaled residual.
        What decides only whether a row is seen then has no relation to it.
        """
        data, family = self.data, self.rows.family
        if data.event_and_time is None and data.observed is None:
            return data, self.rows.whitening
        lines = fit_lines(self.rows, data.covariates)
        predictor = lines.fitted.predictor
        residual = family.linearised(predictor)[0]
        if isinstance(family, Cox):
            residual = (family.y - family.mean(predictor)) / family.y.mean()
        whitening = fit_whitening(data.facts, residual, None) if data.facts else None
        return replace(data, target=standardise((predictor + residual).T)[0]), whitening

    def telling(self, candidates: Tensor) -> list[int]:
        """Return those of `(rows, count)` standardised columns that clearly add to the lines."""
        model, width = fit_lines(self.rows, self.data.covariates), self.rows.columns.width
        values = torch.cat([self.rows.columns.values, candidates.T])
        model = replace(model, rows=replace(model.rows, columns=Columns(values, values)))
        added = [line(width + at) for at in range(candidates.shape[1])]
        regression, here = model.regression([*model.terms, *added])
        variance = torch.cat([model.variance, model.variance.new_zeros(len(added))])
        # A candidate that meets a few large residuals has a larger variance than its information.
        squares = here.design.square() @ model.unit_residual.square().mean(dim=0)
        uneven = (squares.double() / regression.norms.square()).clamp_min(1)
        cost = for_outputs(uneven**0 * 2 * math.log(len(added) / _LEVEL / 4), len(regression.mix))
        costs = (cost * uneven.sqrt()).where(variance == 0, torch.inf)
        found = forward(Posterior(regression, variance, None, model.searched), costs)
        places: list[int] = found[len(model.terms) :].nonzero()[:, 0].tolist()
        return places

    def _take(self, data: Dataset) -> None:
        """Set the rows up. The lines and their noise's dependence are estimated in turns."""
        values, facts = data.columns.T, data.facts
        self.data, self.distribution = data, Distribution.of(values) if self._tabulated else None
        ranked = self.distribution
        columns = Columns(values, ranked(values)) if ranked else columns_of(data.columns)
        plain = Rows(columns, _family(data, logistic=not facts))
        self.rows = plain
        for turn in range(3 if facts.dependent else bool(facts)):
            fitted = (fit_lines if turn else Model.empty)(self.rows, data.covariates)
            self.rows = declared(fitted, facts)
        if facts and self.rows.whitening is None:
            self.rows = replace(self.rows, family=_family(data, logistic=True))

    def _add_means(self) -> None:
        """A feature may matter by its level in a cluster, and not by how it varies there."""
        values, data = self.rows.columns.values, self.data
        require_memory(_MEANS_BYTES * values.numel(), values.device, "Testing clusters", _FEWER)
        means = cluster_means(values, data.facts)
        between = means.square().mean(dim=1)
        # With no variance between clusters or none within, the means are nothing or the column.
        usable = (between.minimum(1 - between) > 1e-4).nonzero()[:, 0]
        means = (means * between.rsqrt()[:, None])[usable].T
        if len(usable) and (found := self.telling(means)):
            self.averaged = usable[found].tolist()
            self._take(
                data.with_columns(means[:, found], [data.owners[at] for at in self.averaged])
            )


def cluster_means(values: Tensor, facts: RowFacts) -> Tensor:
    """Replace each of `(columns, rows)` values by its cluster's mean."""
    numbers = facts.numbers().to(values.device)
    return LabelSums(numbers, int(numbers.max()) + 1).means(values)


def _family(data: Dataset, logistic: bool) -> Family:
    if data.event_and_time is not None:
        return hazard(data.event_and_time, data.facts, data.columns.device)
    if data.observed is not None:
        seen = data.observed.T.to(data.target)
        return LeastSquares(data.target.T.contiguous(), seen / seen.mean(dim=1, keepdim=True))
    if data.whole is not None and data.target.shape[1] > 1:
        # The sample's outputs must be those of all rows.
        return LeastSquares(data.target.T.contiguous())
    return family_of(data.target, logistic)


def hazard(event_and_time: Tensor, facts: RowFacts, device: torch.device) -> Cox:
    """Return Cox's model for `(rows, 2)` events and times."""
    sets = RiskSets(event_and_time[:, 0], event_and_time[:, 1], facts.weights)
    return Cox(sets.event[None].to(device).float(), sets)


def declared(model: Model, facts: RowFacts) -> Rows:
    """Return the model's rows, with the whitening and inflation that its residual calls for."""
    rows, here = model.rows, model.fitted
    if facts.dependent:
        numbers = facts.units().to(rows.columns.device)
        rows = replace(rows, units=LabelSums(numbers, int(numbers.max()) + 1))
    if rows.family.dispersed:
        regression = model.regression(model.terms)[0]
        root = Posterior(regression, model.variance).root / regression.norms
        leverage = (root.to(here.design) @ here.design).square().sum(dim=0).clamp_max(0.9)
        residual = rows.family.linearised(here.predictor)[0]
        rows = replace(rows, whitening=fit_whitening(facts, residual, leverage))
    model = newton(replace(model, rows=replace(rows, inflation=1)))
    factor = float(rows.whitening.excess(model.fitted.residual).mean()) if rows.whitening else 1
    model = replace(model, rows=replace(model.rows, inflation=factor))
    return replace(model.rows, inflation=factor * inflation(model))
