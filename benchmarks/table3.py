"""The paper's Table 3: a linear model's error on each method's best 1, 2, 4 and 8 features."""

import argparse

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.common import harness, tables
from benchmarks.common.methods import METHODS

SIZES = (1, 2, 4, 8)
RANDOM = ("Knoop paper", "Knoop", "Model-X", "Multiple")
FIXED = ("Ridge", "Lasso", "ElasticNet", "Lars")
# The unit of each table in the paper, and the errors that it prints for Knoop.
PRINTED = {
    "alon": (1, (0.400, 0.120, 0.160, 0.240)),
    "crime": (1e-7, (3.147, 5.447, 63.204, 401.5)),
    "superconductivity": (100, (5.003, "-", 2.714, 3.047)),
    "energy": (1000, (3.861, 3.855, 3.720, 3.895)),
}


def work(
    options: argparse.Namespace, split: str, name: str, method: str, seed: int
) -> dict[str, float]:
    """Return the error at each size: misclassification, MSE, or on random splits MSE / variance."""
    own = split == "paper"
    X, y, X_test, y_test = (
        tables.paper_split(name, options) if own else tables.random_split(name, options, seed)
    )
    outcome, (X, X_test) = METHODS[method](X, y, seed), tables.standardised(X, X_test)
    errors = {}
    for size in SIZES:
        best = outcome.best(size)
        if name in tables.CLASSIFICATION:
            error = 1 - LogisticRegression().fit(X[:, best], y).score(X_test[:, best], y_test)
        else:
            residual = LinearRegression().fit(X[:, best], y).predict(X_test[:, best]) - y_test
            error = np.mean(residual**2) / (1 if own else y_test.var())
        errors[str(size)] = float(error)
    return errors


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=20)
    flags.add_argument(
        "--peer-seeds",
        type=int,
        default=5,
        help="knockoff peers' seeds on the paper's split, and their splits of alon",
    )
    options = flags.parse_args()
    names, seeds = tables.NAMES[:2] if options.quick else tables.NAMES, harness.seeds(options)
    repeats = dict.fromkeys(RANDOM[:2], len(seeds)) | dict.fromkeys(RANDOM[2:], options.peer_seeds)
    in_paper = (*RANDOM, *FIXED)
    methods = (*RANDOM[:2], "Knoop reweighted", *in_paper[2:], "lasso path")
    jobs = [
        ("paper", n, m, seed)
        for n in names
        for m in in_paper
        for seed in seeds[: repeats.get(m, 1)]
    ]
    jobs += [("random", n, m, seed) for seed in seeds for n in names for m in methods]
    slow = [("random", "alon", m, seed) for m in RANDOM[2:] for seed in seeds[options.peer_seeds :]]
    jobs = [job for job in jobs if job not in slow]
    results = harness.run("table3", work, jobs, options)

    def spread(name: str, size: int, method: str) -> str:
        errors = harness.values(results, str(size), "paper", name, method) / PRINTED[name][0]
        if len(errors) < 2:
            return f"{errors[0]:.4g}" if len(errors) else "-"
        return f"{np.median(errors):.4g} ({errors.min():.4g} to {errors.max():.4g})"

    harness.table(
        "The paper's split, in the paper's units: median (range) over knockoff seeds",
        ["table", "k", "printed", *in_paper],
        [
            [name, size, printed, *(spread(name, size, method) for method in in_paper)]
            for name in names
            for size, printed in zip(SIZES, PRINTED[name][1], strict=True)
        ],
    )
    harness.table(
        f"Mean over {len(seeds)} random splits, with the real crime target",
        ["table", "k", *methods],
        [
            [
                name,
                size,
                *(
                    harness.mean(harness.values(results, str(size), "random", name, m))
                    for m in methods
                ),
            ]
            for name in names
            for size in SIZES
        ],
    )


if __name__ == "__main__":
    main()
