"""The paper's test (Algorithm 3), and Benjamini-Hochberg."""

import math
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.runtime.precision import working_dtype


def anomaly_test(coefficients: Any) -> tuple[Tensor, Tensor]:
    """Return `(z, p_values)` for `(copies, features)` coefficients whose row 0 is the originals.

    z is the knockoffs' mean minus the original, over the knockoffs' standard deviation, and the
    p-value is 2Φ(-|z|). That spread is estimated from few values, so the p-values are too small:
    they rank well, but do not hold an FDR.

    >>> anomaly_test(torch.tensor([[4.0], [1.0], [2.0], [3.0]]))
    (tensor([-2.]), tensor([0.0455]))
    """
    values = as_tensor(coefficients, "coefficients")
    if values.ndim != 2 or len(values) < 3:
        raise ValueError(
            "coefficients must have shape (copies, features), with the originals and at least "
            f"two knockoff copies to take a spread from, but the shape is {tuple(values.shape)}."
        )
    if not values.isfinite().all():
        raise ValueError("coefficients holds NaN or infinite values. All must be finite.")
    values = values.to(working_dtype(values))
    spread, mean = torch.std_mean(values[1:], dim=0)
    # With no spread, an equal original has z = 0, and any other the largest finite z.
    z = ((mean - values[0]) / spread).nan_to_num(0)
    return z, torch.special.erfc(z.abs() / math.sqrt(2))


def benjamini_hochberg(p_values: Tensor) -> Tensor:
    """Return the smallest level at which Benjamini-Hochberg rejects each hypothesis."""
    ordered, order = p_values.sort(descending=True)
    ranks = torch.arange(count := order.shape[-1], 0, -1, device=order.device)
    adjusted = (ordered * count / ranks).cummin(dim=-1).values
    return torch.empty_like(adjusted).scatter_(-1, order, adjusted)
