"""FDR and power on nonlinear targets, and the ranking on Madelon."""

import argparse

from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.common import cases, harness, tables
from benchmarks.common.methods import METHODS, Outcome

OURS = ("Knoop", "Knoop neural", "Knoop reweighted")


def work(options: argparse.Namespace, case: str, method: str, seed: int) -> dict[str, float]:
    """Run one method on one draw, or on Madelon with one seed."""
    if case != "madelon":
        X, y, relevant = cases.nonlinear(case, seed, 200 if options.quick else 2000)
        return METHODS[method](X, y, seed).against(relevant)
    X, y = tables.load(case, options)
    known = slice(len(X) * 10 // 13)
    X = tables.standardised(X[known], X)[1]
    if method == "random forest":
        forest = RandomForestClassifier(300, random_state=seed).fit(X[known], y[known])
        best = Outcome(forest.feature_importances_).best(20)
    else:
        best = METHODS[method](X[known], y[known], seed).best(20)
    neighbours = KNeighborsClassifier(5).fit(X[known, best], y[known])
    return {"accuracy": neighbours.score(X[known.stop :, best], y[known.stop :])}


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=20).parse_args()
    shapes, seeds = list(cases.BASES)[: 1 if options.quick else None], harness.seeds(options)
    rankers = (*OURS, "random forest")
    jobs = [("madelon", method, seed) for seed in seeds[:5] for method in rankers]
    jobs += [(shapes[0], method, seed) for seed in seeds for method in OURS]
    jobs += [
        (shape, method, seed) for seed in seeds[:15] for shape in shapes[1:] for method in OURS
    ]
    results = harness.run("nonlinear", work, jobs, options)

    def cell(shape: str, method: str) -> str:
        found = (harness.values(results, field, shape, method) for field in ("fdp", "power"))
        return " / ".join(harness.mean(sample, 2, error=True) for sample in found)

    harness.table("FDR / power", ["y", *OURS], [[s, *(cell(s, m) for m in OURS)] for s in shapes])
    accuracies = (harness.values(results, "accuracy", "madelon", method) for method in rankers)
    cells = [harness.mean(sample, error=True) for sample in accuracies]
    harness.table("Madelon: 5 nearest neighbours on the top 20", rankers, [cells])


if __name__ == "__main__":
    main()
