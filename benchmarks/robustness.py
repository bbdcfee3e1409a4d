"""Where the guarantee is only approximate: other kinds of feature, with a linear y."""

import argparse

import numpy as np
from scipy import stats

from benchmarks.common import cases, harness, tables
from benchmarks.common.methods import FDR, METHODS

# Each maps correlated normal columns, and a generator, to another kind of feature.
KINDS = {
    "Gaussian": lambda Z, _: Z,
    "binary, half ones": lambda Z, _: 1.0 * (Z > 0),
    "binary, 5% ones": lambda Z, _: 1.0 * (Z > 1.645),
    "counts, Poisson with mean 1": lambda Z, _: stats.poisson.ppf(stats.norm.cdf(Z), 1),
    "heavy tails, t with 3 degrees": lambda Z, _: stats.t.ppf(stats.norm.cdf(Z), 3),
    "heavy tails, shared by each row": lambda Z, rng: Z / rng.chisquare(3, (len(Z), 1)) ** 0.5,
    "log-normal": lambda Z, _: np.exp(Z),
}
HARD = (
    "noise that grows with a row's outliers",
    "random walks, y too",
    "alon's X",
    "p = 2,000, n = 100",
    "60 of 200 relevant, almost no noise",
)


def _draw(options: argparse.Namespace, case: str, seed: int) -> cases.Draw:
    generator, Z = np.random.default_rng([seed, 2]), cases.gaussian(300, 100, 0.5, seed)
    if case in KINDS:
        return cases.plant(KINDS[case](Z, generator), 15, seed)
    if case == HARD[0]:
        scale = generator.chisquare(3, (300, 1)) ** -0.5
        return Z * scale, generator.normal(size=300) * scale[:, 0], np.zeros(100, dtype=bool)
    if case == HARD[1]:
        return Z.cumsum(axis=0), generator.normal(size=300).cumsum(), np.zeros(100, dtype=bool)
    if case == HARD[4]:
        return cases.plant(cases.gaussian(300, 200, 0.6, seed), 60, seed, ratio=250)
    X = tables.load("alon", options)[0] if case == HARD[2] else cases.gaussian(100, 2000, 0.7, seed)
    return cases.plant(X, 5, seed)


def work(options: argparse.Namespace, case: str, method: str, seed: int) -> dict[str, float]:
    """Score one draw."""
    X, y, relevant = _draw(options, case, seed)
    return METHODS[method](X, y, seed).against(relevant)


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=150).parse_args()
    seeds, methods = harness.seeds(options), ("Knoop", "Knoop ridgeless")
    jobs = [
        (case, method, seed) for case in (*KINDS, *HARD) for method in methods for seed in seeds
    ]
    results = harness.run("robustness", work, jobs, options)

    def cell(case: str, method: str) -> str:
        fdp, power = (harness.values(results, field, case, method) for field in ("fdp", "power"))
        return f"{harness.mean(fdp, error=True)} / {harness.mean(power, 2)}"

    rows = [[case, *(cell(case, method) for method in methods)] for case in (*KINDS, *HARD)]
    harness.table(f"FDR / power at q = {FDR}", ["features", *methods], rows)


if __name__ == "__main__":
    main()
