"""Problems with a known answer whose features are windows, channels, tokens or category codes.

Each takes a NumPy generator, and returns X, y, the mask of the features that y depends on, and the
options that tell `screen` what the features are.
"""

from functools import partial

import numpy as np


def windows(rng, rows=1000, steps=48, sensors=12, signals=3):
    """Noisy waves of random phase. The class moves a sensor's frequency or its amplitude."""
    y, shape, truth = rng.integers(2, size=rows), (rows, 1, sensors), np.arange(sensors) < signals
    side = (y[:, None, None] - 0.5) * truth * (3 / signals) ** 0.5
    louder = np.arange(sensors) % 3 == 2
    frequency = rng.normal(0.12, 0.03, shape) + 0.04 * side * ~louder
    amplitude = rng.normal(1, 0.2, shape) + 0.3 * side * louder
    turns = frequency * np.arange(steps)[:, None] + rng.random(shape)
    X = amplitude * np.sin(2 * np.pi * turns) + 0.7 * rng.standard_normal(turns.shape)
    return X.astype(np.float32), y, truth, {"dim": -1}


def channels(rng, effect, rows=1000, width=16, signals=4, classes=2):
    """Images of 16 by 16 in which the class moves a channel's level, its contrast, or one patch."""
    y, truth = rng.integers(classes, size=rows), np.arange(width) < signals
    sides = rng.permuted(np.tile(np.linspace(-1, 1, classes), (width, 1)), axis=1).T
    shift = (sides[y] * truth)[..., None, None]
    X = rng.standard_normal((rows, width, 16, 16), dtype=np.float32)
    X *= np.exp(0.2 * rng.standard_normal(shift.shape) + 0.06 * shift * (effect == "contrast"))
    X += 0.5 * rng.standard_normal(shift.shape) + 0.15 * shift * (effect == "level")
    X[..., 4:7, 9:12] += 0.15 * shift * (effect == "patch")
    return X, y, truth, {"dim": 1}


def tokens(rng, rows=2000, width=20, size=32, signals=4, shared=0.0):
    """Each token that matters does so along a direction of its own. All may be `shared` in part."""
    X = rng.standard_normal((rows, width + 1, size), dtype=np.float32)
    X = (1 - shared) ** 0.5 * X[:, 1:] + shared**0.5 * X[:, :1]
    directions = rng.standard_normal((signals, size)) / size**0.5
    y = 0.4 * (X[:, :signals] * directions).sum(axis=(1, 2)) + rng.standard_normal(rows)
    return X, y, np.arange(width) < signals, {"dim": 1}


def codes(rng, rows=3000, levels=500, related=False):
    """Twelve numbers and four categories, of which two numbers and the first category matter.

    If `related`, the second category copies the first in 70% of the rows, the third is a coarser
    version of it, and the last number is a property of its level.
    """
    X, code = rng.standard_normal((rows, 12)), rng.integers(levels, size=(rows, 4))
    if related:
        code[:, 1] = np.where(rng.random(rows) < 0.7, code[:, 0], code[:, 1])
        code[:, 2], X[:, 11] = code[:, 0] // 3, rng.standard_normal(levels)[code[:, 0]]
    effects = 0.5 * rng.standard_normal(levels)
    y = X[:, 0] + X[:, 1] + effects[code[:, 0]] + rng.standard_normal(rows)
    truth = np.isin(np.arange(16), [0, 1, 12])
    return np.hstack([X, code]), y, truth, {"categorical": range(12, 16)}


def codes_of_classes(rng, rows=10_000, levels=500, classes=20):
    """As `codes`, with a logit for each class, on which each signal has an effect of its own."""
    X, _, truth, options = codes(rng, rows, levels)
    effects = 0.7 * rng.standard_normal((levels, classes))[X[:, 12].astype(int)]
    logits = 0.5 * X[:, :2] @ rng.standard_normal((2, classes)) + effects
    return (
        X,
        (logits + rng.gumbel(size=logits.shape)).argmax(axis=1),
        truth,
        options | {"task": "classification"},
    )


PROBLEMS = {
    "windows": windows,
    "windows, 10 times the rows and sensors": partial(
        windows, rows=10_000, sensors=120, signals=30
    ),
    "channels, level": partial(channels, effect="level"),
    "channels, contrast": partial(channels, effect="contrast"),
    "channels, one patch": partial(channels, effect="patch"),
    "channels, contrast, 20 classes": partial(channels, effect="contrast", rows=10_000, classes=20),
    "tokens": tokens,
    "tokens, 70% shared": partial(tokens, shared=0.7),
    "tokens, 70% shared, 10 times the rows": partial(tokens, shared=0.7, rows=20_000),
    "codes, 50 levels": partial(codes, levels=50),
    "codes, 500 levels": codes,
    "codes, 5,000 levels, 10 times the rows": partial(codes, levels=5000, rows=30_000),
    "codes, 500 levels, 20 classes": codes_of_classes,
    "related codes, 500 levels": partial(codes, related=True),
    "related codes, 500 levels, 10 times the rows": partial(codes, related=True, rows=30_000),
}
