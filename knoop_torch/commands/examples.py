"""The built-in tables: the paper's simulation (Algorithm 4), and digits among decoys."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.messages import import_extra
from knoop_torch.runtime.seeding import derive_seed, make_generator

DECOYS = 940


def simulate(
    rows: int = 100,
    features: int = 100,
    signals: int = 10,
    correlation: float = 0.25,
    noise_variance: float = 1.0,
    seed: int = 0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw `(X, y, coefficients)`, with `signals` coefficients uniform on (0, 1) and the rest 0.

    Features i and j have correlation `correlation ** abs(i - j)`.
    """
    if not 0 <= signals <= features or not -1 < correlation < 1 or noise_variance < 0:
        raise ValueError(
            "The simulation needs 0 <= signals <= features, -1 < correlation < 1 and "
            f"noise_variance >= 0, but got {signals=}, {features=}, {correlation=}, "
            f"{noise_variance=}."
        )
    generator = make_generator(seed, "simulation", CPU)
    columns = torch.randn(features, rows, generator=generator, dtype=torch.float32, device="cpu")
    for at in range(1, features):
        columns[at].mul_((1 - correlation**2) ** 0.5).add_(columns[at - 1], alpha=correlation)
    coefficients = columns.new_zeros(features)
    relevant = torch.randperm(features, generator=generator, device="cpu")[:signals]
    coefficients[relevant] = columns.new_empty(signals).uniform_(generator=generator)
    X = columns.T.contiguous()
    noise = noise_variance**0.5 * X.new_empty(rows).normal_(generator=generator)
    return X, X @ coefficients + noise, coefficients


def digits_with_decoys(seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    """Return 64 pixels followed by decoys (pixels with their rows shuffled), and the digit."""
    pixels, digit = import_extra("sklearn.datasets", "sklearn").load_digits(return_X_y=True)
    generator = np.random.default_rng(derive_seed(seed, "decoys"))
    varying = pixels[:, pixels.std(axis=0) > 0]
    decoys = generator.permuted(varying[:, np.arange(DECOYS) % varying.shape[1]], axis=0)
    names = [f"pixel_{at}" for at in range(64)] + [f"decoy_{at}" for at in range(DECOYS)]
    return pd.DataFrame(np.hstack([pixels, decoys]), columns=names), digit
