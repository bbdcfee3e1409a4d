"""The demo's table: scikit-learn's bundled digits among decoy columns."""

import numpy as np
import pandas as pd

from knoop_torch.runtime.messages import import_extra
from knoop_torch.runtime.seeding import derive_seed

DECOYS = 940


def digits_with_decoys(seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    """Return 64 pixels followed by decoys (pixels with their rows shuffled), and the digit."""
    pixels, digit = import_extra("sklearn.datasets", "sklearn").load_digits(return_X_y=True)
    generator = np.random.default_rng(derive_seed(seed, "decoys"))
    varying = pixels[:, pixels.std(axis=0) > 0]
    decoys = generator.permuted(varying[:, np.arange(DECOYS) % varying.shape[1]], axis=0)
    names = [f"pixel_{at}" for at in range(64)] + [f"decoy_{at}" for at in range(DECOYS)]
    return pd.DataFrame(np.hstack([pixels, decoys]), columns=names), digit
