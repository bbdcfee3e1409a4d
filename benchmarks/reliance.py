"""`screen_model` on trained networks: its FDR, and its time against Captum's permutations."""

import argparse
import time
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from benchmarks.common import harness, tables
from knoop_torch import screen_model

TABLES = ("cpu_act", "spambase", "satimage", "california")


def error_rate(options: argparse.Namespace, _: str, name: str, related: bool, seed: int) -> dict:
    """Train among three shuffled copies of each column, which the network uses in vain.

    If they are `related`, each copy of the table keeps its columns' correlations.
    """
    X, y = tables.real(name, options)
    generator, width = np.random.default_rng(seed), X.shape[1]
    rows = generator.permutation(len(X))[:4000]
    shuffled = generator.permutation if related else partial(generator.permuted, axis=0)
    decoys = [shuffled(X[rows]) for _ in range(3)]
    X = torch.tensor(tables.standardised(*[np.hstack([X[rows], *decoys])] * 2)[0]).float()
    classes = 0 if y.dtype.kind == "f" else len(np.unique(y))
    y = np.unique(y, return_inverse=True)[1][rows] if classes else (y[rows] - y.mean()) / y.std()
    y, half = torch.tensor(y) if classes else torch.tensor(y).float()[:, None], len(X) // 2
    torch.manual_seed(seed)
    model = _perceptron(4 * width, 64, classes or 1)
    optimiser = torch.optim.AdamW(model.parameters(), 3e-3)
    criterion = cross_entropy if classes else nn.functional.mse_loss
    for batch in torch.randint(half, (300, 128)):
        optimiser.zero_grad()
        criterion(model(X[batch]), y[batch]).backward()
        optimiser.step()
    found = {}
    for kind, part in (("held out", slice(half, None)), ("training", slice(half))):
        mask = screen_model(model, X[part], y[part], seed=seed, progress=False).mask
        found[kind] = float(mask[width:].sum() / mask.sum().clamp_min(1))
        found[f"{kind} found"] = float(mask[:width].float().mean())
    return found


def _perceptron(width: int, hidden: int, outputs: int) -> nn.Sequential:
    layers = nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(hidden, outputs))


def _convolutional(channels: int) -> nn.Sequential:
    layers = nn.Conv2d(channels, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU()
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))


# Each has a model, the shape of X, and the layer whose output is screened.
TIMED = {
    "MLP, 200 × 50": (partial(_perceptron, 50, 64, 10), (200, 50), None),
    "MLP, 2,000 × 200": (partial(_perceptron, 200, 256, 10), (2000, 200), None),
    "MLP, 20,000 × 200": (partial(_perceptron, 200, 256, 10), (20_000, 200), None),
    "MLP, 1,000 × 1,000": (partial(_perceptron, 1000, 128, 10), (1000, 1000), None),
    "CNN, 32 input channels": (partial(_convolutional, 32), (1000, 32, 16, 16), None),
    "CNN, 64 hidden channels": (partial(_convolutional, 3), (1000, 3, 16, 16), 3),
}


def timing(_: argparse.Namespace, __: str, name: str, seed: int) -> dict:
    """Time both on the same loss. Captum gets the best of three numbers of features in a call."""
    from captum.attr import FeaturePermutation, LayerFeaturePermutation

    torch.manual_seed(seed)
    build, shape, layer = TIMED[name]
    model, X, y = build().eval(), torch.randn(shape), torch.randint(10, shape[:1])

    def loss(rows: torch.Tensor) -> torch.Tensor:
        return cross_entropy(model(rows), y.repeat(len(rows) // len(y)), reduction="none")

    features = X if layer is None else model[: layer + 1](X[:2])
    mask = torch.arange(features.shape[1]).view(1, -1, *[1] * (features.ndim - 2))
    if layer is None:
        attribute = partial(FeaturePermutation(loss).attribute, X, feature_mask=mask)
    else:
        attribute = partial(
            LayerFeaturePermutation(loss, model[layer]).attribute, X, layer_mask=mask
        )
    ours = partial(screen_model, model, X, y, layer=layer and model[layer], dim=1, progress=False)
    counts = (1, 4, 16) if layer is None else (1,)
    with torch.no_grad():
        theirs = min(_seconds(partial(attribute, perturbations_per_eval=n)) for n in counts)
    return {"Knoop": _seconds(ours), "Captum": theirs}


def _seconds(call: partial) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=40)
    flags.add_argument("--time", action="store_true", help="time it against Captum")
    options = flags.parse_args()
    seeds = harness.seeds(options)
    if options.time or options.quick:
        names = [*TIMED][: 1 if options.quick else None]
        results, rows = (
            harness.run("reliance-time", timing, product(["Knoop"], names, seeds[:3]), options),
            [],
        )
        for name in names:
            ours, theirs = (
                np.median(harness.values(results, who, "Knoop", name))
                for who in ("Knoop", "Captum")
            )
            rows.append([name, f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.1f}×"])
        harness.table("Seconds", ["model", "Knoop", "Captum", "faster by"], rows)
    if not options.time:
        names = TABLES[: 1 if options.quick else None]
        jobs = product(["Knoop"], names, (False, True), seeds)
        results, rows = harness.run("reliance", error_rate, jobs, options), []
        fields = (
            ("held out", False),
            ("held out found", False),
            ("training", False),
            ("held out", True),
        )
        for name in names:
            found = (harness.values(results, f, "Knoop", name, related) for f, related in fields)
            rows.append([name, *(harness.mean(sample, error=True) for sample in found)])
        header = [
            "table",
            "FDR",
            "own columns found",
            "decoys, on the training rows",
            "related decoys",
        ]
        harness.table("At fdr=0.1", header, rows)


if __name__ == "__main__":
    main()
