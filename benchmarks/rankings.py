"""Rankings where they are hard: on wide real tables, and on rings and XOR among noise."""

import argparse
from itertools import product

import numpy as np

from benchmarks.common import harness, tables
from benchmarks.common.importances import PEERS
from benchmarks.common.methods import Outcome
from benchmarks.common.perceptron import Split, network_loss
from knoop_torch import screen

WIDE, SIZES = ("isolet", "pcmac", "pbmc", "prostate_ge", "splice"), (10, 30, 100)
WIDE_METHODS = ("Knoop", "forest", "F-test", "lasso path")
BASES, WIDTHS = ("RING", "XOR", "RING+XOR"), (32, 128, 512)
SHAPE_METHODS = ("Knoop", "LightGBM", "forest")
# Its test set has 26 rows, so it gets this many times the splits.
_REPEATS = {"prostate_ge": 4}


def _ranked(method: str, split: Split, seed: int) -> Outcome:
    if method == "Knoop":
        return Outcome(screen(split.X, split.y, top_k=1, task=split.task, seed=seed).scores.numpy())
    return Outcome(PEERS[method](split, seed))


def wide(options: argparse.Namespace, method: str, name: str, seed: int) -> dict:
    """Return a network's test loss on the leading columns of a table, for each size."""
    split = Split.of(*tables.real(name, options), seed)
    ranked = _ranked(method, split, seed)
    return {str(size): network_loss(split, ranked.best(size), seed) for size in SIZES}


def evaluated(options: argparse.Namespace, method: str, shape: str, width: int, seed: int) -> dict:
    """Return the share of the k true features in the top k, on a problem of Passemiers et al."""
    generator = np.random.default_rng(seed)
    X, order = generator.random((1000, width)), generator.permutation(width)
    a, b, c, d = (X[:, :4] - 0.5).T
    off_ring = abs(np.hypot(a, b) - 0.35)
    y, count = {
        "RING": (off_ring <= 0.1151, 2),
        "XOR": (-a * b >= 0, 2),
        "RING+XOR": ((off_ring <= 0.0704) | (-c * d >= 0.0337), 4),
    }[shape]
    X, y = X[:, order], y.astype(int)
    best = _ranked(method, Split(X, y, X, y), seed).best(count)
    return {"share": float(np.mean(order[best] < count))}


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=5).parse_args()
    names, widths = (WIDE[:1], WIDTHS[:1]) if options.quick else (WIDE, WIDTHS)
    seeds = harness.seeds(options)
    jobs = [
        (method, name, seeds[0] + at)
        for method, name in product(WIDE_METHODS, names)
        for at in range(len(seeds) * _REPEATS.get(name, 1))
    ]
    results, rows = harness.run("wide", wide, jobs, options), []
    for name, size in product(names, SIZES):
        losses = [harness.values(results, str(size), method, name) for method in WIDE_METHODS]
        best = min(losses[1:], key=np.mean)
        lead = harness.mean(best - losses[0], error=True) if len(best) == len(losses[0]) else "-"
        rows.append([name, size, *(harness.mean(loss, error=True) for loss in losses), lead])
    harness.table("Test log loss", ["table", "k", *WIDE_METHODS, "lead on the best"], rows)

    jobs = list(product(SHAPE_METHODS, BASES, widths, seeds))
    results = harness.run("shapes", evaluated, jobs, options)
    rows = [
        [*case]
        + [harness.mean(harness.values(results, "share", m, *case), 2, True) for m in SHAPE_METHODS]
        for case in product(BASES, widths)
    ]
    harness.table("The share of true features in the top k", ["y", "p", *SHAPE_METHODS], rows)


if __name__ == "__main__":
    main()
