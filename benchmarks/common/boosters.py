"""The tree ensembles that a GPU's owner would rank features with, each of 100 trees."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np

from benchmarks.common.importances import lightgbm_gain
from benchmarks.common.perceptron import Split


def xgboost(X: np.ndarray, y: np.ndarray) -> object:
    """XGBoost's defaults, on CUDA."""
    from xgboost import XGBClassifier, XGBRegressor

    return (XGBRegressor if y.dtype.kind == "f" else XGBClassifier)(device="cuda").fit(X, y)


def cuml(X: np.ndarray, y: np.ndarray) -> object:
    """A random forest that tries a third of the columns at each split."""
    from cuml.ensemble import RandomForestClassifier, RandomForestRegressor

    numbers = y.dtype.kind == "f"
    forest = RandomForestRegressor if numbers else RandomForestClassifier
    y = y.astype(np.float32 if numbers else np.int32)
    return forest(n_estimators=100, max_features=1 / 3).fit(X, y)


def py_boost(X: np.ndarray, y: np.ndarray) -> object:
    """Py-Boost's defaults."""
    from py_boost import GradientBoosting

    return GradientBoosting("mse" if y.dtype.kind == "f" else "bce", verbose=1000).fit(X, y)


def lightgbm(X: np.ndarray, y: np.ndarray) -> object:
    """LightGBM's defaults, on the CPU."""
    return lightgbm_gain(Split(X, y, X, y), 0)


def installed(on_gpu: bool) -> dict[str, Callable[[np.ndarray, np.ndarray], object]]:
    """Return the peers that can use the GPU here, or failing those LightGBM."""
    peers = {"XGBoost": xgboost, "cuML": cuml, "Py-Boost": py_boost}
    peers = {name: fit for name, fit in peers.items() if on_gpu and find_spec(fit.__name__)}
    if "XGBoost" in peers:
        from xgboost import build_info

        # A build without CUDA would quietly train on the CPU.
        if not build_info().get("USE_CUDA"):
            del peers["XGBoost"]
    return peers or ({"LightGBM": lightgbm} if find_spec("lightgbm") else {})
