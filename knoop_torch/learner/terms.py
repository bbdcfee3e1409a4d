"""The learner's terms: products of shapes of up to three columns."""

import copy
import math
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.data.facts import RowFacts
from knoop_torch.data.whitening import Whitening
from knoop_torch.learner.shapes import (
    COUNT,
    FIRST_STEP,
    LOG_PRIOR,
    SMOOTH,
    VALUE,
    first_shapes,
    knotted_shapes,
    other_side,
    ranks,
    smooth_shape,
)
from knoop_torch.learner.sums import Shapes
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.precision import ROUNDING_32

# Pairs of (column, shape) in rising order. The empty term is the constant.
Term = tuple[tuple[int, int], ...]
Factors = tuple[Tensor, dict[tuple[int, int], int]]

# Products of more factors are too many to search, and too noisy to find.
HIGHEST_DEGREE = 3
# Bounds on memory: for a table of every factor, for a block of shapes, and for what is remembered.
_CELLS_TO_KEEP, _CELLS_AT_ONCE, _CELLS_TO_REMEMBER = 2**20, 2**21, 2**23
# A larger request would push out too much of what is remembered.
_LARGEST_REQUEST = _CELLS_TO_REMEMBER // 4


class Pairs(NamedTuple):
    """The pairs of columns that a scan found for the `pull` of some fit."""

    pull: Tensor
    firsts: Tensor
    seconds: Tensor


class Columns:
    """Standardised columns, held as `(width, rows)` beside their ranks.

    Every model has the terms in `base`: the constant and the `covariates`. A fit sees its terms
    through the `whitening`, and takes only whole `units` of rows for independent. Their noise is
    `unwhitened` if it is known to be shared, and no whitening undoes that. What dependence is left
    raises the variance of a typical score by the `inflation`.
    """

    whitening: Whitening | None = None
    units: LabelSums | None = None
    unwhitened = False
    inflation = 1.0
    last_pairs: Pairs | None = None

    def __init__(self, columns: Tensor, covariates: Sequence[int] = ()) -> None:
        self.covariates = list(covariates)
        self.base: list[Term] = [(), *(((column, VALUE),) for column in covariates)]
        self.values = columns.T.contiguous()
        self.ranks = ranks(self.values)
        self.width, self.n_rows = self.values.shape
        self._remembered: dict[Term, Tensor] = {}
        self._coarse: dict[int, list[Shapes]] = {}

    def under(
        self, whitening: Whitening | None, facts: RowFacts, unwhitened: bool = False
    ) -> "Columns":
        """Return the same columns, for rows with these facts."""
        other = copy.copy(self)
        other.whitening, other.unwhitened = whitening, unwhitened
        if facts.dependent:
            units = facts.units()
            other.units = LabelSums(units.to(self.values.device), int(units.max()) + 1)
        return other

    def inflated(self, inflation: float) -> "Columns":
        """Return the same columns, with this `inflation`."""
        other = copy.copy(self)
        other.inflation = inflation
        return other

    def seen(self, vectors: Tensor) -> Tensor:
        """Return `(..., rows)` vectors as a fit sees them: if whitened, at a mean square of one."""
        if self.whitening is None:
            return vectors
        white = self.whitening(vectors)
        return white * inverse_size(white)

    def index(self, positions: Sequence[int] | Sequence[Sequence[int]]) -> Tensor:
        """Return positions as a tensor on the columns' device."""
        return torch.tensor(positions, dtype=torch.long, device=self.values.device)

    def shapes(self, columns: Sequence[int], count: int) -> Tensor:
        """Return the first shapes of some columns, `(columns, count, rows)`."""
        at = self.index(columns)
        return first_shapes(self.values.index_select(0, at), self.ranks.index_select(0, at), count)

    def coarse(self, count: int) -> Iterable[Shapes]:
        """Return the first shapes of all columns, in blocks. Those of a small table are kept."""
        if count in self._coarse:
            return self._coarse[count]
        step = max(1, _CELLS_AT_ONCE // (count * self.n_rows))
        parts = zip(self.values.split(step), self.ranks.split(step), strict=True)
        blocks = (Shapes(first_shapes(values, rank, count)) for values, rank in parts)
        if 2 * count * self.values.numel() > _CELLS_TO_REMEMBER:
            return blocks
        return self._coarse.setdefault(count, [*blocks])

    def terms(self, terms: Sequence[Term]) -> Tensor:
        """Return `(terms, rows)` values with a mean square of one, or all zero."""
        if self._every_factor or len(terms) * self.n_rows > _LARGEST_REQUEST:
            return self._computed(terms)
        known = self._remembered
        if len(known) * self.n_rows > _CELLS_TO_REMEMBER:
            known.clear()
        if new := [term for term in dict.fromkeys(terms) if term not in known]:
            known.update(zip(new, self._computed(new).unbind(), strict=True))
        return torch.stack([known[term] for term in terms])

    def _computed(self, terms: Sequence[Term]) -> Tensor:
        table, place = self._every_factor or self._factors([f for term in terms for f in term])
        degree = max(1, *map(len, terms))
        slots = self.index(
            [[place[t[d]] if d < len(t) else 0 for t in terms] for d in range(degree)]
        )
        product = table.index_select(0, slots[0])
        for slot in slots[1:]:
            product *= table.index_select(0, slot)
        return product * inverse_size(product)

    def regressors(self, terms: Sequence[Term]) -> Tensor:
        """Return the terms as a fit sees them."""
        return self.seen(self.terms(terms))

    @cached_property
    def _every_factor(self) -> Factors | None:
        """On a small table, looking factors up takes far fewer operations than computing them."""
        numbers = [*range(COUNT), *map(other_side, range(FIRST_STEP, COUNT))]
        if len(numbers) * self.values.numel() > _CELLS_TO_KEEP:
            return None
        return self._factors([(column, n) for column in range(self.width) for n in numbers])

    def _factors(self, factors: Iterable[tuple[int, int]]) -> Factors:
        """Return the constant and these factors as the rows of a table, and each factor's row."""
        kinds: dict[int, list[tuple[int, int]]] = {}
        for factor in dict.fromkeys(factors):
            kinds.setdefault(min(factor[1], SMOOTH), []).append(factor)
        parts = [self.values.new_ones(1, self.n_rows)]
        for kind, alike in kinds.items():
            at = self.index([column for column, _ in alike])
            rank = self.ranks.index_select(0, at)
            if kind < SMOOTH:
                parts.append(smooth_shape(kind, self.values.index_select(0, at), rank))
            else:
                parts.append(knotted_shapes([shape for _, shape in alike], rank))
        return torch.cat(parts), {factor: at for at, factor in enumerate(chain(*kinds.values()), 1)}


def inverse_size(vectors: Tensor) -> Tensor:
    """Return one over the root mean square of `(..., rows)` vectors, or zero if that is none."""
    size = vectors.norm(dim=-1, keepdim=True) / vectors.shape[-1] ** 0.5
    # Centring leaves rounding where a shape is constant, as a V is on a balanced dummy.
    return torch.where(size > ROUNDING_32, 1 / size, 0)


def times(term: Term, column: int, shape: int) -> Term:
    """Return the term with one more factor."""
    return tuple(sorted((*term, (column, shape))))


def columns_in(terms: Iterable[Term]) -> list[int]:
    """Return the columns that the terms use, in order of first appearance."""
    return list(dict.fromkeys(column for term in terms for column, _ in term))


def log_prior(term: Term, used: Collection[int], width: int) -> float:
    """Return the share of a test's level for a term that a search has found.

    Each factor is a shape of one of the columns in use, or else of one among all.
    """
    choices = (len(used) if column in used else 2 * width for column, _ in term)
    return sum(LOG_PRIOR[shape % COUNT] for _, shape in term) - sum(map(math.log, choices))
