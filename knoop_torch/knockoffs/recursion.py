"""Algorithm 2 as written: stacking a user's one-copy sampler into layers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import borrowed_global_generators

Sampler = Callable[[Tensor], Any]


def recursive_copies(values: Tensor, sampler: Sampler, layers: int, seed: int) -> Tensor:
    """Return `(rows, 2**layers, width)`. Each layer appends knockoffs of all that came before."""
    stacked = values
    with borrowed_global_generators(seed, "sampler", values.device):
        for layer in track(range(layers), "Sampling knockoffs"):
            with torch.enable_grad():
                knockoffs = as_tensor(sampler(stacked.clone()), "The sampler's output")
            if knockoffs.shape != stacked.shape:
                raise ValueError(
                    f"The sampler returned shape {tuple(knockoffs.shape)} for an input of shape "
                    f"{tuple(stacked.shape)} in layer {layer + 1}. It must return one knockoff "
                    "for each column that it is given, and each layer doubles the width."
                )
            if not knockoffs.isfinite().all():
                raise ValueError(
                    f"The sampler returned NaN or infinite values in layer {layer + 1}. Later "
                    "layers are nearly collinear: regularise its covariance, or use fewer layers."
                )
            stacked = torch.cat([stacked, knockoffs.to(stacked)], dim=1)
    return stacked.reshape(len(values), 2**layers, -1)
