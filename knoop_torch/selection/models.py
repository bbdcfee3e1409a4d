"""The models that cross-validation scores: ridge, logistic, or the user's own."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from knoop_torch.data.arrays import as_tensor

# The ridge on standardised columns is one row's worth, as in scikit-learn's defaults.
_PENALTY = 1.0
# Sizes are only compared, so the fit need not converge to many digits.
_LOGISTIC_STEPS = 40


def held_out_error(model: Any, X: Tensor, y: Tensor, X_test: Tensor, y_test: Tensor) -> float:
    """Fit on standardised columns, with class numbers or standardised `(rows, outputs)` as y."""
    if model is None:
        default = _ridge_error if y.is_floating_point() else _logistic_error
        return float(default(X.double(), y, X_test.double(), y_test))
    y, y_test = (part.squeeze(1) if part.ndim == 2 else part for part in (y, y_test))
    with torch.enable_grad():
        if is_estimator(model):
            error = _estimator_error(copy.deepcopy(model), X, y, X_test, y_test)
        else:
            error = float(model(X.clone(), y, X_test.clone(), y_test))
    if not math.isfinite(error):
        raise ValueError(f"cv_model gave the held-out error {error}. It must be a finite number.")
    return error


def is_estimator(model: Any) -> bool:
    """Tell whether a model is used through `fit` and `predict`."""
    return hasattr(model, "fit") and hasattr(model, "predict")


def _estimator_error(model: Any, X: Tensor, y: Tensor, X_test: Tensor, y_test: Tensor) -> float:
    model.fit(X.cpu().numpy().copy(), y.cpu().numpy())
    predicted = as_tensor(model.predict(X_test.cpu().numpy().copy()), "cv_model's prediction")
    difference = predicted.reshape(y_test.shape).double() - y_test.cpu()
    return float(
        (difference.square() if y.is_floating_point() else difference != 0).double().mean()
    )


def _ridge_error(X: Tensor, y: Tensor, X_test: Tensor, y_test: Tensor) -> Tensor:
    y, normal = y.double(), X.T @ X
    normal.diagonal().add_(_PENALTY)
    weights = torch.linalg.solve(normal, X.T @ y)
    return (X_test @ weights + y.mean(dim=0) - y_test.double()).square().mean()


def _logistic_error(X: Tensor, y: Tensor, X_test: Tensor, y_test: Tensor) -> Tensor:
    """Fit by accelerated steps under Böhning's bound on the curvature, and return the log loss."""
    X, X_test = pad(X, (1, 0), value=1), pad(X_test, (1, 0), value=1)
    y, y_test = y.to(X.device), y_test.to(X.device)
    labels = one_hot(y, int(torch.maximum(y.max(), y_test.max())) + 1).to(X)
    curvature = X.T @ X / 2
    curvature.diagonal().add_(_PENALTY)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(curvature))
    weights = ahead = X.new_zeros(X.shape[1], labels.shape[1])
    for step in range(_LOGISTIC_STEPS):
        gradient = X.T @ ((X @ ahead).softmax(dim=1) - labels) + _PENALTY * ahead
        weights, previous = ahead - inverse @ gradient, weights
        ahead = weights + step / (step + 3) * (weights - previous)
    return -(X_test @ weights).log_softmax(dim=1).gather(1, y_test[:, None]).mean()
