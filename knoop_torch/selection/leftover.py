"""A quick look for signal that a mask leaves out, spread too thinly to be discovered."""

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.runtime.algebra import gram

# The look takes time as the cube of the rows.
MOST_ROWS = 1000
# Prior variances beside the noise's: of each kept column's effect, and of all other columns' sum.
_KEPT, _OTHERS = 1.0, 1.0
# A little less than the loss at which a mask is warned of, as the scores have the last word.
_CLEAR_SHARE = 0.04


def others_help(data: Dataset, mask: Tensor) -> bool:
    """Tell whether a ridge regression on all features beats one on the mask's, leaving one out."""
    kept = data.columns[:, mask[data.owners]]
    kernel = _KEPT * (gram(kept).double() + 1)
    kernel.diagonal().add_(1)
    others = gram(data.columns).double() * (_OTHERS / data.columns.shape[1])
    without, whole = (loo_error(k, data.target.double()) for k in (kernel, kernel + others))
    return whole < (1 - _CLEAR_SHARE) * without


def loo_error(covariance: Tensor, target: Tensor) -> float:
    """Return the mean squared error of predicting each row from the rest: (K⁻¹y)ᵢ / K⁻¹ᵢᵢ."""
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    return float((inverse @ target / inverse.diagonal()[:, None]).square().mean())
