"""The rankings that a user would otherwise train behind. Each returns a score for each column."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.feature_selection import f_classif, f_regression
from sklearn.linear_model import MultiTaskLasso
from torch import Tensor

from benchmarks.common.perceptron import Split, Training
from benchmarks.common.tables import standardised

_PENALTIES, _MOST_EPOCHS = (0.03, 0.15, 0.5), 60
_PATH_STEPS, _PATH_END, _PATH_WIDTH = 80, 0.005, 100


def lightgbm_gain(split: Split, seed: int) -> np.ndarray:
    """LightGBM's total gain, with its defaults."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    kind, threads = LGBMClassifier if split.classes else LGBMRegressor, torch.get_num_threads()
    model = kind(importance_type="gain", verbose=-1, n_jobs=threads, random_state=seed)
    return model.fit(split.X, split.y).feature_importances_


def xgboost_gain(split: Split, seed: int) -> np.ndarray:
    """XGBoost's mean gain, with its defaults."""
    from xgboost import XGBClassifier, XGBRegressor

    kind, threads = XGBClassifier if split.classes else XGBRegressor, torch.get_num_threads()
    y = np.unique(split.y, return_inverse=True)[1] if split.classes else split.y
    model = kind(importance_type="gain", n_jobs=threads, random_state=seed)
    return model.fit(split.X, y).feature_importances_


def forest(split: Split, seed: int) -> np.ndarray:
    """The impurity importance of 100 trees that try a third of the columns at each split."""
    kind = RandomForestClassifier if split.classes else RandomForestRegressor
    model = kind(100, max_features=1 / 3, n_jobs=torch.get_num_threads(), random_state=seed)
    return model.fit(split.X, split.y).feature_importances_


def f_test(split: Split, seed: int) -> np.ndarray:
    """Each column's own F statistic."""
    return np.nan_to_num((f_classif if split.classes else f_regression)(split.X, split.y)[0])


def lasso_path(split: Split, seed: int) -> np.ndarray:
    """The order of entry into the lasso path, with the classes' indicators as one group."""
    y = np.eye(split.classes)[split.y] if split.classes else split.y[:, None]
    X, y = np.asfortranarray(standardised(split.X)[0]), y - y.mean(axis=0)
    largest = np.linalg.norm(X.T @ y, axis=1).max() / len(X)
    model, scores = MultiTaskLasso(warm_start=True, tol=1e-3), np.zeros(X.shape[1])
    for step, penalty in enumerate(largest * np.geomspace(0.99, _PATH_END, _PATH_STEPS)):
        sizes = np.linalg.norm(model.set_params(alpha=penalty).fit(X, y).coef_, axis=0)
        entered = (sizes > 0) & (scores == 0)
        scores[entered] = _PATH_STEPS - step + sizes[entered] / (1 + sizes[entered])
        if (scores > 0).sum() >= _PATH_WIDTH:
            break
    return scores


def deep_lasso(split: Split, seed: int) -> np.ndarray:
    """Cherepanova et al. 2023: train on (1 - a) L + a Σⱼ ‖∂L/∂xⱼ‖, and rank by those norms.

    The weight a and the epoch are those of the least validation loss.
    """
    fits = [_penalised(split, seed, penalty) for penalty in _PENALTIES]
    return min(fits, key=lambda fit: fit[0])[1]


def _penalised(split: Split, seed: int, penalty: float) -> tuple[float, np.ndarray]:
    training = Training(split, np.arange(split.X.shape[1]), seed)

    def with_norms(X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        loss = training.loss(X := X.clone().requires_grad_(), y)
        slopes = torch.autograd.grad(loss, X, create_graph=True)[0]
        return loss, slopes.square().sum(dim=0).add(1e-12).sqrt()

    def objective(X: Tensor, y: Tensor) -> Tensor:
        loss, norms = with_norms(X, y)
        return (1 - penalty) * loss + penalty * norms.sum()

    best = [(v, copy.deepcopy(training.network)) for v in training.run(objective, _MOST_EPOCHS)]
    checked, training.network = best[-1]
    return checked, with_norms(training.X, training.y)[1].detach().numpy()


PEERS: dict[str, Callable[[Split, int], np.ndarray]] = {
    "LightGBM": lightgbm_gain,
    "XGBoost": xgboost_gain,
    "forest": forest,
    "Deep Lasso": deep_lasso,
    "F-test": f_test,
    "lasso path": lasso_path,
}
