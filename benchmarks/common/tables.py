"""The real tables. Without `--data`, the quick mode gets small simulated stand-ins."""

import argparse
from functools import cache
from pathlib import Path

import numpy as np

NAMES = ("alon", "crime", "superconductivity", "energy")
TARGETS = {
    "alon": "grouping",
    "crime": "ViolentCrimesPerPop",
    "superconductivity": "critical_temp",
    "energy": "Appliances",
}
CLASSIFICATION = ("alon", "madelon", "digits")
Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def load(name: str, options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """Return X and y. Crime loses its identifiers and the columns that are mostly missing."""
    return _stand_in(name) if _folder(options) is None else _read(name, options.data)


def real(
    name: str, options: argparse.Namespace, rows: int | None = None, columns: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first rows and the first varying columns of a table in `real/`, and its target."""
    X, y = _stand_in(name) if _folder(options) is None else _read_real(name, options.data)
    X = X[:rows].astype(float)
    return X[:, X.std(axis=0) > 0][:, :columns], y[:rows]


def two_sided(name: str, options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """Return a whole table in `real/`. Of classes, the largest is set against the rest."""
    X, y = real(name, options)
    return X, y if y.dtype.kind == "f" else (y == np.bincount(y).argmax()).astype(int)


def subjects(name: str, options: argparse.Namespace) -> np.ndarray:
    """Return the subject of each row of a table in `real/`."""
    if _folder(options) is None:
        return np.arange(len(_stand_in(name)[1])) // 5
    with np.load(options.data / "real" / f"{name}.npz") as arrays:
        return arrays["subject"]


def paper_split(name: str, options: argparse.Namespace) -> Split:
    """Return the authors' own `(X_train, y_train, X_test, y_test)`."""
    if _folder(options) is None:
        return random_split(name, options, 0)
    with np.load(options.data / "paper_splits" / f"{name}.npz") as arrays:
        return arrays["X_train"], arrays["y_train"], arrays["X_test"], arrays["y_test"]


def random_split(name: str, options: argparse.Namespace, seed: int, most: int = 2000) -> Split:
    """Hold out 30% of at most `most` rows."""
    X, y = load(name, options)
    order = np.random.default_rng(seed).permutation(len(X))[:most]
    test, train = np.split(order, [round(0.3 * len(order))])
    return X[train], y[train], X[test], y[test]


def standardised(X: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Scale X and any others by X's means and spreads."""
    spread = np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    return [(part - X.mean(axis=0)) / spread for part in (X, *others)]


def _folder(options: argparse.Namespace) -> Path | None:
    if options.data is None and not options.quick:
        raise SystemExit("This benchmark needs --data FOLDER: see docs/benchmarks.md.")
    return options.data


@cache
def _read(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    if name == "madelon":
        with np.load(folder / "madelon.npz") as arrays:
            return arrays["X"].astype(float), (arrays["y"].ravel() > 0).astype(int)
    import pandas as pd

    frame = pd.read_csv(folder / f"{name}.csv", na_values="?")
    y = frame.pop(TARGETS[name])
    frame = frame.iloc[:, 5:] if name == "crime" else frame
    frame = frame.loc[:, frame.isna().mean() < 0.5]
    target = pd.factorize(y, sort=True)[0] if name in CLASSIFICATION else y.to_numpy(float)
    return frame.fillna(frame.mean()).to_numpy(float), target


@cache
def _read_real(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    with np.load(folder / "real" / f"{name}.npz") as arrays:
        return arrays["X"], arrays["y"]


def _stand_in(name: str) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    X = generator.normal(size=(200, 24))
    y = X[:, :4].sum(axis=1) + generator.normal(size=200)
    return X, (y > 0).astype(int) if name in CLASSIFICATION else y
