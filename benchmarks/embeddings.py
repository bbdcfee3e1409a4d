"""What `top_k="auto"` costs on sentence embeddings, where most columns carry a little signal."""

import argparse
from itertools import product

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.neural_network import MLPClassifier

from benchmarks.common import harness, tables
from knoop_torch import screen

FOLDS = 3


def work(options: argparse.Namespace, _: str, decoys: int, seed: int, fold: int) -> dict:
    """Return the size, and each model's accuracy behind the mask less that on all columns."""
    X, y = tables.real("minilm", options)
    X = np.hstack([X, np.random.default_rng(seed).standard_normal((len(X), decoys * X.shape[1]))])
    y = y if y.dtype.kind != "f" else y > np.median(y)
    train, test = list(StratifiedKFold(FOLDS, shuffle=True, random_state=seed).split(X, y))[fold]
    mask = screen(X[train], y[train], top_k="auto", seed=seed, progress=False).mask.numpy()
    seen, unseen = tables.standardised(X[train], X[test])
    models = {
        "logistic": LogisticRegression(C=0.02, max_iter=500),
        "MLP": MLPClassifier((128,), max_iter=60, random_state=seed),
    }
    found = {"size": int(mask.sum())}
    for name, model in models.items():
        # A dropped column is zeroed, so that both networks start from the same weights.
        gated, whole = (model.fit(seen * m, y[train]).score(unseen * m, y[test]) for m in (mask, 1))
        found[name] = gated - whole
    return found


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=7).parse_args()
    kinds, folds = ((0,), [0]) if options.quick else ((0, 3), range(FOLDS))
    jobs = list(product(["Knoop"], kinds, harness.seeds(options), folds))
    results, rows = harness.run("embeddings", work, jobs, options), []
    for decoys in kinds:
        sizes, *gains = (
            harness.values(results, n, "Knoop", decoys) for n in ("size", "logistic", "MLP")
        )
        cells = [f"{gain.mean():+.3f}, at worst {gain.min():+.3f}" for gain in gains]
        rows.append([decoys, len(sizes), f"{sizes.min():.0f} to {sizes.max():.0f}", *cells])
    header = ["noise columns for each", "folds", "kept", "logistic", "MLP"]
    harness.table("Accuracy behind the mask, less that on all columns", header, rows)


if __name__ == "__main__":
    main()
