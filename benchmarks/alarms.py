"""How often the warnings about the rows come: where they should, and where they should not."""

import argparse
from functools import partial

import numpy as np
from numpy.random import Generator
from sklearn.neighbors import NearestNeighbors

from benchmarks.common import designs, harness, tables
from knoop_torch import Reweighted, screen

TABLES = (
    "california", "house_16h", "cpu_act", "pol", "elevators", "wine_white", "communities", "ames",
    "adult", "phoneme", "satimage", "spambase", "eye_movements", "splice", "isolet", "pcmac",
    "microbiome_ph", "pbmc", "wheat", "prostate_ge",
)  # fmt: skip
WORDS = {"dependence": "Neighbouring rows", "interpolation": "SMOTE", "copies": "duplicate row"}
Rows = tuple[np.ndarray, np.ndarray]


def real(g: Generator, options: argparse.Namespace) -> Rows:
    """100 to 4,000 random rows and at most 200 columns of a real table, with its own target."""
    X, y = tables.real(g.choice(TABLES), options, columns=200)
    rows = g.permutation(len(X))[: round(100 * 40 ** g.random())]
    return X[rows], y[rows]


def few_distinct(g: Generator, options: argparse.Namespace) -> Rows:
    """600 rows drawn from 8 to 40 distinct ones, with a number or a class for a target."""
    X = g.normal(size=(count := g.integers(8, 41), 12))[g.integers(count, size=600)]
    y = designs.nonlinear(X) + g.normal(size=600)
    return X, y if g.random() < 0.5 else y > 0


def discrete(g: Generator, options: argparse.Namespace) -> Rows:
    """600 rows of 3 to 8 columns with two or three values."""
    X = g.integers(g.integers(2, 4), size=(600, g.integers(3, 9)))
    y = X[:, 0] * X[:, 1] - X[:, 2] + g.normal(size=600)
    return X, y if g.random() < 0.5 else y > 0


def by_target(g: Generator, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Sort by y."""
    return y.argsort(stable=True)


def by_feature(g: Generator, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Sort by a random column."""
    return X[:, g.integers(X.shape[1])].argsort(stable=True)


def designed(design: object, g: Generator, options: argparse.Namespace) -> Rows:
    """A design's rows, with nothing declared."""
    study = design(g, designs.linear)
    return study.X, study.y


def with_counter(g: Generator, options: argparse.Namespace) -> Rows:
    """The series, with its row numbers as a feature."""
    X, y = designed(designs.series, g, options)
    return np.c_[X, np.arange(len(X))], y


def mice(g: Generator, options: argparse.Namespace) -> Rows:
    """`mice_protein` with its own target, mouse by mouse."""
    (X, y), who = tables.real("mice_protein", options), tables.subjects("mice_protein", options)
    order = g.permutation(who.max() + 1)[who].argsort(stable=True)
    return X[order], y[order]


def energy(g: Generator, options: argparse.Namespace) -> Rows:
    """2,000 consecutive rows of the energy table, with its own target."""
    X, y = tables.load("energy", options)
    rows = slice(start := g.integers(max(1, len(X) - 2000)), start + 2000)
    return X[rows], y[rows]


def smote(g: Generator, options: argparse.Namespace) -> Rows:
    """The rare class, filled up to half with rows between one and one of its five nearest."""
    X, y = designs.rare_class(g, designs.linear)
    rare, count = X[y], len(y) - 2 * y.sum()
    nearest, first = NearestNeighbors().fit(rare).kneighbors()[1], g.integers(y.sum(), size=count)
    steps = rare[nearest[first, g.integers(5, size=count)]] - rare[first]
    order = g.permutation(len(y) + count)
    X = np.r_[X, rare[first] + g.random((count, 1)) * steps]
    return X[order], np.r_[y, np.ones(count, dtype=bool)][order]


ORDERS = {"": None, ", sorted by the target": by_target, ", sorted by a feature": by_feature}
INDEPENDENT = {"real tables": real, "few distinct rows": few_distinct, "few values": discrete}
DEPENDENT = {
    "60 subjects of 8 rows": partial(designed, designs.subjects),
    "mice_protein, mouse by mouse": mice,
    "30 subjects, visit by visit": partial(designed, designs.panel),
    "a series": partial(designed, designs.series),
    "a series with its row numbers": with_counter,
    "random walks": partial(designed, designs.walks),
    "the energy table": energy,
    "a rare class copied": partial(designed, designs.copied),
    "SMOTE": smote,
}


def work(options: argparse.Namespace, _: str, name: str, order: str, seed: int) -> dict:
    """Screen one draw. The warnings do not depend on the statistic, so it is the quickest."""
    g = np.random.default_rng([14, seed])
    X, y = (INDEPENDENT | DEPENDENT)[name](g, options)
    rows = ORDERS[order](g, X, y) if order else slice(None)
    notes = screen(X[rows], y[rows], statistic=Reweighted(steps=1), layers=1, groups=None).notes
    return {kind: any(words in note for note in notes) for kind, words in WORDS.items()}


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=500).parse_args()
    seeds = harness.seeds(options)
    cases = [(name, order) for name in INDEPENDENT for order in ORDERS]
    jobs = [("Knoop", *case, seed) for case in cases for seed in seeds]
    jobs += [("Knoop", name, "", seed) for name in DEPENDENT for seed in seeds[::10]]
    results = harness.run("alarms", work, jobs, options)

    def cell(name: str, order: str, kind: str) -> str:
        found = harness.values(results, kind, "Knoop", name, order)
        return f"{found.sum():.0f} of {len(found)}"

    cases += [(name, "") for name in DEPENDENT]
    rows = [["".join(case), *(cell(*case, kind) for kind in WORDS)] for case in cases]
    harness.table("Runs with a warning", ["rows", *WORDS], rows)


if __name__ == "__main__":
    main()
