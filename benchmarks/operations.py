"""What each statistic would ask of a GPU: operations, reads by the host, and float64 arithmetic."""

import argparse

import numpy as np

from benchmarks.common import harness, problems, responses, tables
from benchmarks.common.counting import counting
from benchmarks.common.planted import MAIN
from knoop_torch import screen

ROWS, COLUMNS, BUDGET = 300, 20, 50_000
VARIANTS = {
    "default": {},
    "reweighted": {"statistic": "reweighted"},
    "ridgeless": {"statistic": "ridgeless"},
    "neural": {"statistic": "neural"},
    'default, top_k="auto"': {"top_k": "auto"},
}
# All statistics get one seed of "mixed" and "large". The default gets every seed of the small ones.
TARGETS = (
    "linear",
    "mixed",
    "large",
    "two classes",
    "real, planted",
    "real, own",
    "real, 26 classes",
)


def work(options: argparse.Namespace, _: str, variant: str, target: str, seed: int) -> dict:
    """Count one screening."""
    generator = np.random.default_rng(seed)
    large = (400, 100) if options.quick else (2000, 500)
    X = y = generator.standard_normal(large if target == "large" else (ROWS, COLUMNS))
    if target.startswith("real"):
        name = "isolet" if "classes" in target else list(MAIN)[seed % len(MAIN)]
        X, y = tables.real(name, options)
        rows = generator.permutation(len(X))[:ROWS]
        varying = np.flatnonzero(X[rows].std(axis=0))
        X, y = X[rows][:, generator.permutation(varying)[:COLUMNS]], y[rows]
    if target not in TARGETS[-2:]:
        y = responses.planted(X, y, "linear" if target == "linear" else "mixed", generator)[0]
    with counting() as counts:
        result = screen(X, y > 0 if target == "two classes" else y, seed=seed, **VARIANTS[variant])
    return {**counts, "nonlinear": "(nonlinear)" in repr(result)}


def many(options: argparse.Namespace, _: str, signals: int, seed: int) -> dict:
    """Count the default's screening of 2,000 by 200 with some mixed signals."""
    X, y, _ = problems.mixed(np.random.default_rng(seed), signals=signals)
    with counting() as counts:
        screen(X, y)
    return dict(counts)


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=40).parse_args()
    seeds = harness.seeds(options)
    compared = [(v, t) for t in TARGETS[: 2 if options.quick else 3] for v in VARIANTS]
    compared = [(v, t) for v, t in compared if t != "linear" or v == "default"]
    small = [target for target in TARGETS[1:] if target != "large"]
    jobs = [("knoop", *pair, seeds[0]) for pair in compared]
    jobs += [("knoop", "default", target, seed) for target in small for seed in seeds]
    results = harness.run("operations", work, dict.fromkeys(jobs), options)

    rows = [
        [
            *job[1:3],
            f"{r['operations']:,}",
            f"{r['reads']:,}",
            f"{r['float64'] / r['arithmetic']:.0%}",
        ]
        for job in jobs[: len(compared)]
        if (r := results.get(job))
    ]
    harness.table(
        "One screening", ["statistic", "target", "operations", "host reads", "float64"], rows
    )
    rows = []
    for target in small:
        counts, nonlinear = (
            harness.values(results, field, "knoop", "default", target)
            for field in ("operations", "nonlinear")
        )
        if len(counts := counts[nonlinear > 0]):
            figures = len(counts), np.median(counts), counts.max(), (counts >= BUDGET).sum()
            rows.append([target, *(f"{figure:,.0f}" for figure in figures)])
    title = f"Operations of the default's nonlinear route at {ROWS} by {COLUMNS}"
    harness.table(title, ["target", "runs", "median", "most", f"over {BUDGET:,}"], rows)

    jobs = [("knoop", signals, seed) for signals in (8, 100) for seed in seeds[:10]]
    results = harness.run("signals", many, jobs[:1] if options.quick else jobs, options)
    rows = [
        [signals, *(f"{np.mean(c):,.0f} (at most {max(c):,.0f})" for c in counts)]
        for signals in (8, 100)
        if len(
            (
                counts := [
                    harness.values(results, f, "knoop", signals) for f in ("operations", "reads")
                ]
            )[0]
        )
    ]
    harness.table("Mixed signals at 2,000 by 200", ["signals", "operations", "host reads"], rows)


if __name__ == "__main__":
    main()
