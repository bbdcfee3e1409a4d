"""A stream that is read once: its first rows choose the terms, and all rows add to their sums."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.scaling import Scaling
from knoop_torch.models.basis_functions import Distribution
from knoop_torch.models.families import LeastSquares, SingleIndex
from knoop_torch.models.model import Model, Penalties, for_outputs
from knoop_torch.models.posterior import FLAT, Posterior, Regression
from knoop_torch.models.rows import Rows, Sums
from knoop_torch.models.terms import Columns, Term, curves, is_line, line
from knoop_torch.models.totals import Totals


@dataclass(frozen=True)
class Pilot:
    """The `terms` to sum beside the columns, and each column's `controls` among them.

    Columns have their numbers in the table, and the `scaling` and `distribution` of the first rows.
    """

    terms: Sequence[Term]
    controls: Mapping[int, Sequence[Term]]
    scaling: Scaling
    distribution: Distribution

    def columns(self, values: Tensor, kept: Tensor | slice) -> Columns:
        """Return the `kept` ones of `(rows, columns)` values in the user's units."""
        scaling, distribution = (
            _moved(part, values.device) for part in (self.scaling, self.distribution)
        )
        values = scaling.apply(values).T[kept].contiguous()
        return Columns(values, distribution[kept](values))

    def __call__(self, values: Tensor) -> Tensor:
        """Return the `(rows, terms)` values of the terms."""
        return (
            self.columns(values, slice(None)).terms(self.terms).T if self.terms else values[:, :0]
        )


def _moved(tensors: Any, device: torch.device) -> Any:
    """Another rank may have made the pilot, on a device of its own."""
    return replace(tensors, **{name: part.to(device) for name, part in vars(tensors).items()})


def renumbered(terms: Sequence[Term], numbers: Mapping[int, int]) -> list[Term]:
    """Give the terms' columns other numbers, and drop the terms that lack one."""
    known = (term for term in terms if all(column in numbers for column, _ in term))
    return [tuple(sorted((numbers[column], basis) for column, basis in term)) for term in known]


class _Piloted(Columns):
    """Columns whose curves and products are those that were summed over the stream."""

    def __init__(self, values: Tensor, first: Columns) -> None:
        super().__init__(values, (first.ranks + 1) / 2)
        self._first = first

    def terms(self, terms: Sequence[Term]) -> Tensor:
        lines = [(at, term[0][0]) for at, term in enumerate(terms) if is_line(term)]
        places, columns = self.index(lines).view(-1, 2).T
        return self._first.terms(terms).index_copy_(0, places, self.values[columns])

    def factors(self, terms: Sequence[Term]) -> Tensor:
        return self._first.terms(terms)


def streamed_totals(data: Dataset) -> tuple[Model, Totals]:
    """Return an empty least-squares model on a stream's sample, and the totals of all its rows."""
    assert data.streamed is not None and data.rows is not None
    pilot, covariance, mean, target = data.streamed
    assert isinstance(pilot, Pilot)
    values, kept = data.rows.values.to_dense(), data.kept.tolist()
    numbers, width = {column: at for at, column in enumerate(kept)}, values.shape[1]
    known = [at for at, term in enumerate(pilot.terms) if all(c in numbers for c, _ in term)]
    terms = [(), *map(line, range(len(kept))), *renumbered(pilot.terms, numbers)]
    columns = _Piloted(data.scaling.apply(values).T[data.kept], pilot.columns(values, data.kept))

    spread = covariance.diagonal().sqrt()
    outputs = width + len(pilot.terms) + spread[width + len(pilot.terms) :].nonzero()[:, 0]
    at = torch.cat([columns.index([*kept, *(width + at for at in known)]), outputs])
    # Lines and outputs are standardised, and the other terms stay as they are.
    plain = (at >= width) & (at < width + len(pilot.terms))
    scale, centre = spread[at].where(~plain, 1), pad(mean[at] * plain, (1, 0), value=1)
    moments = pad(covariance[at[:, None], at] / scale / scale[:, None], (1, 0, 1, 0))
    moments, count = (moments + centre * centre[:, None]) * data.n_rows, len(terms)
    sums = Sums(
        moments[:count, :count], moments[:count, count:], moments[count:, count:], data.n_rows
    )

    y = (target[:, outputs - width - len(pilot.terms)] - mean[outputs]) / spread[outputs]
    rows = Rows(columns, LeastSquares(y.T.float().nan_to_num().contiguous()))
    regression = Regression.of(sums, sums.scores.T[:, :0], rows)
    controls = {
        numbers[c]: renumbered(t, numbers) for c, t in pilot.controls.items() if c in numbers
    }
    return Model.empty(rows, data.covariates), Totals(terms, regression, controls, [rows])


def misses_a_curve(own: Model, totals: Totals) -> bool:
    """Tell whether the sample's `own` model clearly needs more than the terms that were summed.

    The first rows of a sorted stream can mislead. Falling back on the sample gives up all other
    rows, so a term must exceed twice its penalty, and the largest χ² that chance gives.
    """
    if isinstance(own.rows.family, SingleIndex) or not (found := curves(own.terms)):
        return isinstance(own.rows.family, SingleIndex)
    (rows,) = totals.blocks
    values = torch.cat([rows.columns.terms(totals.terms), own.rows.columns.terms(found)])
    zeros = values.new_zeros(len(rows.family.y), 0).double()
    regression = Regression.of(Sums.of([rows.at(values, zeros)]), zeros, rows)
    variance = pad(regression.norms.new_full((len(totals.terms),), FLAT), (0, len(found)))
    penalties, chance = Penalties(own), 2 * math.log(rows.columns.width)
    costs = variance.new_tensor([2 * penalties(term) + chance * len(term) for term in found])
    costs = for_outputs(costs, len(zeros))
    return bool((Posterior(regression, variance).gain[len(totals.terms) :] > costs).any())
