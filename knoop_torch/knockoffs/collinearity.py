"""Columns that are nearly combinations of others: full sets of dummies, shares of a whole, totals.

A knockoff keeps every linear relation of its original, so the knockoffs of such columns are nearly
copies, and no signal can win against them. A small set is therefore tested as one group. In a large
one, a few signals can still be told from all their fellows, so its relation is released: the
knockoffs are drawn as if it did not hold.
"""

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.knockoffs.basis import Basis
from knoop_torch.runtime.algebra import gram
from knoop_torch.runtime.precision import ROUNDING_32

# A combination of columns counts as constant if its variance is below min(`_ROWS` / n, this bound).
_ROWS, _LARGEST_VARIANCE = 10.0, 0.02
# As the columns near the rows in number, chance alone makes relations.
_MOST_COLUMNS_PER_ROW = 0.8
# A column belongs to a relation only if its share exceeds this part of that bound, since rounding
# puts a little of every column into an exact relation.
_LEAST_SHARE = 0.01
# A larger group would be too vague a discovery, so its relation is released.
_LARGEST_SET = 12
# Beyond these rows the correlations take float64, as the bound nears the rounding of float32.
_MOST_SINGLE_ROWS = 20_000


def related_groups(data: Dataset, groups: list[int]) -> list[int] | None:
    """Join groups, given for each column, that are related. Return None if none are."""
    if not negligible_variance(data.n_rows, max(groups) + 1):
        return None
    basis = Basis(data.columns, torch.tensor(groups, device=data.columns.device))
    if not (found := _relations(basis.components(data.columns), data.n_rows)):
        return None
    features: list[set[int]] = [set() for _ in range(basis.n_groups)]
    dummies = [True] * basis.n_groups
    for group, owner, is_dummy in zip(groups, data.owners, _dummies(data), strict=True):
        features[group].add(owner)
        dummies[group] &= is_dummy
    of_components = basis.groups.tolist()
    sets = [{of_components[component] for component in related} for related in found]
    labels = _joined(sets, [len(members) for members in features], dummies)
    return [labels[group] for group in groups]


def negligible_variance(n_rows: int, width: int) -> float:
    """Return the variance below which a unit combination of standardised columns is a relation.

    Chance alone shrinks the smallest variance by the Marchenko-Pastur factor (1 - √(p/n))².
    """
    if width > _MOST_COLUMNS_PER_ROW * n_rows:
        return 0
    return float(min(_LARGEST_VARIANCE, _ROWS / n_rows) * (1 - (width / n_rows) ** 0.5) ** 2)


def correlation_of(columns: Tensor, n_rows: int) -> Tensor:
    """Return the correlation of standardised columns, in float32 unless the rows are very many."""
    return gram((columns.double() if n_rows > _MOST_SINGLE_ROWS else columns).T) / n_rows


def _relations(columns: Tensor, n_rows: int) -> list[list[int]]:
    """Return the sets of standardised columns that nearly cancel, each as small as it can be."""
    if not (least := negligible_variance(n_rows, columns.shape[1])):
        return []
    shifted = correlation_of(columns, n_rows)
    shifted.diagonal().sub_(least)
    if not torch.linalg.cholesky_ex(shifted).info:
        return []
    variances, vectors = torch.linalg.eigh(shifted.double())
    if not (count := int((variances < 0).sum())):
        return []
    # Eigenvectors mix the relations. In reduced echelon form each has a column of its own.
    vectors = vectors[:, :count]
    pivots = torch.linalg.lu(vectors).P.argmax(dim=0)[:count]
    weights = torch.linalg.solve(vectors[pivots].T, vectors.T)
    shares = weights.square() / weights.square().sum(dim=1, keepdim=True)
    # A relation holds without the columns whose share in it is no more than its own variance.
    needed = shares > (variances[count - 1] + least).clamp_min(_LEAST_SHARE * least)
    return [row.nonzero()[:, 0].tolist() for row in needed]


def _dummies(data: Dataset) -> list[bool]:
    """Tell from the moments which columns hold zeros and ones: their variance is m (1 - m)."""
    mean, variance = data.scaling.mean, data.scaling.spread.square()
    observed = 1 - data.scaling.missing / data.n_rows
    found = (variance - mean * (1 - mean) * observed).abs() < ROUNDING_32 * variance
    return found[data.kept].tolist()


def _joined(sets: list[set[int]], sizes: list[int], dummies: list[bool]) -> list[int]:
    """Return a new label for each group, given the sets of groups that are related.

    Overlapping sets become one group if that has at most `_LARGEST_SET` features. Dummies are the
    levels of a category, so they are joined whatever their number, but one set at a time.
    """
    chains: list[set[int]] = []
    for related in sets:
        touching = [chain for chain in chains if chain & related]
        chains = [chain for chain in chains if not chain & related] + [related.union(*touching)]
    chosen = [chain for chain in chains if sum(sizes[group] for group in chain) <= _LARGEST_SET]
    chosen += sorted((s for s in sets if all(dummies[group] for group in s)), key=len)
    labels, taken = list(range(len(sizes))), set[int]()
    for related in chosen:
        free = related - taken
        for group in free:
            labels[group] = min(free)
        taken |= free
    return labels


def released(correlation: Tensor, n_rows: int) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and vectors, with every relation given the variance of one column."""
    variances, vectors = torch.linalg.eigh(correlation.double())
    return variances.where(variances >= negligible_variance(n_rows, len(variances)), 1), vectors
