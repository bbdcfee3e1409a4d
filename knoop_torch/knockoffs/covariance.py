"""The Gaussian law that knockoffs are drawn from: estimated from the rows, or the user's own."""

from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.knockoffs.dependences import correlation_of, released
from knoop_torch.knockoffs.factors import factor_model
from knoop_torch.knockoffs.gaussian import DenseModel, FactorModel
from knoop_torch.runtime.algebra import gram
from knoop_torch.runtime.messages import warn

# A dense covariance is cheap up to this width, and cannot be learned beyond so many columns a row.
_WIDEST_DENSE, _COLUMNS_PER_ROW = 512, 4
# Directions with less variance than this many rows' worth cannot tell copies apart. Without the
# floor, one linear dependence among the columns would leave all of them untestable.
_FLOOR_ROWS = 6
# Up to this condition number, an inverse in float32 keeps three digits or more.
_SINGLE_CONDITION = 1e4
# The logits of the weights on the identity that are tried: from 10⁻⁶ to 0.99, a fifth apart.
_LOGITS = (-14, 5, 96)
# At a mean leverage of one, the rows are fitted exactly and the weight must lose.
_LEAST_UNEXPLAINED = 1e-12
# A given covariance may have been rounded. Relative to its scale, this much asymmetry passes, and
# this negative an eigenvalue, and one below the last counts as zero.
_ASYMMETRY, _NEGATIVE, _SINGULAR = 1e-4, -1e-5, 1e-7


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
