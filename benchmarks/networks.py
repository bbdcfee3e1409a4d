"""Selectors that deep-learning users know, each before the same network at the same width."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.callbacks import LambdaCallback
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from benchmarks.common import harness, tables
from benchmarks.common.methods import Outcome
from knoop_torch import screen
from knoop_torch.commands.config import read_config
from knoop_torch.commands.examples import digits_with_decoys
from knoop_torch.commands.train import fit_and_test
from knoop_torch.gate import set_mask
from knoop_torch.training import TableDataModule

NAMES = ("digits", "madelon", "crime")
METHODS = ("no gate", "Knoop", "Knoop neural", "LassoNet", "Boruta", "random forest")
_FEWEST = 20


def _fixed(mask: np.ndarray) -> LambdaCallback:
    return LambdaCallback(setup=lambda _, model, stage: set_mask(model.gate, torch.tensor(mask)))


def _table(
    options: argparse.Namespace, name: str, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return X, y and which columns are decoys."""
    if name == "digits":
        frame, y = digits_with_decoys(seed)
        return frame.to_numpy(), y, np.arange(frame.shape[1]) >= 64
    X, y = tables.load(name, options)
    if name == "madelon":
        # Its 20 relevant features are the ones that correlate with another. The rest are probes.
        return X, y, np.sort(np.abs(np.corrcoef(X.T)), axis=1)[:, -2] < 0.3
    decoys = np.random.default_rng(seed).permuted(np.tile(X, 9), axis=0)
    return np.hstack([X, decoys]), y, np.arange(10 * X.shape[1]) >= X.shape[1]


def _scores(
    method: str, X: np.ndarray, y: np.ndarray, classify: bool, seed: int, quick: bool
) -> np.ndarray:
    if method == "Knoop neural":
        return screen(X, y, statistic="neural", seed=seed).scores.numpy()
    if method == "LassoNet":
        from lassonet import LassoNetClassifier, LassoNetRegressor

        kind = LassoNetClassifier if classify else LassoNetRegressor
        budget = {"n_iters": (20, 5), "path_multiplier": 2} if quick else {"path_multiplier": 1.1}
        model = kind(random_state=seed, torch_seed=seed, verbose=0, **budget)
        model.path(X, y, return_state_dicts=False)
        return model.feature_importances_.numpy().clip(max=1e30)
    kind = RandomForestClassifier if classify else RandomForestRegressor
    forest = kind(
        20 if quick else 300, max_features="sqrt", n_jobs=torch.get_num_threads(), random_state=seed
    )
    if method == "random forest":
        return forest.fit(X, y).feature_importances_
    from boruta import BorutaPy

    forest.set_params(max_depth=7)
    boruta = BorutaPy(
        forest,
        n_estimators=20 if quick else "auto",
        max_iter=10 if quick else 40,
        random_state=seed,
    )
    boruta.fit(X, y)
    # Boruta gives all confirmed features one rank. Their mean importance orders them.
    return np.nanmean(boruta.importance_history_, axis=0) - boruta.ranking_


def work(options: argparse.Namespace, name: str, seed: int, _: str) -> dict:
    """Run every method on one split. The width is that of Knoop's selection at q = 0.1."""
    X, y, decoys = _table(options, name, seed)
    classify = name in tables.CLASSIFICATION
    task = "classification" if classify else "regression"
    data = TableDataModule(X, y, task=task, test=0.25, seed=seed)
    X, y = (
        tensor.squeeze(1) if tensor.ndim > 1 else tensor
        for tensor in data.train_dataloader().dataset.tensors
    )
    X, y = X.numpy(), y.numpy()
    epochs = 2 if options.quick else 100
    config, _ = read_config(
        [
            f"--seed={seed}",
            f"--trainer.max_epochs={epochs}",
            "--model.compact=true",
            "--trainer.enable_progress_bar=false",
        ]
    )
    results, width = {}, _FEWEST
    for method in METHODS:
        start, mask = time.perf_counter(), np.ones(X.shape[1], dtype=bool)
        if method == "Knoop":
            mask = screen(X, y, min_features=_FEWEST, seed=seed).mask.numpy()
            width = int(mask.sum())
        elif method != "no gate":
            scores = _scores(method, X, y, classify, seed, options.quick)
            mask = np.isin(np.arange(len(mask)), Outcome(scores).best(width))
        seconds = time.perf_counter() - start
        with tempfile.TemporaryDirectory() as folder:
            scores = fit_and_test(config, data, Path(folder), _fixed(mask))[1]
        error = 1 - scores["test_accuracy" if classify else "test_r2"]
        results[method] = [error, int(mask.sum()), int(mask[decoys].sum()), seconds]
    return results


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=3).parse_args()
    names = NAMES[2:] if options.quick else NAMES
    jobs = [(name, seed, "knoop") for seed in harness.seeds(options) for name in names]
    results, rows = harness.run("networks", work, jobs, options), []
    for name in dict.fromkeys(job[0] for job in results):
        ours = harness.values(results, "Knoop", name)[:, 3].mean()
        for method in METHODS:
            errors, kept, decoys, seconds = harness.values(results, method, name).T
            counts = (harness.mean(sample, 1) for sample in (kept, decoys, seconds, seconds / ours))
            rows.append([name, method, harness.mean(errors, error=True), *counts])
    header = ["data", "selector", "test error", "features", "decoys", "seconds", "time / Knoop's"]
    harness.table("Misclassification, or 1 - R² for crime", header, rows)


if __name__ == "__main__":
    main()
