"""Choosing how many features to keep by cross-validation, screening anew in every fold."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from knoop_torch.data.arrays import as_tensor
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.scaling import standardise
from knoop_torch.data.splits import dependent_parts
from knoop_torch.data.table import Table
from knoop_torch.data.tasks import target_columns
from knoop_torch.runtime.devices import CPU, host_tensor
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import borrowed_global_generators, make_generator

# Each fold costs a screening. With five, its rows are still nearly all.
FOLDS = 5
# Every size is tried up to the first number. Later ones grow by the factor, up to the last.
_EVERY_SIZE_UP_TO, _GROWTH, _LARGEST_SIZE = 12, 1.3, 1000
# The ridge on standardised columns is one row's worth, as in scikit-learn's defaults.
_PENALTY = 1.0
# Sizes are only compared, so the fit need not converge to many digits.
_LOGISTIC_STEPS = 40


@dataclass(frozen=True)
class Curve:
    """The mean held-out error at each number of features, with its standard error."""

    sizes: tuple[int, ...]
    errors: tuple[float, ...]
    standard_errors: tuple[float, ...]

    @property
    def size(self) -> int:
        """The smallest size whose error is within one standard error of the least."""
        least, margin = min(zip(self.errors, self.standard_errors, strict=True))
        return next(s for s, e in zip(self.sizes, self.errors, strict=True) if e <= least + margin)


def cross_validate(
    table: Table, task: str, rank: Callable[[Table], Tensor], most: int, model: Any, seed: int,
    home: torch.device,
) -> Curve:  # fmt: skip
    """Measure a model on the best features of each training fold, as `rank` orders them.

    It runs where the table is, which may be too large for `home`. A user's function runs at `home`.
    """
    if len(table.values) < 2 * FOLDS:
        raise ValueError(f"Too few rows: top_k='cv' needs {2 * FOLDS}. Pass a number for top_k.")
    device = table.values.device
    classes = table.target.has_classes(task)
    if classes:
        target = table.target.classes()[1].to(device)
    else:
        target = standardise(target_columns(table.target, task))[0].to(device)
    if classes and (target.bincount() > 1).sum() < 2:
        raise ValueError("top_k='cv' needs two classes of two rows or more. Pass a number for it.")
    owners = torch.tensor(table.schema.owners, device=device)
    sizes = _sizes(min(most, _LARGEST_SIZE))
    folds, errors = assign_folds(target, classes, seed, table.facts), []
    for fold in track(range(FOLDS), "Cross-validating"):
        inside, outside = (folds != fold).nonzero()[:, 0], (folds == fold).nonzero()[:, 0]
        training = table.rows(inside)
        position = rank(training).to(device).argsort()[owners]
        columns = position.argsort(stable=True)[: int((position < sizes[-1]).sum())]
        known, scaling = standardise(training.values.index_select(1, columns))
        unknown = scaling.apply(table.rows(outside).values.index_select(1, columns).to_dense())
        widths = [int((position < size).sum()) for size in sizes]
        place = home if callable(model) else device
        X, y, X_test, y_test = (
            p.to(place) for p in (known, target[inside], unknown, target[outside])
        )
        with borrowed_global_generators(seed, "cross-validation", place):
            errors.append(
                [held_out_error(model, X[:, :w], y, X_test[:, :w], y_test) for w in widths]
            )
    by_fold = host_tensor(errors, dtype=torch.float64)
    mean = by_fold.mean(dim=0)
    # How hard a fold is as a whole says nothing about which size is best.
    spread = (by_fold - by_fold.median(dim=1, keepdim=True).values).std(dim=0) / math.sqrt(FOLDS)
    return Curve(tuple(sizes), tuple(mean.tolist()), tuple(spread.tolist()))


def _sizes(most: int) -> list[int]:
    sizes = list(range(1, min(most, _EVERY_SIZE_UP_TO) + 1))
    while sizes[-1] < most:
        sizes.append(min(most, round(sizes[-1] * _GROWTH)))
    return sizes


def assign_folds(target: Tensor, stratify: bool, seed: int, facts: RowFacts) -> Tensor:
    """Return each row's fold, with the classes spread evenly if `stratify`.

    Dependent rows stay together, in whole clusters or in stretches of time.
    """
    if facts.dependent:
        generator = make_generator(seed, "folds", CPU)
        shares, classes = [1 / FOLDS] * FOLDS, target if stratify else None
        return dependent_parts(facts, shares, classes, generator).to(target.device)
    generator = make_generator(seed, "folds", target.device)
    order = (
        target.new_empty(len(target), dtype=torch.float32).uniform_(generator=generator).argsort()
    )
    if stratify:
        order = order[target[order].argsort(stable=True)]
    return order.argsort() % FOLDS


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
