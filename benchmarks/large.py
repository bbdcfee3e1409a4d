"""The default's time on large tables with many signals, beside LightGBM's in the same run."""

import argparse
from functools import partial

import numpy as np
import torch

from benchmarks.common import harness, importances, problems
from benchmarks.common.perceptron import Split
from benchmarks.common.stages import fastest
from knoop_torch import screen
from knoop_torch.runtime.devices import CPU

CASES = {
    "200,000 × 100, 40 mixed signals": partial(problems.mixed, rows=200_000, width=100, signals=40),
    "20,000 × 1,000, 40 mixed signals": partial(
        problems.mixed, rows=20_000, width=1000, signals=40
    ),
    "10,000 × 512, 50 classes, 256 signals": problems.softmax,
}


def work(options: argparse.Namespace, _: str, name: str) -> dict:
    """Time one table. LightGBM would take minutes on many classes."""
    make = problems.mixed if options.quick else CASES[name]
    X, y, relevant = make(np.random.default_rng(options.first_seed))
    call = partial(screen, *(torch.tensor(part) for part in (X, y)), progress=False)
    found = {"power": float(call().mask.numpy()[relevant].mean())}
    found["Knoop"] = fastest(call, 1 if options.quick else options.runs, CPU)
    if y.dtype.kind == "f":
        peer = partial(importances.lightgbm_gain, Split(X, y, X, y), 0)
        found["LightGBM"] = fastest(peer, 1 if options.quick else options.runs, CPU)
    return found


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=2).parse_args()
    names = [*CASES][: 1 if options.quick else None]
    results = harness.run("large", work, [("Knoop", n) for n in names], options)
    fields = ("Knoop", "LightGBM", "power")
    rows = [
        [job[1], *(f"{found[field]:.2f}" if field in found else "-" for field in fields)]
        for job, found in results.items()
    ]
    harness.table("Seconds", ["table", *fields], rows)


if __name__ == "__main__":
    main()
