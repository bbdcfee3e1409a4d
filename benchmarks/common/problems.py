"""Problems with many signals, rows or classes, and a known answer.

Each takes a NumPy generator, and returns X, y and the mask of the columns that y depends on.
"""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.preprocessing import PolynomialFeatures

from benchmarks.common.responses import standard


def weak_lines(rng, rows=1000, width=200, signals=40, z=3.5, curve=0.0, wild=0.0):
    """Weak linear signals with a z-score of z. The first may also curve, and one y may be wild."""
    X = rng.standard_normal((rows, width), dtype=np.float32)
    y = X[:, :signals] @ rng.choice([-1, 1], signals) * z / rows**0.5 + rng.standard_normal(rows)
    y[0] += wild
    return X, y + curve * standard(X[:, 0] ** 2), np.arange(width) < signals


def weak_curves(rng, rows=4000, width=800, signals=200):
    """Lines, Vs, steps and S shapes of rectified units that share 20 factors."""
    shared = rng.standard_normal((rows, 20)) @ rng.standard_normal((20, width)) / 20**0.5
    X = np.maximum(shared + rng.standard_normal((rows, width)) - 0.35, 0)
    shapes = [
        (v, abs(v - 0.3), v > 0.5, np.tanh(2 * v))[j % 4]
        for j, v in enumerate(standard(X).T[:signals])
    ]
    signal = (
        standard(np.array(shapes, dtype=float).T) @ rng.choice([-1, 1], signals) * 6 / rows**0.5
    )
    return X, signal + rng.standard_normal(rows), np.arange(width) < signals


def mixed(rng, rows=2000, width=200, signals=100):
    """Strong lines, Vs, steps and products: for times and counts of operations."""
    X = rng.standard_normal((rows, width), dtype=np.float32)
    terms = [
        (v, 1.6 * abs(v), np.sign(v), v * X[:, j - 3])[j % 4] for j, v in enumerate(X.T[:signals])
    ]
    return (
        X,
        np.sum(terms, axis=0) / signals**0.5 + 0.5 * rng.standard_normal(rows),
        np.arange(width) < signals,
    )


def relatives(rng, rows=2000, curve=0.09):
    """Ten slightly curved signals, each with a useless noisy square beside it."""
    Z = rng.standard_normal((rows, 10))
    X = np.hstack([Z, Z**2 + rng.standard_normal((rows, 10)), rng.standard_normal((rows, 30))])
    return (
        X,
        (0.3 * Z + curve * (Z**2 - 1) / 2**0.5).sum(axis=1) + rng.standard_normal(rows),
        np.arange(50) < 10,
    )


def activations(rng, rows=10_000, width=256, signals=40):
    """A hidden layer of a random network, and a bend in a sum of many of its units."""
    hidden = np.maximum(rng.standard_normal((rows, 32)) @ rng.standard_normal((32, 256)), 0)
    X = np.maximum(standard(standard(hidden) @ rng.standard_normal((256, width))), 0)
    index = standard(standard(X[:, :signals]) @ rng.choice([-1, 1], signals))
    return (
        X,
        standard(np.maximum(index, 0)) + rng.standard_normal(rows) / 3,
        np.arange(width) < signals,
    )


def markers(rng, rows=3000, width=300, classes=100, shift=1.5):
    """Column c is shifted in class c alone."""
    X, y = rng.standard_normal((rows, width)), rng.permutation(np.arange(rows) % classes)
    X[np.arange(rows), y] += shift
    return X, y, np.arange(width) < classes


def rare_columns(rng, rows=800, width=300, signals=30):
    """Strong effects of columns with 4 to 12 ones, beside a product of two common ones."""
    counts = np.r_[rows // 3, rows // 3, rng.integers(4, 13, width - 2)]
    X = rng.permuted(np.arange(rows)[:, None] < counts, axis=0).astype(float)
    y = 2 * X[:, 2:signals].sum(axis=1) + 3 * X[:, 0] * X[:, 1] + rng.standard_normal(rows)
    return X, y, np.arange(width) < signals


def products(rng, correlation=0.6):
    """The sum of all products of up to three of 12 columns among 50, in 300 rows with no noise."""
    covariance = correlation ** abs(np.arange(50)[:, None] - np.arange(50))
    X = rng.standard_normal((300, 50)) @ np.linalg.cholesky(covariance).T
    relevant = rng.permutation(50) < 12
    terms = PolynomialFeatures(3, interaction_only=True).fit_transform(X[:, relevant])
    return X, terms.sum(axis=1), relevant


def softmax(rng, rows=10_000, width=512, signals=256, classes=50):
    """Classes from a linear softmax of many columns."""
    X = rng.standard_normal((rows, width), dtype=np.float32)
    logits = X[:, :signals] @ rng.standard_normal((signals, classes)) * 2 / signals**0.5
    return X, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1), np.arange(width) < signals


REGIMES = {
    "weak lines": weak_lines,
    "weak lines, one curve": partial(weak_lines, curve=0.35),
    "weak lines, one wild y": partial(weak_lines, wild=20),
    "tall, one curve": partial(weak_lines, rows=200_000, width=100, signals=30, z=6, curve=0.1),
    "400 lines, one curve": partial(weak_lines, rows=6000, width=500, signals=400, z=12, curve=0.5),
    "200 weak curves": weak_curves,
    "100 classes": markers,
    "rare columns": rare_columns,
    "relatives": relatives,
    "tall relatives": partial(relatives, rows=200_000, curve=0.015),
    "activations": activations,
}


def hiv(folder: Path):
    """Yield X, the log resistance and the mask of the listed mutations, for each of 16 drugs."""
    for path in sorted((Path(folder) / "hiv").glob("*.npz")):
        data = np.load(path)
        for y in data["Y"].T:
            X = data["X"][~np.isnan(y)].astype(float)
            at = np.flatnonzero(X.sum(axis=0) >= 3)
            at = at[(np.corrcoef(X[:, at].T) > 0.9999).sum(axis=0) == 1]
            yield X[:, at], np.log(y[~np.isnan(y)]), np.isin(data["mutations"][at], data["tsm"])
