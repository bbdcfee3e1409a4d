"""Data with a known truth. Each case returns `(X, y, relevant)` as arrays."""

import argparse

import numpy as np

from benchmarks.common import tables
from knoop_torch.commands.examples import simulate

Draw = tuple[np.ndarray, np.ndarray, np.ndarray]

# The paper's settings, as (features, signals, rows).
SETTINGS = {
    1: (80, 10, 100), 2: (100, 10, 100), 3: (150, 10, 100), 4: (180, 10, 100), 5: (100, 20, 100),
    6: (100, 30, 100), 7: (100, 40, 100), 8: (100, 50, 100), 9: (100, 10, 85), 10: (100, 10, 120),
    11: (1000, 30, 3000), 12: (1000, 30, 100), 13: (1000, 30, 1000),
}  # fmt: skip
# Real X with a planted y, as (rows, signals).
PLANTED = {"crime": (300, 12), "superconductivity": (400, 12), "energy": (400, 6)}
BASES = {
    "x1·x2 + x3·x4 + 1.5·abs(x5) + 1.5·cos(2·x6)": (
        6, lambda x: x[0] * x[1] + x[2] * x[3] + 1.5 * abs(x[4]) + 1.5 * np.cos(2 * x[5])
    ),
    "Friedman's first, on normal inputs": (
        5, lambda x: 2 * np.sin(x[0] * x[1]) + (x[2] - 0.5) ** 2 + x[3] + 0.5 * x[4]
    ),
    "max(x1, x2) + 2·[x3·x4 > 0] + exp(-x5²)": (
        5, lambda x: np.maximum(x[0], x[1]) + 2 * (x[2] * x[3] > 0) + np.exp(-x[4] ** 2)
    ),
    "x1·x2·x3 + sin(2·x4)": (4, lambda x: x[0] * x[1] * x[2] + np.sin(2 * x[3])),
}  # fmt: skip


def gaussian(rows: int, features: int, correlation: float, seed: int) -> np.ndarray:
    """Draw the simulation's X."""
    return simulate(rows, features, 0, correlation, seed=seed)[0].double().numpy()


def printed(setting: int, seed: int) -> Draw:
    """Algorithm 4 as the paper prints it."""
    features, signals, rows = SETTINGS[setting]
    correlation, noise = (0.25, 1.0) if setting <= 10 else (0.1, 0.25)
    X, y, coefficients = simulate(rows, features, signals, correlation, noise, 100 * seed + setting)
    return X.double().numpy(), y.double().numpy(), coefficients.numpy() != 0


def authors(setting: int, seed: int) -> Draw:
    """The protocol of the authors' script: one fixed β of unit norm, and ρ = 0.2.

    In settings 11-13 their scripts take the printed noise variance for a standard deviation.
    """
    features, signals, rows = SETTINGS[setting]
    correlation, spread = (0.2, 1.0) if setting <= 10 else (0.1, 0.25)
    fixed, beta = np.random.RandomState(42), np.zeros(features)
    beta[-signals:] = fixed.uniform(size=signals)
    fixed.shuffle(beta)
    X = gaussian(rows, features, correlation, 100 * seed + setting)
    errors = spread * np.random.default_rng([seed, setting]).normal(size=rows)
    return X, X @ beta / np.linalg.norm(beta) + errors, beta != 0


def noise(seed: int) -> Draw:
    """A y that has nothing to do with X."""
    y = np.random.default_rng(seed).normal(size=100)
    return gaussian(100, 100, 0.25, seed), y, np.zeros(100, dtype=bool)


def few_signals(seed: int) -> Draw:
    """Algorithm 4 with four signals among 300 features."""
    X, y, coefficients = simulate(200, 300, 4, 0.3, 0.5, seed)
    return X.double().numpy(), y.double().numpy(), coefficients.numpy() != 0


def plant(X: np.ndarray, signals: int, seed: int, ratio: float = 5) -> Draw:
    """Add a y with ±1 coefficients on standardised columns, at this signal-to-noise ratio."""
    generator, (X,) = np.random.default_rng([seed, 1]), tables.standardised(X)
    beta = np.zeros(X.shape[1])
    beta[generator.choice(len(beta), signals, replace=False)] = generator.choice([-1, 1], signals)
    signal = X @ beta
    return X, signal + signal.std() / ratio**0.5 * generator.normal(size=len(X)), beta != 0


def planted(name: str, options: argparse.Namespace, seed: int) -> Draw:
    """Random rows of a real X, with a planted y."""
    rows, signals = PLANTED[name]
    X = tables.load(name, options)[0]
    return plant(X[np.random.default_rng(seed).permutation(len(X))[:rows]], signals, seed)


def nonlinear(shape: str, seed: int, rows: int = 2000) -> Draw:
    """A nonlinear function of the first few of 100 features, with noise of spread 0.5."""
    signals, function = BASES[shape]
    X = gaussian(rows, 100, 0.3, seed)
    return (
        X,
        function(X.T) + 0.5 * np.random.default_rng(seed).normal(size=rows),
        np.arange(100) < signals,
    )
