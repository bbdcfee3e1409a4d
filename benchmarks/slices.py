"""The FDR and the power where a feature is a window, a channel, a token or a category's code."""

import argparse
import time

import numpy as np

from benchmarks.common import harness
from benchmarks.common.structured import PROBLEMS
from knoop_torch import screen


def work(_: argparse.Namespace, __: str, name: str, seed: int) -> dict:
    """Screen one draw at 0.1."""
    X, y, truth, options = PROBLEMS[name](np.random.default_rng(seed))
    start, result = time.perf_counter(), screen(X, y, seed=seed, progress=False, **options)
    mask, groups = result.mask.numpy(), result.groups.numpy()
    found = set(groups[mask])
    return {
        "fdr": len(found - set(groups[truth])) / max(1, len(found)),
        "power": float(mask[truth].mean()),
        "seconds": time.perf_counter() - start,
    }


def main() -> None:
    """Run and report. The large problems get a fifth of the draws."""
    options = harness.parser(__doc__, runs=100).parse_args()
    large = [name for name in PROBLEMS if "10 times" in name or "20 classes" in name]
    names, seeds = (
        [n for n in PROBLEMS if not (options.quick and n in large)],
        harness.seeds(options),
    )
    jobs = [("Knoop", n, seed) for n in names for seed in (seeds[::5] if n in large else seeds)]
    results, rows = harness.run("slices", work, jobs, options), []
    for name in names:
        fdr, power, seconds = (
            harness.values(results, field, "Knoop", name) for field in ("fdr", "power", "seconds")
        )
        cells = harness.mean(fdr, error=True), harness.mean(power, 2), harness.mean(seconds, 1)
        rows.append([name, len(fdr), *cells])
    harness.table("At fdr=0.1", ["problem", "draws", "FDR", "power", "seconds"], rows)


if __name__ == "__main__":
    main()
