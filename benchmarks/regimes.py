"""FDR and power with many weak signals, many rows, many classes or relatives, and on HIV data."""

import argparse
from functools import partial

import numpy as np

from benchmarks.common import harness, problems
from benchmarks.common.methods import Outcome
from knoop_torch import screen

LEVELS = (0.1, 0.01, 0.2)
CASES = problems.REGIMES | {
    "products, ρ = 0.6": problems.products,
    "products, ρ = 0": partial(problems.products, correlation=0),
}
STREAMED = ("tall, one curve", "tall relatives")
HIV_LEVELS = (0.05, 0.2)


def work(options: argparse.Namespace, _: str, name: str, source: str, seed: int) -> dict:
    """Screen one draw from memory, or from a loader."""
    X, y, relevant = CASES[name](np.random.default_rng([6, seed]))
    batches = ((X[at : at + 4096], y[at : at + 4096]) for at in range(0, len(X), 4096))
    result = screen(batches, seed=seed) if source == "loader" else screen(X, y, seed=seed)
    found = {}
    for level in LEVELS:
        parts = (result.scores, result.select(fdr=level).mask, result.groups)
        scores = Outcome(*(part.numpy() for part in parts)).against(relevant)
        found |= {f"{name} {level}": scores[name] for name in ("fdp", "power")}
    return found


def resistance(options: argparse.Namespace, _: str) -> dict:
    """Count the mutations that are found on the lists and off them, over all drugs."""
    counts = np.zeros((len(HIV_LEVELS), 2), dtype=int)
    for X, y, listed in problems.hiv(options.data):
        result = screen(X, y)
        masks = [result.select(fdr=level).mask.numpy() for level in HIV_LEVELS]
        counts += [[(mask & listed).sum(), (mask & ~listed).sum()] for mask in masks]
    return {"counts": counts.tolist()}


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=20).parse_args()
    cases = [(name, "memory") for name in CASES] + [(name, "loader") for name in STREAMED]
    cases = cases[:2] if options.quick else cases
    jobs = [("Knoop", *case, seed) for case in cases for seed in harness.seeds(options)]
    results = harness.run("regimes", work, jobs, options)

    def cell(case: tuple[str, str], level: float) -> str:
        found = (harness.values(results, f"{f} {level}", "Knoop", *case) for f in ("fdp", "power"))
        return " / ".join(harness.mean(sample, 3, level == LEVELS[0]) for sample in found)

    rows = [[*case, *(cell(case, level) for level in LEVELS)] for case in cases]
    harness.table("FDR / power", ["regime", "from", *(f"q = {q}" for q in LEVELS)], rows)
    for found in harness.run(
        "hiv", resistance, [("Knoop",)] * bool(options.data), options
    ).values():
        rows = [[q, *counts] for q, counts in zip(HIV_LEVELS, found["counts"], strict=True)]
        harness.table("HIV mutations", ["level", "on the lists", "off them"], rows)


if __name__ == "__main__":
    main()
