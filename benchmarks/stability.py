"""How much the selection at q = 0.1 moves with the seed, on real tables with their own targets."""

import argparse
from itertools import combinations

import numpy as np
from sklearn.datasets import load_breast_cancer

from benchmarks.common import cases, harness, tables
from benchmarks.common.methods import knoop
from benchmarks.common.planted import MAIN

SIMULATED = ("setting 2", "setting 6")
# Each variant's options, and the most seeds that it gets.
VARIANTS = {
    "default": ({}, 20),
    "reweighted": ({"statistic": "reweighted"}, 20),
}
# The other tables are larger, and get this many seeds at most.
EVERY_SEED, FEW_SEEDS = ("pol", "breast cancer"), 3


def overlap(sets: list[set[int]]) -> float:
    """Return the mean Jaccard overlap of all pairs. Two empty sets agree."""
    pairs = combinations(sets, 2)
    return float(np.mean([len(a & b) / len(a | b) if a | b else 1 for a, b in pairs]))


def work(options: argparse.Namespace, _: str, name: str, variant: str, draw: int) -> dict:
    """Screen one table with several seeds."""
    if name in SIMULATED:
        X, y, _ = cases.printed(int(name[-1]), draw)
    else:
        cancer = name == "breast cancer"
        X, y = load_breast_cancer(return_X_y=True) if cancer else tables.real(name, options)
    settings, most = VARIANTS[variant]
    count = 2 if options.quick else most if name in EVERY_SEED else min(most, FEW_SEEDS)
    seeds = range(options.first_seed, options.first_seed + count)
    found = [set(np.flatnonzero(knoop(X, y, seed, **settings).mask)) for seed in seeds]
    sizes = np.array([len(selection) for selection in found])
    return {"overlap": overlap(found), "size": sizes.mean(), "empty": (sizes == 0).mean()}


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=20).parse_args()
    names = ["breast cancer", *([] if options.quick else MAIN), *SIMULATED]
    jobs = [
        ("knoop", name, variant, draw)
        for name in names
        for variant in VARIANTS
        for draw in harness.seeds(options)[: None if name in SIMULATED else 1]
    ]
    results = harness.run("stability", work, jobs, options)

    def cell(name: str, variant: str) -> str:
        found = (
            harness.values(results, f, "knoop", name, variant) for f in ("overlap", "size", "empty")
        )
        return " / ".join(map(harness.mean, found, (2, 1, 2)))

    rows = [[name, *(cell(name, variant) for variant in VARIANTS)] for name in names]
    harness.table("Overlap / size / share of empty masks", ["table", *VARIANTS], rows)


if __name__ == "__main__":
    main()
