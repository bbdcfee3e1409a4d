"""The Gaussian law that knockoffs are drawn from: a shrunk estimate, a factor model, or given."""

from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.knockoffs.collinearity import correlation_of, released
from knoop_torch.knockoffs.gaussian import DenseModel, FactorModel
from knoop_torch.runtime.algebra import gram, squared_norms
from knoop_torch.runtime.messages import warn
from knoop_torch.runtime.seeding import make_generator

# A factor model replaces the dense covariance beyond both this width and these columns per row.
_WIDEST_DENSE, _COLUMNS_PER_ROW = 512, 4
# The shrinkage is at least this over n. Without that floor, one linear dependence among the columns
# would leave all of them untestable.
_FLOOR_ROWS = 6
# Up to this condition number, an inverse in float32 keeps three digits or more.
_SINGLE_CONDITION = 1e4
# The logits of the weights on the identity that are tried: from 10⁻⁶ to 0.99, a fifth apart.
_LOGITS = (-14, 5, 96)
# At a mean leverage of one, the rows are fitted exactly and the weight must lose.
_LEAST_UNEXPLAINED = 1e-12
# Tolerances for a given covariance, relative to its scale: the largest asymmetry, the most negative
# eigenvalue, and the eigenvalue below which it counts as singular.
_ASYMMETRY, _NEGATIVE, _SINGULAR = 1e-4, -1e-5, 1e-7
# Beyond `_MOST_EXACT_ROWS`, subspace iteration finds only the `_LEADING` components.
_MOST_EXACT_ROWS, _LEADING, _ROUNDS = 2560, 256, 3
# Each factor costs a degree of freedom, so most of the rows are left to the residual variances.
_ROWS_PER_FACTOR = 4
# The largest eigenvalue of noise scatters about the edge, so a factor must pass it by this ratio.
# Where the factors explain everything the edge is zero, and rounding must not pass it.
_EDGE_MARGIN, _LEAST_EDGE = 1.05, 1e-4
# The residual variance is S too. At zero a column's knockoffs would be its copies.
_LEAST_RESIDUAL = 1e-3


def is_wide(n_rows: int, width: int) -> bool:
    """Tell whether the columns so outnumber the rows that only a factor model can be learned."""
    return width > max(_WIDEST_DENSE, _COLUMNS_PER_ROW * n_rows)


def estimated_model(
    columns: Tensor, n_rows: int, release: bool = False
) -> DenseModel | FactorModel:
    """Estimate the law of standardised columns. `release` leaves their linear relations out."""
    rows, width = columns.shape
    if is_wide(n_rows, width):
        return factor_model(columns)
    correlation = correlation_of(columns, n_rows)
    if release:
        variances, vectors = released(correlation, n_rows)
        weight = float(shrinkage(variances.clamp_min(0), n_rows, width))
        return DenseModel(gram(vectors * (weight + (1 - weight) * variances).rsqrt()))
    smaller = correlation if width <= rows else gram(columns.to(correlation)) / n_rows
    eigenvalues = torch.linalg.eigvalsh(smaller)
    weight = float(shrinkage(eigenvalues.double().clamp_min(0), n_rows, width))
    if eigenvalues[-1] > _SINGLE_CONDITION * weight:
        correlation = correlation.double()
    correlation = correlation * (1 - weight)
    correlation.diagonal().add_(weight)
    return DenseModel(torch.cholesky_inverse(torch.linalg.cholesky(correlation)).double())


def shrinkage(eigenvalues: Tensor, n_rows: int, width: int) -> Tensor:
    """Return the weight w on the identity with the best leave-one-out Gaussian likelihood.

    With e = w + (1 - w) λ for each eigenvalue λ, and t = Σ λ / e, it minimises

        Σ log e + t / (1 - (1 - w) t / (n - 1)).

    That takes each row's leverage at its mean, so that the eigenvalues are all that is needed.
    Estimates that minimise squared error (OAS, Ledoit-Wolf) get the small eigenvalues wrong, and
    those are the ones that knockoffs depend on.
    """
    grid = torch.linspace(*_LOGITS, dtype=eigenvalues.dtype, device=eigenvalues.device).sigmoid()
    weights = grid.clamp_min(min(0.5, _FLOOR_ROWS / n_rows))
    shrunk = torch.addcmul(weights[:, None], 1 - weights[:, None], eigenvalues)
    trace = (eigenvalues / shrunk).sum(dim=1)
    log_determinant = shrunk.log().sum(dim=1) + (width - len(eigenvalues)) * weights.log()
    unexplained = (1 - (1 - weights) * trace / (n_rows - 1)).clamp_min(_LEAST_UNEXPLAINED)
    return weights[(log_determinant + trace / unexplained).argmin()]


def read_covariance(covariance: Any, width: int, device: torch.device) -> Tensor:
    """Return the user's covariance in float64, checked for shape, symmetry and finite values."""
    matrix = as_tensor(covariance, "covariance")
    if matrix.shape != (width, width):
        raise ValueError(
            f"covariance must have shape {(width, width)}, one row for each numeric column of X, "
            f"but its shape is {tuple(matrix.shape)}."
        )
    matrix = matrix.to_dense().to(device).double()
    if not matrix.isfinite().all():
        raise ValueError("covariance holds NaN or infinite values. Omit it to have it estimated.")
    spread = matrix.diagonal().abs().sqrt()
    if ((matrix - matrix.T).abs() > _ASYMMETRY * spread * spread[:, None]).any():
        raise ValueError("covariance is not symmetric. Check that it is not a Cholesky factor.")
    return (matrix + matrix.T) / 2


def correlation_root(covariance: Tensor) -> Tensor:
    """Return R with RᵀR the correlation matrix: rows that stand in for the whole population."""
    spread = covariance.diagonal().sqrt()
    if not (spread > 0).all():
        raise ValueError(
            "covariance is not positive definite: it gives a column that varies in X a variance "
            "of zero or less. Correct it, or omit it to have it estimated."
        )
    values, vectors = torch.linalg.eigh(covariance / spread / spread[:, None])
    if values[0] < _NEGATIVE * values[-1]:
        raise ValueError(
            "covariance is not positive semi-definite: as a correlation matrix it has the "
            f"eigenvalue {float(values[0]):.3g}. Correct it, or omit it to have it estimated."
        )
    return (vectors * values.clamp_min(0).sqrt()) @ vectors.T


def known_model(root: Tensor, n_rows: int) -> DenseModel:
    """Return the law with covariance `root.T @ root`, repaired where that is singular."""
    values, vectors = torch.linalg.eigh(root.T @ root)
    singular = values < _SINGULAR * values[-1]
    if count := int(singular.sum()):
        floor = min(0.5, _FLOOR_ROWS / n_rows)
        warn(
            f"covariance is singular: some columns are combinations of others. {count} of its "
            f"eigenvalues were raised to {floor:.2g}, so the FDR guarantee is approximate. Drop "
            "or group the dependent columns to keep it exact."
        )
        values = torch.where(singular, floor, values)
    return DenseModel((vectors / values) @ vectors.T, known=True)


def factor_model(columns: Tensor) -> FactorModel:
    """Keep the principal components of standardised columns that stand out of the noise.

    Part of each eigenvalue λ is noise that happens to point its way, so its loadings are shrunk by
    √(1 - bulk · p / (n - 1) / λ). The residual variances make up for the k degrees of freedom lost.
    """
    n_rows, width = columns.shape
    variances, scores = _components(columns)
    total = squared_norms(columns).double().sum() / n_rows
    count, bulk = _factors(variances, total, n_rows, width)
    loadings = columns.T @ scores[:, :count].to(columns) / n_rows**0.5
    explained = squared_norms(loadings.T) if count else columns.new_zeros(width)
    residual = (1 - explained) * (n_rows - 1) / (n_rows - 1 - count)
    signal = (1 - bulk * width / (n_rows - 1) / variances[:count]).clamp_min(0)
    return FactorModel(loadings * signal.sqrt().to(columns), residual.clamp_min(_LEAST_RESIDUAL))


def _factors(variances: Tensor, total: Tensor, n_rows: int, width: int) -> tuple[int, Tensor]:
    """Return the number of factors, and the bulk: the mean variance in the other directions.

    After k factors, the next must pass Marchenko and Pastur's bulk · (1 + √((p - k)/(n - 1 - k)))².
    """
    most = min(n_rows // _ROWS_PER_FACTOR + 1, len(variances))
    taken = torch.arange(most, device=variances.device)
    left = (total - variances.expand(most, -1).tril(-1).sum(dim=1)).clamp_min(0)
    bulk = left / (width - taken)
    edge = _EDGE_MARGIN * bulk * (1 + ((width - taken) / (n_rows - 1 - taken)).sqrt()) ** 2
    count = int((variances[taken] > edge.clamp_min(_LEAST_EDGE))[:-1].cumprod(0).sum())
    return count, bulk[count]


def _components(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return the falling variances of the principal components, and their unit scores."""
    if len(columns) <= _MOST_EXACT_ROWS:
        variances, scores = torch.linalg.eigh(gram(columns).double())
    else:
        # The law is a property of X, so the start does not follow the user's seed.
        generator = make_generator(0, "components", columns.device)
        products = columns.new_empty(_LEADING, columns.shape[1]).normal_(generator=generator)
        for _ in range(_ROUNDS):
            frame = torch.linalg.qr((columns @ products.T).double()).Q
            products = frame.T.to(columns) @ columns
        variances, vectors = torch.linalg.eigh(gram(products.double()))
        scores = frame @ vectors
    return variances.flip(0).clamp_min(0) / len(columns), scores.flip(1)
