"""All rows of a tall table in memory, brought to the device a block at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset, lacks_labels
from knoop_torch.data.scaling import standardise
from knoop_torch.data.table import Table
from knoop_torch.data.tasks import target_columns
from knoop_torch.models import scans
from knoop_torch.models.families import Cox, Family, LeastSquares, Logistic, SingleIndex
from knoop_torch.models.model import Model
from knoop_torch.models.posterior import Regression
from knoop_torch.models.problem import Problem, cluster_means, declared, hazard
from knoop_torch.models.rows import Rows, Sums
from knoop_torch.models.search import best_bases, normal_scores
from knoop_torch.models.terms import Columns, Term, distinct, line, parts
from knoop_torch.models.totals import Totals
from knoop_torch.runtime.devices import host_range
from knoop_torch.runtime.memory import available_memory, cells_at_once
from knoop_torch.runtime.precision import EMPTY
from knoop_torch.runtime.progress import track

# The curves that are summed over all rows, beside the model's terms and their controls.
_CURVES = 64
# The fewest rows and clusters in a block, each of which gets a whitening of its own.
_FEWEST_ROWS, _FEWEST_CLUSTERS = 8192, 20


class TallTable:
    """The `whole` table of a data set, and the `problem` of its sample."""

    def __init__(self, data: Dataset) -> None:
        assert data.whole is not None and data.rows is not None
        self._data, (self._table, picked) = data, data.whole
        self._device, outputs = data.columns.device, target_columns(self._table.target, data.task)
        target, scaling = standardise(outputs)
        varying, picked = scaling.spread > 0, picked.to(self._device)
        self._target = target[:, varying].to(self._device)
        seen = ~outputs.isnan()[:, varying] if lacks_labels(self._table) else None
        self._seen = None if seen is None else seen.to(self._device)
        sample = replace(
            data, columns=self._values(data.rows).T, target=self._target[picked], reduced=False,
            n_rows=len(picked), facts=data.rows.facts,
            event_and_time=data.rows.target.values if data.task == "survival" else None,
            observed=None if self._seen is None else self._seen[picked],
        )  # fmt: skip
        self.problem = Problem(sample, tabulated=True)

    def totals(self, model: Model, controls: Mapping[int, Sequence[Term]]) -> tuple[Model, Totals]:
        """Scan all rows for curves, and then sum the products of all terms that may be needed.

        The loss is linearised at the sample's model, from which one Newton step is enough.
        """
        family, coefficients = model.rows.family, model.coefficients.clone()
        y = self._target.T
        if isinstance(family, Logistic):
            # The sample may favour the rare class, which shifts the constant alone.
            y = (y > 0).float()
            coefficients[0, 0] += y.mean().logit() - family.y.mean().logit()
        elif not family.y.equal(self.problem.rows.family.y):
            y = normal_scores(y.contiguous())
        model = replace(model, coefficients=coefficients)
        blocks = _Blocks(self, model, y)
        model = replace(model, rows=replace(model.rows, inflation=blocks.inflation))
        moments = squares = torch.zeros((), device=self._device)
        for rows in track(blocks, "Scanning all rows"):
            here = rows.around(model.terms, coefficients)
            moments = moments + scans.coarse_moments(rows, here.residual, here.roots)
            squares = squares + here.residual.square().sum(dim=1) / len(self._target)
        moments[..., :-2] /= (
            (squares if family.dispersed else 1) * blocks.inflation + EMPTY
        ) ** 0.5
        alone, given = scans.coarse_gains(moments)
        lines = map(line, range(model.rows.columns.width))
        found = best_bases(given, _CURVES), best_bases(alone - alone[:, :1], _CURVES // 2)
        terms = distinct(model.terms, lines, parts(model.terms), *found, *controls.values())
        sums = Sums.of(rows.around(terms, coefficients) for rows in track(blocks, "Summing"))
        regression = Regression.of(sums, coefficients, model.rows)
        return model, Totals(terms, regression, controls, blocks, moments)

    def places(self) -> list[Tensor]:
        """Deal independent rows out in turn. Dependent ones stay in order, and clusters whole."""
        rows, width = self._table.values.shape
        size = max(_FEWEST_ROWS, cells_at_once(self._device) // (width + 2 * _CURVES))
        count, facts = -(-rows // size), self._table.facts
        if not facts.dependent:
            return [host_range(start, rows, count) for start in range(count)]
        units = facts.units() if facts.split_by_time else facts.numbers()
        if facts.split_by_time:
            return list(host_range(rows).tensor_split(count))
        count = max(1, min(count, (int(units[-1]) + 1) // _FEWEST_CLUSTERS))
        firsts = (int(units[-1]) + 1) * host_range(count + 1) // count
        return [host_range(a, b) for a, b in pairwise(torch.searchsorted(units, firsts).tolist())]

    def columns(self, at: Tensor) -> Columns:
        """Return some rows' columns, scaled and ranked as the sample's are."""
        table = self._table.rows(at)
        values, problem = self._values(table), self.problem
        if problem.averaged:
            means = cluster_means(values[problem.averaged], table.facts)
            values = torch.cat([values, means / means.std(dim=1, keepdim=True).clamp_min(EMPTY)])
        assert problem.distribution is not None
        return Columns(values, problem.distribution(values))

    def rows(self, model: Model, y: Tensor, at: Tensor) -> Rows:
        """Return some rows under the model's family. Cox's model takes them as a stratum."""
        columns, facts, family = self.columns(at), self._table.facts.rows(at), model.rows.family
        at, y = at.to(self._device), y[:, at.to(self._device)]
        own: Family = replace(family, y=y)
        if isinstance(family, Cox):
            both = self._table.target.values
            own = hazard(both[at.to(both.device)], facts, self._device)
        elif isinstance(family, SingleIndex):
            own = family.around(y, model.coefficients.to(y) @ columns.terms(model.terms))
        elif isinstance(family, LeastSquares) and self._seen is not None:
            own = LeastSquares(y, self._seen[at].T / self._seen.to(y).mean(dim=0)[:, None])
        if not facts:
            return Rows(columns, own)
        rows = declared(replace(model, rows=Rows(columns, own)), facts)
        if rows.whitening and facts.weights is not None and self._table.facts.weights is not None:
            factor = float(facts.weights.mean() / self._table.facts.weights.mean()) ** 0.5
            rows = replace(
                rows, whitening=replace(rows.whitening, scale=rows.whitening.scale * factor)
            )
        return replace(rows, family=own)

    def fits_on_device(self) -> bool:
        """Tell whether the values and ranks of all rows can stay, and leave most memory free."""
        return 32 * self._table.values.shape.numel() < available_memory(self._device)

    def _values(self, table: Table) -> Tensor:
        scaling, kept = self._data.scaling, self._data.kept
        values = table.to(self._device).values.to_dense().T.index_select(0, kept)
        mean, spread = (
            part.to(self._device)[kept, None] for part in (scaling.mean, scaling.spread)
        )
        return (values - mean).div_(spread).float().nan_to_num_(0)


class _Blocks:
    """The blocks of rows, to go through any number of times."""

    def __init__(self, table: TallTable, model: Model, y: Tensor) -> None:
        self._table, self._places, self._stays = table, table.places(), table.fits_on_device()
        self._rows = []
        for at in track(self._places, "Ranking all rows"):
            rows = table.rows(model, y, at)
            self._rows.append(rows if self._stays else replace(rows, columns=model.rows.columns))
        self.inflation = sum(rows.inflation for rows in self._rows) / len(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Rows]:
        for rows, at in zip(self._rows, self._places, strict=True):
            yield rows if self._stays else replace(rows, columns=self._table.columns(at))
