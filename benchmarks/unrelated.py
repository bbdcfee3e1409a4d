"""How often anything is selected at q = 0.1 for a rare or skewed target that no column predicts."""

import argparse

import numpy as np

from benchmarks.common import harness, responses, tables
from benchmarks.common.methods import METHODS
from benchmarks.common.responses import UNRELATED

# Each table, and how many times `--runs` it gets: the small one is cheap.
TABLES = {"ames": 2, "pcmac": 1, "microbiome_ph": 5}
OURS = ("Knoop", "Knoop reweighted")


def work(options: argparse.Namespace, name: str, method: str, kind: str, seed: int) -> dict:
    """Run one method on one draw."""
    X, _ = tables.real(name, options)
    y = responses.unrelated(len(X), kind, np.random.default_rng([6, seed]))
    return METHODS[method](X, y, seed).against(np.zeros(X.shape[1], dtype=bool))


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=20).parse_args()
    seeds = harness.seeds(options)
    jobs = [
        (name, method, kind, seed)
        for method in OURS
        for name, times in TABLES.items()
        for kind in UNRELATED
        for seed in range(seeds.start, seeds.start + len(seeds) * times)
        # The linear statistic's failure shows on half as many draws.
        if method == OURS[0] or seed % 2 == 0
    ]
    results = harness.run("unrelated", work, jobs, options)

    def cell(name: str, kind: str) -> str:
        found = (harness.values(results, "any", name, method, kind) for method in OURS)
        return " / ".join(f"{sample.sum():.0f} of {len(sample)}" for sample in found)

    rows = [[name, *(cell(name, kind) for kind in UNRELATED)] for name in TABLES]
    harness.table(f"Runs that select anything: {' / '.join(OURS)}", ["table", *UNRELATED], rows)


if __name__ == "__main__":
    main()
