"""The paper's Table 1, under the protocol of the authors' script, with FDR and power added."""

import argparse

from benchmarks.common import cases, harness
from benchmarks.common.methods import METHODS

OURS = ("Knoop paper", "Knoop")
PEERS = ("Model-X", "Multiple", "Ridge", "Lasso", "ElasticNet")
PRINTED = {
    "Knoop paper": (.788, .784, .796, .792, .696, .663, .646, .621, .765, .803, .985, .677, .894),
    "Model-X": (.783, .776, .777, .778, .688, .650, .638, .617, .752, .791, .981, .675, .902),
    "Multiple": (.733, .733, .732, .741, .734, .738, .748, .744, .745, .742, .737, .746, .736),
    "Ridge": (.700, .603, .740, .764, .552, .534, .526, .529, .648, .700, .969, .719, .721),
    "Lasso": (.520, .282, .663, .522, .456, .408, .595, .530, .282, .282, .366, .507, .421),
    "ElasticNet": (.616, .388, .708, .603, .477, .431, .607, .533, .398, .384, .366, .532, .421),
}  # fmt: skip


def work(options: argparse.Namespace, setting: int, method: str, seed: int) -> dict[str, float]:
    """Run one method on one draw."""
    X, y, relevant = cases.authors(setting, seed)
    return METHODS[method](X, y, seed).against(relevant)


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=20)
    flags.add_argument("--own-runs", type=int, default=100, help="our runs in settings 1-10")
    options = flags.parse_args()
    settings, methods = [1] if options.quick else list(cases.SETTINGS), (*OURS, *PEERS)
    seeds = harness.seeds(options)
    more = seeds if options.quick else range(seeds.start, seeds.start + options.own_runs)
    jobs = [(s, method, seed) for seed in seeds for s in settings for method in methods]
    jobs += [(s, method, seed) for seed in more for s in settings[:10] for method in OURS]
    results = harness.run("table1", work, dict.fromkeys(jobs), options)

    def auc(setting: int, method: str) -> str:
        measured = harness.mean(harness.values(results, "auc", setting, method))
        return measured + (f" ({PRINTED[method][setting - 1]:.3f})" if method in PRINTED else "")

    def selection(setting: int, method: str) -> str:
        found = (harness.values(results, field, setting, method) for field in ("fdp", "power"))
        return " / ".join(harness.mean(sample, 2) for sample in found)

    selectors = [method for method in methods if method != "Ridge"]
    for title, cell, shown in (
        ("AUC (as printed)", auc, methods),
        ("FDR / power", selection, selectors),
    ):
        harness.table(
            title, ["setting", *shown], [[s, *(cell(s, m) for m in shown)] for s in settings]
        )


if __name__ == "__main__":
    main()
