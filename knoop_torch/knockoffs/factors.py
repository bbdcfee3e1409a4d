"""The law of columns that far outnumber the rows: a few shared factors, and a diagonal."""

import torch
from torch import Tensor

from knoop_torch.knockoffs.gaussian import FactorModel
from knoop_torch.runtime.algebra import gram, squared_norms
from knoop_torch.runtime.seeding import make_generator

# Beyond so many rows, only so many leading components are found, by rounds of subspace iteration.
_MOST_EXACT_ROWS, _LEADING, _ROUNDS = 2560, 256, 3
# Each factor costs a degree of freedom, so most of the rows are left to the residual variances.
_ROWS_PER_FACTOR = 4
# The largest eigenvalue of noise scatters about the edge, so a factor must pass it by this ratio.
# Where the factors explain everything the edge is zero, and rounding must not pass it.
_EDGE_MARGIN, _LEAST_EDGE = 1.05, 1e-4
# The residual variance is S too. At zero a column's knockoffs would be its copies.
_LEAST_RESIDUAL = 1e-3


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
