"""FDR, power and AUC at q = 0.1 with default options, beside the peers on the same draws."""

import argparse

from benchmarks.common import cases, harness
from benchmarks.common.methods import METHODS

OURS = ("Knoop", "Knoop ridgeless")
PEERS = ("knockpy lasso", "knockpy mlr", "hidimstat", "LassoCV")
LOW = [f"setting {number}" for number in range(1, 11)]
ROWS = {"settings 1-10": LOW, "settings 5-8": LOW[4:8]}
ROWS |= {name: [name] for name in ("pure noise", "4 signals", *cases.PLANTED)}


def work(options: argparse.Namespace, case: str, method: str, seed: int) -> dict[str, float]:
    """Run one method on one draw."""
    if case in LOW:
        X, y, relevant = cases.printed(LOW.index(case) + 1, seed)
    elif case in cases.PLANTED:
        X, y, relevant = cases.planted(case, options, seed)
    else:
        X, y, relevant = (cases.noise if case == "pure noise" else cases.few_signals)(seed)
    return METHODS[method](X, y, seed).against(relevant)


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=200)
    flags.add_argument("--peer-runs", type=int, default=20, help="how many draws the peers get")
    options = flags.parse_args()
    names = list(dict.fromkeys(case for group in ROWS.values() for case in group))
    names = [LOW[4], "pure noise", "energy"] if options.quick else names
    seeds = list(harness.seeds(options))
    shared = seeds[: options.peer_runs]
    jobs = [(case, method, seed) for seed in shared for case in names for method in PEERS]
    jobs += [(case, method, seed) for seed in seeds for case in names for method in OURS]
    results = harness.run("power", work, jobs, options)

    def cell(group: list[str], method: str, used: list[int], error: bool = False) -> str:
        found = (
            harness.values(results, field, group, method, used) for field in ("fdp", "power", "auc")
        )
        return " / ".join(harness.mean(sample, 3 if error else 2, error) for sample in found)

    harness.table(
        f"FDR / power / AUC on {len(seeds)} draws of each case, with standard errors",
        ["case", *OURS],
        [
            [row, *(cell(group, method, seeds, True) for method in OURS)]
            for row, group in ROWS.items()
        ],
    )
    methods = (OURS[0], *PEERS)
    harness.table(
        f"FDR / power / AUC on the first {len(shared)} of those draws",
        ["case", *methods],
        [
            [row, *(cell(group, method, shared) for method in methods)]
            for row, group in ROWS.items()
        ],
    )


if __name__ == "__main__":
    main()
