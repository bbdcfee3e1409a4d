"""Studies with a known answer: subjects, series, weights, covariates, and special targets.

A design maps a generator and an `Effect` to a `Study`. Unless it says otherwise it has 40 features,
of which the first six matter.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

from benchmarks.common import responses, tables
from benchmarks.common.responses import standard

WIDTH, SIGNALS = 40, 6
Effect = Callable[[np.ndarray], np.ndarray]


@dataclass
class Study:
    """X and y, the options that declare them, and which of the tested features matter."""

    X: Any
    y: Any
    options: dict[str, Any] = field(default_factory=dict)
    relevant: np.ndarray = field(default_factory=lambda: np.arange(WIDTH) < SIGNALS)


def linear(X: np.ndarray) -> np.ndarray:
    """Add up the six signals."""
    return X[:, :SIGNALS].sum(axis=1)


def nonlinear(X: np.ndarray) -> np.ndarray:
    """Add a V, a step, a product, a wave and an S, with a variance of one for each feature."""
    a, b, c, d, e, f = X[:, :SIGNALS].T
    parts = standard(np.stack([abs(a), b > 0, c * d, np.cos(1.5 * e), np.tanh(f)], axis=1))
    return parts @ [1, 1, 2**0.5, 1, 1]


EFFECTS = {"linear": linear, "nonlinear": nonlinear}


def autoregressive(g: Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """Draw stationary series of variance one along the first dimension."""
    steps = g.normal(size=shape)
    steps[1:] *= (1 - memory**2) ** 0.5
    return lfilter([1], [1, -memory], steps, axis=0)


def _subjects(g: Generator, effect: Effect, sizes: np.ndarray, fixed: Any = slice(0)) -> Study:
    who = np.repeat(np.arange(len(sizes)), sizes)
    level = g.normal(size=(len(sizes), WIDTH))[who]
    X = 0.8 * level + 0.6 * g.normal(size=level.shape)
    X[:, fixed] = level[:, fixed]
    y = 0.5 * effect(X) + g.normal(size=len(sizes))[who] + 0.5 * g.normal(size=len(who))
    return Study(X, y, {"clusters": who})


def subjects(g: Generator, effect: Effect) -> Study:
    """60 subjects of 8 rows. Each has its own level of every feature, and of y."""
    return _subjects(g, effect, np.full(60, 8))


def uneven(g: Generator, effect: Effect) -> Study:
    """The same with 1 to about 35 rows each, 8 on average."""
    return _subjects(g, effect, g.geometric(1 / 8, 60))


def fixed_features(g: Generator, effect: Effect, count: int = 120) -> Study:
    """Uneven subjects, in which every other feature, and so three signals, never varies."""
    return _subjects(g, effect, g.geometric(1 / 8, count), slice(0, None, 2))


def few_fixed(g: Generator, effect: Effect) -> Study:
    """The same with 60 subjects."""
    return fixed_features(g, effect, 60)


def diagnoses(g: Generator, effect: Effect) -> Study:
    """400 subjects with one class each, which follows the levels that their 4 rows measure."""
    level, who = g.normal(size=(400, WIDTH)), np.repeat(np.arange(400), 4)
    y = 0.9 * effect(level) > g.logistic(size=400)
    return Study(level[who] + 0.6 * g.normal(size=(1600, WIDTH)), y[who], {"clusters": who})


def series(g: Generator, effect: Effect) -> Study:
    """500 steps. Features and noise have an autocorrelation of 0.9."""
    E = autoregressive(g, (500, WIDTH + 1), 0.9)
    return Study(E[:, :WIDTH], 0.5 * effect(E) + E[:, WIDTH], {"series": True})


def panel(g: Generator, effect: Effect) -> Study:
    """30 such series of 20 steps, each with its own levels."""
    E = 0.8 * autoregressive(g, (20, 30, WIDTH + 1), 0.8) + 0.6 * g.normal(size=(30, WIDTH + 1))
    E, who = E.reshape(600, -1), np.tile(np.arange(30), 20)
    return Study(E[:, :WIDTH], 0.5 * effect(E) + E[:, WIDTH], {"series": True, "clusters": who})


def walks(g: Generator, effect: Effect) -> Study:
    """Random walks of 500 steps, none of which has to do with y."""
    E = g.normal(size=(500, WIDTH + 1)).cumsum(axis=0)
    return Study(E[:, :WIDTH], E[:, WIDTH], {"series": True}, np.zeros(WIDTH, dtype=bool))


def rare_class(g: Generator, effect: Effect, rows: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """Draw a class of about 5%."""
    X = g.normal(size=(rows, WIDTH))
    return X, g.logistic(size=rows) < -3.8 + 0.6 * effect(X)


def copied(g: Generator, effect: Effect, rows: int = 1000) -> Study:
    """A class of 5% of 1,000 rows, copied at random until it is half of all."""
    X, y = rare_class(g, effect, rows)
    order = g.permutation(np.r_[np.arange(rows), g.choice(np.flatnonzero(y), rows - 2 * y.sum())])
    return Study(X[order], y[order])


def more_copied(g: Generator, effect: Effect) -> Study:
    """The same from 3,000 rows."""
    return copied(g, effect, 3000)


def weighted(g: Generator, effect: Effect) -> Study:
    """800 rows with log-normal weights, which make them worth about 300."""
    X = g.normal(size=(800, WIDTH))
    y = 0.5 * effect(X) + g.normal(size=800)
    return Study(X, y, {"sample_weight": g.lognormal(0, 1, 800)})


def survey(g: Generator, effect: Effect) -> Study:
    """About 800 rows, drawn with chances that rise with y and with three useless features."""
    X = g.normal(size=(2000, WIDTH))
    y = 0.5 * effect(X) + g.normal(size=2000)
    chance = np.where(standard(y) + standard(X[:, 6:9].sum(axis=1)) > 0.5, 0.8, 0.2)
    drawn = g.random(2000) < chance
    return Study(X[drawn], y[drawn], {"sample_weight": 1 / chance[drawn]})


def covariates(g: Generator, effect: Effect) -> Study:
    """500 rows. Age and 8 batches shift y and every feature, and are kept."""
    age, batch = g.normal(size=500), g.integers(8, size=500)
    X = g.normal(size=(500, WIDTH)) + 0.7 * (age[:, None] + g.normal(size=(8, WIDTH))[batch])
    X = standard(X)
    y = 0.5 * effect(X) + (age if effect is linear else age**2) + g.normal(size=8)[batch]
    frame = pd.DataFrame(X).add_prefix("x").assign(age=age, batch=pd.Categorical(batch))
    return Study(frame, y + g.normal(size=500), {"keep": ["age", "batch"]})


def censored(g: Generator, effect: Effect, rows: int = 500) -> Study:
    """500 rows, of which 40% are censored at times that three useless features drive."""
    X = g.normal(size=(rows, WIDTH))
    death = g.exponential(size=rows) * np.exp(-0.4 * effect(X))
    leaves = g.exponential(1.5, rows) * np.exp(0.6 * X[:, 6:9].sum(axis=1))
    both = np.stack([death <= leaves, np.minimum(death, leaves)], axis=1)
    return Study(X, both, {"task": "survival"})


def rating(g: Generator, effect: Effect) -> Study:
    """300 rows, with ten ordered levels."""
    X = g.normal(size=(300, WIDTH))
    return Study(X, pd.qcut(0.3 * effect(X) + g.normal(size=300), 10, labels=range(10)))


def partial_labels(g: Generator, effect: Effect) -> Study:
    """600 rows and eight labels. Each is missing in 30%, at chances that a useless feature sets."""
    X = g.normal(size=(600, WIDTH))
    Y = 1.0 * (0.6 * effect(X)[:, None] * g.choice([-1, 1], 8) > g.logistic(size=(600, 8)))
    return Study(X, np.where(X[:, 6:7] + g.logistic(size=Y.shape) > 1, np.nan, Y))


def telling_gaps(g: Generator, effect: Effect) -> Study:
    """500 rows. A tenth of all cells is missing, and y depends on whether x6 is."""
    X, gaps = g.normal(size=(500, WIDTH)), g.random((500, WIDTH)) < 0.1
    y = 0.5 * effect(X) + 2 * gaps[:, 6] + g.normal(size=500)
    return Study(np.where(gaps, np.nan, X), y, relevant=np.arange(WIDTH) <= SIGNALS)


def mice(g: Generator, effect: Effect, options: argparse.Namespace) -> Study:
    """A planted target on `mice_protein`, with as much noise again that a mouse's rows share."""
    X, real = tables.real("mice_protein", options)
    who = tables.subjects("mice_protein", options)
    y, relevant = responses.planted(X, real, "linear" if effect is linear else "mixed", g)
    return Study(X, y + 0.7 * g.normal(size=who.max() + 1)[who], {"clusters": who}, relevant)


def energy(g: Generator, effect: Effect, options: argparse.Namespace) -> Study:
    """A planted target on 4,000 consecutive rows of the energy table, with noise that persists."""
    X, real = tables.load("energy", options)
    start = g.integers(max(1, len(X) - 4000))
    X, real = X[start : start + 4000], real[start : start + 4000]
    y, relevant = responses.planted(X, real, "linear" if effect is linear else "mixed", g, 0)
    return Study(X, y + 0.45 * autoregressive(g, (len(X),), 0.9), {"series": True}, relevant)
