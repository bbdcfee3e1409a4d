"""Targets with a known answer, planted on real features."""

import numpy as np
from scipy.stats import rankdata
from sklearn.ensemble import HistGradientBoostingRegressor

RESPONSES = ("linear", "monotone", "mixed", "teacher")
UNRELATED = ("a class of 2%", "log-normal", "rare counts")
_NOISE = 0.45


def standard(values: np.ndarray) -> np.ndarray:
    """Give each column mean 0 and variance 1."""
    return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)


def planted(
    X: np.ndarray, real_y: np.ndarray, response: str, generator: np.random.Generator,
    noise: float = _NOISE,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return a target that depends on up to eight columns alone, and the mask of those.

    "linear" is linear in the values, and "monotone" in their ranks. "mixed" adds steps, V shapes
    and products. "teacher" is the real target as boosted trees learn it from those columns.
    """
    commonest = np.array([np.unique(x, return_counts=True)[1].max() for x in X.T])
    usable = np.flatnonzero(commonest < 0.9 * len(X))
    chosen = generator.choice(usable, min(8, max(2, len(usable) // 3)), replace=False)
    values, signs = X[:, chosen], generator.choice([-1, 1], len(chosen))
    ranks = standard(rankdata(values, axis=0))
    if response == "teacher":
        goal = real_y if real_y.dtype.kind == "f" else real_y == np.bincount(real_y).argmax()
        trees = HistGradientBoostingRegressor(max_iter=40, max_depth=3, learning_rate=0.15)
        signal = trees.fit(values, goal.astype(float)).predict(values)
    elif response == "mixed":
        shapes = [
            (r, r > 0, abs(r), r * ranks[:, j - 3 * (j > 2)])[j % 4] for j, r in enumerate(ranks.T)
        ]
        signal = standard(np.array(shapes, dtype=float).T) @ signs
    else:
        signal = (standard(values) if response == "linear" else ranks) @ signs
    y = standard(signal) + noise * generator.standard_normal(len(X))
    return y, np.isin(range(X.shape[1]), chosen)


def unrelated(rows: int, kind: str, generator: np.random.Generator) -> np.ndarray:
    """Return a rare or skewed target that no column predicts."""
    if kind == UNRELATED[0]:
        return generator.permutation(rows) < 0.02 * rows
    if kind == UNRELATED[1]:
        return generator.lognormal(0, 1.5, rows)
    return generator.geometric(0.2, rows) * (generator.permutation(rows) < 0.05 * rows) + 0.5
