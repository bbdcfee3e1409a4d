"""FDR and power at q = 0.1 on real features with planted targets, beside knockpy and Boruta."""

import argparse

import numpy as np

from benchmarks.common import harness
from benchmarks.common.methods import METHODS
from benchmarks.common.planted import MAIN, OTHERS, planted
from benchmarks.common.responses import RESPONSES

OURS = ("Knoop", "Knoop reweighted", "Knoop neural")
PEERS = ("knockpy lasso", "Boruta")


def work(
    options: argparse.Namespace, target: str, name: str, response: str, method: str, seed: int
) -> dict[str, float]:
    """Run one method on one draw. The target is "numbers", or "classes" cut at its median."""
    X, y, relevant = planted(options, name, response, seed)
    return METHODS[method](X, y if target == "numbers" else y > np.median(y), seed).against(
        relevant
    )


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=20)
    flags.add_argument("--neural-runs", type=int, default=3, help="draws for the neural statistic")
    options = flags.parse_args()
    first, others = (list(names)[: 1 if options.quick else None] for names in (MAIN, OTHERS))
    studies = {
        "The first tables": ("numbers", first, (*OURS, *PEERS)),
        "The first tables, two classes": ("classes", first, OURS[:1]),
        "Other tables": ("numbers", others, OURS[:1]),
    }
    jobs = [
        (target, name, response, method, seed)
        for seed in harness.seeds(options)
        for target, names, methods in studies.values()
        for name in names
        for response in RESPONSES
        for method in methods
        if method != OURS[2] or seed < options.first_seed + options.neural_runs
    ]
    results = harness.run("real", work, jobs, options)

    def cell(*pattern: object, error: bool = False) -> str:
        found = (harness.values(results, field, *pattern) for field in ("fdp", "power", "bulk"))
        return " / ".join(harness.mean(sample, 2 + error, error) for sample in found)

    for title, (target, names, methods) in studies.items():
        harness.table(
            f"{title}: FDR / power / columns selected per true column",
            ["response", *methods],
            [[r, *(cell(target, names, r, m, error=True) for m in methods)] for r in RESPONSES],
        )
        rows = [[name, *(cell(target, name, r, OURS[0]) for r in RESPONSES)] for name in names]
        harness.table("The default, table by table", ["table", *RESPONSES], rows)


if __name__ == "__main__":
    main()
