"""Drawing the knockoff copies of a data set, for screening or for the user."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_matrix
from knoop_torch.data.dataset import Dataset, check_row_count
from knoop_torch.data.ordering import column_order, correlation_sums
from knoop_torch.data.scaling import Scaling, standardise
from knoop_torch.knockoffs.adjustment import Adjustment
from knoop_torch.knockoffs.basis import Basis
from knoop_torch.knockoffs.covariance import (
    correlation_root,
    estimated_model,
    is_wide,
    known_model,
    read_covariance,
)
from knoop_torch.knockoffs.design import Design, normalise
from knoop_torch.knockoffs.gaussian import DenseModel, FactorModel, gaussian_copies
from knoop_torch.knockoffs.recursion import Sampler, recursive_copies
from knoop_torch.runtime.devices import workable
from knoop_torch.runtime.memory import explaining_shortage, require_memory
from knoop_torch.runtime.messages import check_integer, warn
from knoop_torch.runtime.precision import full_precision, working_dtype
from knoop_torch.runtime.progress import reporting, stage
from knoop_torch.runtime.sharing import can_keep, once

# Layers are capped at this in the memory estimate, which must stay a finite float.
_MOST_LAYERS = 200
# A given standard deviation is warned of if it is off by a factor above `_MISFIT` +
# `_CHANCE_MISFIT` / n.
_MISFIT, _CHANCE_MISFIT = 1.5, 100
# Bytes for each cell of the design with its temporaries, each of its columns, each cell of the data
# in its several forms, and each cell of a dense covariance with its factors.
_DESIGN_BYTES, _COLUMN_BYTES, _DATA_BYTES, _COVARIANCE_BYTES = 7, 200, 12, 48
_FEWER_LAYERS = "Each layer doubles it: use fewer layers, or fewer rows or columns."


class Population:
    """What is known of the law of some standardised columns: their rows, or a true covariance.

    `rows` has the population's correlations as its inner products. Whatever is derived from a true
    covariance alone (groups, components, S) keeps the knockoffs exact. `kept` gives each
    column's place in the `scaling` and the `covariance`.
    """

    def __init__(
        self, columns: Tensor, n_rows: int, scaling: Scaling, kept: Tensor, covariance: Any
    ) -> None:
        self.columns = self.rows = columns
        self.n_rows, self.known = n_rows, covariance is not None
        self.spread = scaling.spread[kept]
        if self.known:
            matrix = read_covariance(covariance, len(scaling.spread), columns.device)
            matrix = matrix[kept[:, None], kept]
            self.rows = correlation_root(matrix)
            ratio = self.spread / matrix.diagonal().sqrt()
            self.columns, self.spread = columns * ratio.to(columns), self.spread / ratio
            if (worst := float(ratio.log().abs().max().exp())) > _MISFIT + _CHANCE_MISFIT / n_rows:
                warn(
                    f"covariance does not fit X: a column's standard deviation is off by a factor "
                    f"of {worst:.3g}, which voids the FDR guarantee. Give it in the units of X."
                )

    @stage("Estimating the covariance")
    def model(self, basis: Basis, release: bool = False) -> DenseModel | FactorModel:
        """Return the Gaussian law of the components."""
        if self.known:
            return known_model(basis.components(self.rows), self.n_rows)
        return estimated_model(basis.components(self.columns), self.n_rows, release)


def gaussian_designs(
    data: Dataset, population: Population, groups: Tensor, copies: int, release: bool,
    adjustment: Adjustment | None = None, draws: int = 1,
) -> Callable[[int], Design]:  # fmt: skip
    """Return a function from a seed to a design: each group's principal components, with copies."""
    basis, model = _fitted(population, groups=groups, kept=data.kept, release=release)
    unseen_rows = data.n_rows - 1 - len(data.columns) if data.reduced else 0

    def drawn(seed: int) -> Tensor:
        components = basis.components(population.columns)
        components = adjustment.unweighted(components) if adjustment else components
        columns = gaussian_copies(components, model, copies, seed, unseen_rows)
        if adjustment:
            adjustment.apply(columns)
        return normalise(columns, centre=not (data.reduced or adjustment))

    def design(seed: int) -> Design:
        keeps = can_keep(population, draws * copies * data.columns.nbytes, data.columns.device)
        # A user's statistic may write to its design.
        columns = _kept(population, seed, drawn=drawn).clone() if keeps else drawn(seed)
        target = torch.nn.functional.pad(data.target, (0, 0, 0, len(columns) - len(data.target)))
        return Design(columns, target, adjustment.n_rows if adjustment else data.n_rows, basis)

    return design


@once
def _fitted(
    population: Population, *, groups: Tensor, kept: Tensor, release: bool
) -> tuple[Basis, DenseModel | FactorModel]:
    # The data decided the columns' order, and must have no say in what a true covariance gives.
    basis = Basis(population.rows, groups, kept if population.known else None)
    return basis, population.model(basis, release)


@once
def _kept(_: Population, seed: int, *, drawn: Callable[[int], Tensor]) -> Tensor:
    return drawn(seed)


def sampled_design(
    data: Dataset, values: Tensor, sampler: Sampler, groups: Tensor, layers: int, seed: int
) -> Design:
    """Build the design from a user's sampler, which sees every column in its own units."""
    values = values.to_dense().to(working_dtype(values))
    values = torch.where(values.isnan(), data.scaling.mean.to(values), values)
    stacked = recursive_copies(values, sampler, layers, seed)[..., data.kept]
    columns = standardise(stacked.flatten(1))[0].view(stacked.shape)
    return Design(normalise(columns, centre=False), data.target, data.n_rows, Basis(None, groups))


def check_source(covariance: Any, sampler: Any) -> None:
    """Raise unless the knockoffs have one source."""
    if sampler is not None and not callable(sampler):
        raise TypeError(f"sampler must be a function from X to its knockoffs, not {sampler!r}.")
    if sampler is not None and covariance is not None:
        raise ValueError("covariance is for the built-in sampler only: pass it or sampler.")


def copies_of(layers: int) -> int:
    """Return the number of copies of each feature, the original included."""
    return 1 << min(layers, _MOST_LAYERS)


def require_room(
    n_rows: int, width: int, layers: int, device: torch.device, extra_bytes: float = 0
) -> None:
    """Refuse a design that cannot fit. `n_rows` counts the rows that it would really hold."""
    columns = float(copies_of(layers)) * width
    model = 0 if is_wide(n_rows, width) else _COVARIANCE_BYTES * width**2
    design = (_DESIGN_BYTES * n_rows + _COLUMN_BYTES) * columns
    require_memory(
        design + _DATA_BYTES * n_rows * width + model + extra_bytes,
        device,
        f"A design of {n_rows:,} rows and {width:,} columns with layers={layers}",
        _FEWER_LAYERS,
    )


def sample_knockoffs(
    X: Any,
    *,
    layers: int = 3,
    covariance: Any = None,
    sampler: Sampler | None = None,
    seed: int = 0,
) -> Tensor:
    """Return X and its knockoffs as `(rows, 2**layers, features)`, in X's units. `[:, 0]` is X.

    For Gaussian X with the given `covariance`, a feature's copies can be permuted without changing
    the joint law. Without it the covariance is estimated, and that holds approximately. A `sampler`
    maps a `(rows, columns)` tensor to one knockoff of it, and is stacked by Algorithm 2.

    >>> sample_knockoffs(torch.randn(50, 4), layers=2).shape
    torch.Size([50, 4, 4])
    """
    layers, seed = check_integer("layers", layers, 1), check_integer("seed", seed)
    check_source(covariance, sampler)
    values = as_matrix(X, "X")
    with explaining_shortage("Sampling knockoffs", _FEWER_LAYERS):
        return _stacked(workable(values), layers, covariance, sampler, seed).to(values.device)


def _stacked(
    values: Tensor, layers: int, covariance: Any, sampler: Sampler | None, seed: int
) -> Tensor:
    check_row_count(len(values))
    output = torch.float64.itemsize * values.numel() * float(copies_of(layers))
    require_room(len(values), values.shape[1], layers, values.device, output)
    values = values.to_dense().to(working_dtype(values))
    if not values.isfinite().all():
        raise ValueError("X holds NaN or infinite values. Fill or drop them first.")
    with full_precision(values.device), reporting(None):
        if sampler is not None:
            return recursive_copies(values, sampler, layers, seed)
        result = values[:, None].repeat(1, 2**layers, 1)
        columns, scaling = standardise(values)
        kept = scaling.spread.nonzero()[:, 0]
        if len(kept):
            # In the order that screening takes, so that one seed gives both the same knockoffs.
            kept = kept[column_order(correlation_sums(columns[:, kept]), scaling.mean, kept)]
            population = Population(columns[:, kept], len(values), scaling, kept, covariance)
            basis = Basis(None, torch.arange(len(kept), device=values.device))
            knockoffs = gaussian_copies(
                population.columns, population.model(basis), 2**layers, seed
            )
            knockoffs = knockoffs[:, 1:].to(values)
            mean = values[:, kept].double().mean(dim=0).to(values)
            result[:, 1:, kept] = knockoffs.mul_(population.spread.to(values)).add_(mean)
        return result
