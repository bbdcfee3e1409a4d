"""Tall data as its float64 moments, and as stand-in rows R with RᵀR the Gram matrix of all rows."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from knoop_torch.data.arrays import block_rows, first_observed, row_blocks
from knoop_torch.data.dataset import Dataset, check_row_count, varying_columns, varying_outputs
from knoop_torch.data.ordering import column_order
from knoop_torch.data.scaling import ROUNDING, Scaling, check_finite
from knoop_torch.data.table import Schema, Table
from knoop_torch.data.tasks import resolve_task, target_columns
from knoop_torch.runtime.factorisations import cholesky
from knoop_torch.runtime.progress import track
from knoop_torch.streams.sampling import sample_size

# The fewest indicators by which the Gram matrix grows at a time, so that it is seldom copied.
_LEAST_GROWTH = 8
# This lets exact duplicates through the factorisation, and is below float32's resolution.
_RIDGE = 1e-10


class Moments:
    """The Gram matrix of `[1, columns, indicators]`, kept about an origin inside the data.

    The origin is each column's first value, so a large mean costs no accuracy. Indicators are 0/1
    columns added when first needed: one per class, and one per column with missing cells. The
    latter let missing cells be filled with the mean after the pass, when the mean is known.
    """

    def __init__(self, width: int, device: torch.device) -> None:
        self.width = width
        self.origin = torch.full((width,), torch.nan, dtype=torch.float64, device=device)
        self.gram = self.origin.new_zeros(1 + width, 1 + width)
        self._positions: dict[Hashable, int] = {}

    def add(
        self, parts: Sequence[Tensor], classes: Sequence[Hashable], codes: Tensor | None
    ) -> None:
        """Add rows, as matrices side by side on any device. `codes` are places in `classes`."""
        block = self.gram.new_empty(len(parts[0]), 1 + self.width)
        block[:, 0] = 1
        values = block[:, 1:]
        for part, place in zip(parts, values.split([p.shape[1] for p in parts], 1), strict=True):
            place.copy_(part)
        keys: list[Hashable] = []
        indicators = []
        if codes is not None:
            keys += [("class", label) for label in classes]
            indicators.append(codes[:, None] == torch.arange(len(classes), device=codes.device))
        if block.sum().isnan():
            missing = values.isnan()
            first = first_observed(values, missing)
            self.origin = torch.where(self.origin.isnan(), first, self.origin)
            values.sub_(self.origin).masked_fill_(missing, 0)
            gappy = missing.any(dim=0).nonzero()[:, 0]
            keys += [("missing", column) for column in gappy.tolist()]
            indicators.append(missing[:, gappy])
        else:
            self.origin = torch.where(self.origin.isnan(), values[0], self.origin)
            values.sub_(self.origin)
        if not keys:
            self.gram[: 1 + self.width, : 1 + self.width].addmm_(block.T, block)
            return
        block = torch.cat([block, *(part.to(block) for part in indicators)], dim=1)
        at = self._index([*range(1 + self.width), *map(self._position, keys)])
        self.gram[at[:, None], at] += block.T @ block

    def totals(self) -> tuple[Tensor, Tensor]:
        """Return each column's number of observed cells, and their sum."""
        observed = self._observed()[0]
        return observed, self.gram[0, 1 : 1 + self.width] + observed * self.origin.nan_to_num()

    def centred(self, mean: Tensor, classes: Sequence[Hashable], shares: Tensor) -> Tensor:
        """Return the Gram matrix of the columns about `mean`, and of classes about `shares`."""
        at = self._index([self._position(("class", label)) for label in classes])
        shift = mean - self.origin.nan_to_num()

        def centre(gram: Tensor) -> Tensor:
            columns = gram[:, 1 : 1 + self.width] - self._observed(gram) * shift
            return torch.cat([columns, gram[:, at] - gram[:, :1] * shares], dim=1)

        return centre(centre(self.gram).T)

    def _observed(self, gram: Tensor | None = None) -> Tensor:
        """Return the inner products with each column's "is observed" indicator."""
        gram = self.gram[:1] if gram is None else gram
        products = gram[:, :1].repeat(1, self.width)
        gaps = {
            j: self._positions[k]
            for j in range(self.width)
            if (k := ("missing", j)) in self._positions
        }
        products[:, self._index(list(gaps))] -= gram[:, self._index(list(gaps.values()))]
        return products

    def _position(self, key: Hashable) -> int:
        if key not in self._positions:
            self._positions[key] = 1 + self.width + len(self._positions)
            if self._positions[key] >= len(self.gram):
                room = max(_LEAST_GROWTH, len(self._positions))
                self.gram = torch.nn.functional.pad(self.gram, (0, room, 0, room))
        return self._positions[key]

    def _index(self, positions: list[int]) -> Tensor:
        return torch.tensor(positions, dtype=torch.long, device=self.gram.device)


def reduced_rows(copies: int, width: int, outputs: int) -> int:
    """Return the rows of a design built from moments. Data with more rows than this is tall."""
    return copies * width + outputs + 1


def rows_kept(copies: int, width: int, outputs: int) -> int:
    """Return the longest stream that is kept whole. Only in one such can copied rows be found."""
    return max(reduced_rows(copies, width, outputs), sample_size(width))


def from_tall_rows(table: Table, task: str, device: torch.device) -> Dataset:
    """Reduce a table through its moments, which take its rows to `device` a block at a time."""
    check_row_count(len(table.values), table.dropped_rows)
    task = resolve_task(table.target, task)
    outputs = target_columns(table.target, task)
    moments = Moments(table.values.shape[1] + outputs.shape[1], device)
    size = block_rows(moments.width, device)
    targets = track(outputs.split(size), "Reading rows")
    for block, target in zip(row_blocks(table.values, size), targets, strict=True):
        check_finite(block, table.schema)
        moments.add([block, target], (), None)
    observed, sums = moments.totals()
    mean = sums / observed.clamp_min(1)
    gram = moments.centred(mean, (), mean[:0])
    n_rows = len(table.values)
    return from_gram(gram, mean, n_rows - observed, n_rows, task, table.schema, table.dropped_rows)


def from_gram(
    gram: Tensor,
    mean: Tensor,
    missing: Tensor,
    n_rows: int,
    task: str,
    schema: Schema,
    dropped_rows: int,
) -> Dataset:
    """Build stand-in rows from the centred Gram matrix of `[columns, target columns]`."""
    if not gram.isfinite().all():
        raise ValueError("The squares of X or y overflow float64. Rescale values beyond 1e150.")
    spread = (gram.diagonal().clamp_min(0) / n_rows).sqrt()
    scaling = Scaling(mean, spread * (spread > ROUNDING * mean.abs()), missing)
    width = len(schema.owners)
    varying, kept = varying_outputs(scaling[width:]), varying_columns(scaling[:width])
    used = torch.cat([kept, width + varying])
    correlation = gram[used[:, None], used] / (n_rows * spread[used, None] * spread[used])
    sums = [part.sum(dim=1) for part in correlation[: len(kept)].tensor_split([len(kept)], dim=1)]
    order = column_order(sums, mean, kept, schema)
    kept = kept[order]
    order = torch.cat([order, torch.arange(len(kept), len(used), device=order.device)])
    correlation = correlation[order[:, None], order]
    correlation.diagonal().add_(_RIDGE)
    factor = (cholesky(correlation).T * n_rows**0.5).float()
    columns, target = (part.contiguous() for part in factor.split([len(kept), len(varying)], dim=1))
    return Dataset(columns, target, n_rows, True, task, kept, scaling[:width], schema, dropped_rows)
