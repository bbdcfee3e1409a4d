"""A quick look for signal that a mask leaves out, spread too thinly to be discovered."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.data.dataset import Dataset
from knoop_torch.runtime.algebra import gram
from knoop_torch.runtime.sharing import once

# The look takes time as the cube of the rows.
MOST_ROWS = 1000
# Prior variances beside the noise's: of each kept column's effect, and of all other columns' sum.
_KEPT, _OTHERS = 1.0, 1.0
# A little less than the loss at which a mask is warned of, as the scores have the last word.
_CLEAR_SHARE = 0.04


def others_help(data: Dataset, mask: Tensor) -> bool:
    """Tell whether a ridge regression on all features beats one on the mask's, leaving one out."""
    kept = _KEPT**0.5 * pad(data.columns[:, mask[data.owners]].double(), (0, 1), value=1)
    target = data.target.double()
    without, whole = (loo_error(kept, target, p) for p in (None, _precision(data.columns)))
    return bool(whole < (1 - _CLEAR_SHARE) * without)


@once
def _precision(columns: Tensor) -> Tensor:
    """Return the inverse covariance of the rows under the noise and all columns' small effects."""
    covariance = gram(columns).double() * (_OTHERS / columns.shape[1])
    covariance.diagonal().add_(1)
    return torch.cholesky_inverse(torch.linalg.cholesky(covariance))


def loo_error(columns: Tensor, target: Tensor, precision: Tensor | None = None) -> Tensor:
    """Return the mean squared error of predicting each row from the rest: (K⁻¹y)ᵢ / K⁻¹ᵢᵢ.

    K is UUᵀ for the `columns` U, plus the inverse of the `precision`, by default the identity.
    Woodbury's identity gives K⁻¹ without another factorisation of the rows' size.
    """
    if columns.shape[1] > len(columns):
        columns = torch.linalg.qr(columns.T).R.T
    both = torch.cat([columns, target], dim=1)
    both = both if precision is None else (both.T @ precision).T
    pulled, pulls = both.tensor_split([columns.shape[1]], dim=1)
    inner = columns.T @ pulled
    inner.diagonal().add_(1)
    half = torch.linalg.solve_triangular(torch.linalg.cholesky(inner), pulled.T, upper=False)
    diagonal = (1 if precision is None else precision.diagonal()) - half.square().sum(dim=0)
    return ((pulls - half.T @ (half @ target)) / diagonal[:, None]).square().mean()
