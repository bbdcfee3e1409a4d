"""The model's terms: products of basis functions of up to three columns, as in MARS."""

from collections.abc import Iterable, Sequence
from functools import cache, reduce

import torch
from torch import Tensor

from knoop_torch.models.basis_functions import BASES, RANK, VALUE, evaluated, ranks
from knoop_torch.runtime.sharing import once

# Pairs of (column, basis function) in rising order. The empty term is the constant.
Term = tuple[tuple[int, int], ...]


def line(column: int) -> Term:
    """Return the term that is a column as it stands."""
    return ((column, VALUE),)


def is_line(term: Term) -> bool:
    """Tell whether a term is a column as it stands."""
    return len(term) == 1 and term[0][1] == VALUE


def curves(terms: Iterable[Term]) -> list[Term]:
    """Return the terms that are neither the constant nor a line."""
    return [term for term in terms if term and not is_line(term)]


def times(term: Term, column: int, basis: int) -> Term:
    """Return the term with one more factor."""
    return tuple(sorted((*term, (column, basis))))


def parts(terms: Iterable[Term]) -> list[Term]:
    """Return what is left of the products when factors are taken away."""
    rests = [t[:at] + t[at + 1 :] for t in terms if len(t) > 1 for at in range(len(t))]
    return distinct(rests, parts(rests)) if rests else []


def distinct(*lists: Iterable[Term]) -> list[Term]:
    """Join lists of terms, each term at its first appearance."""
    return list(dict.fromkeys(term for terms in lists for term in terms))


def columns_in(terms: Iterable[Term]) -> list[int]:
    """Return the columns that the terms use, in order of first appearance."""
    return list(dict.fromkeys(column for term in terms for column, _ in term))


def factors_of(columns: Tensor, bases: Tensor) -> Tensor:
    """Pair columns with basis functions along a last dimension, as a `Term` does."""
    return torch.stack(torch.broadcast_tensors(columns, bases), dim=-1)


def in_both_kinds(columns: Tensor) -> Tensor:
    """Turn `(..., terms, degree)` columns into products of their values, then of their ranks."""
    kinds = [factors_of(columns, torch.full_like(columns, basis)) for basis in (VALUE, RANK)]
    return torch.cat(kinds, dim=-3)


class Columns:
    """Standardised `(width, rows)` `values` beside their `ranks`, which lie between -1 and 1."""

    def __init__(self, values: Tensor, rank: Tensor | None = None) -> None:
        self.width, self.n_rows = values.shape
        self.device = values.device
        self._sources = values.new_empty(2 * self.width + 1, self.n_rows)
        self.values, self.ranks, ones = self._sources.split([self.width, self.width, 1])
        self.values.copy_(values)
        rank = ranks(self.values, out=self.ranks) if rank is None else self.ranks.copy_(rank)
        rank.mul_(2).sub_(1)
        ones.fill_(1)

    def index(self, places: Sequence[int] | Sequence[Sequence[int]]) -> Tensor:
        """Return positions as a tensor on the columns' device."""
        return torch.tensor(places, dtype=torch.long, device=self.device)

    def bases(self, columns: Tensor, count: int, first: int = 0) -> Tensor:
        """Return the basis functions from `first` up to `count`, as `(..., bases, rows)`."""
        table = _table(self.device)[first:count]
        return evaluated(self._at(columns[..., None] + self.width * table[:, 0].long()), table)

    def part(self, columns: Tensor, rows: Tensor) -> "Columns":
        """Return each target's `columns` on its own `rows`, one target's after another."""
        at = columns[..., None], rows[:, None]
        return Columns(self.values[at].flatten(0, 1), (self.ranks[at].flatten(0, 1) + 1) / 2)

    def lines(self, columns: Tensor) -> Tensor:
        """Return the values of some columns, where the place behind the last is the constant."""
        return self._at(columns + self.width * (columns == self.width))

    def products(self, factors: Tensor) -> Tensor:
        """Return the values of terms of one degree, which are given as `(..., degree, 2)`."""
        values = []
        for factor in factors.unbind(-2):
            table = _table(self.device)[factor[..., 1]]
            sources = self._at(factor[..., 0] + self.width * table[..., 0].long())
            values.append(evaluated(sources, table) if (factor[..., 1] > RANK).any() else sources)
        return reduce(Tensor.mul_, values)

    def terms(self, terms: Sequence[Term]) -> Tensor:
        """Return the `(terms, rows)` values of some terms."""
        values = self._factors([term[0] if term else (2 * self.width, VALUE) for term in terms])
        for depth in range(1, max(map(len, terms), default=0)):
            deep = [at for at, term in enumerate(terms) if len(term) > depth]
            factors, places = self._factors([terms[at][depth] for at in deep]), self.index(deep)
            values.index_copy_(0, places, factors.mul_(values.index_select(0, places)))
        return values

    def factors(self, terms: Sequence[Term]) -> Tensor:
        """Return the values that some terms have as factors of a product."""
        return self.terms(terms)

    def _at(self, places: Tensor) -> Tensor:
        return self._sources.index_select(0, places.flatten()).unflatten(0, places.shape)

    def _factors(self, factors: Sequence[tuple[int, int]]) -> Tensor:
        places = [column + self.width * BASES[basis].ranked for column, basis in factors]
        values = self._sources.index_select(0, self.index(places))
        if bent := [at for at, (_, basis) in enumerate(factors) if basis > RANK]:
            at, bases = self.index([bent, [factors[place][1] for place in bent]])
            found = evaluated(values.index_select(0, at), _table(self.device)[bases])
            values.index_copy_(0, at, found)
        return values


@once
def columns_of(standardised: Tensor) -> Columns:
    """Rank `(rows, width)` values."""
    return Columns(standardised.T)


@cache
def _table(device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(BASES, dtype=torch.float32, device=device)
