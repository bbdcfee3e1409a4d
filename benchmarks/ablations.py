"""What is lost without each part of the default, on a problem that calls for that part."""

import argparse
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.common import cases, harness, problems, responses, tables
from benchmarks.common.methods import knoop
from benchmarks.common.planted import MAIN, OTHERS
from knoop_torch.models.search import fit_model
from knoop_torch.selection.ranking import ranked


def on_table(name, response, options, rng):
    """A planted target on a real table."""
    X, y = tables.real(name, options, *(MAIN | OTHERS)[name])
    return X, *responses.planted(X, y, response, rng)


def simulated(problem, _, rng, **settings):
    """One of the regimes."""
    return problem(rng, **settings)


def rare(_, rng):
    """Rare columns, and a rare class that none predicts."""
    return rng.random((500, 60)) < 0.01, rng.random(500) < 0.03, np.zeros(60, dtype=bool)


def uneven(_, rng):
    """An unrelated y, and one log-normal scale for each row's values and noise."""
    values = rng.standard_normal((600, 61)) * rng.lognormal(size=(600, 1))
    return values[:, 1:], values[:, 0], np.zeros(60, dtype=bool)


def heavy(_, rng):
    """Ten weak lines among log-normal columns, with noise of three degrees of freedom."""
    X = responses.standard(rng.lognormal(size=(600, 100)))
    return X, 0.25 * X[:, :10].sum(axis=1) + rng.standard_t(3, 600), np.arange(100) < 10


def independent(_, rng):
    """Twenty weak lines among independent columns, whose covariance is then given."""
    X = rng.standard_normal((300, 100))
    return X, 0.2 * X[:, :20].sum(axis=1) + rng.standard_normal(300), np.arange(100) < 20


def setting(number, _, rng):
    """One of the paper's settings."""
    return cases.printed(number, int(rng.integers(2**31)))


def bent(model):
    """Have a model pass for one with curves."""
    vars(model)["bends"] = max(1, model.bends)
    return model


# Each part's problem, the name to replace, and what takes its place.
PARTS = {
    "controls": (partial(simulated, problems.relatives), "statistics.controls.TURNS", 0),
    "the saddlepoint": (rare, "statistics.calibration.saddlepoint", lambda z, *_: z),
    "more variance for a rough y": (
        partial(on_table, "elevators", "teacher"), "statistics.crt._overdispersion",
        lambda _, loco: loco.information**0,
    ),
    "larger p-values for too few rows": (
        partial(setting, 12), "statistics.crt.crowding", lambda *_: 1
    ),
    "weights for uneven noise": (uneven, "models.search.grows_with_rows", lambda *_: False),
    "normal scores": (
        partial(simulated, problems.weak_lines, wild=20), "models.search.normal_scores", lambda y: y
    ),
    "less trust in heavy-tailed terms": (heavy, "models.search.heaviness_of", lambda *_: None),
    "the link": (
        partial(simulated, problems.activations, rows=2000, width=200, signals=100),
        "models.search._LINK_PENALTY", np.inf,
    ),
    "substitutable groups": (
        partial(on_table, "communities", "teacher"), "selection.default.with_substitutes_joined",
        lambda _, *tested: tested,
    ),
    "the reweighted statistic for a line, with `covariance`": (
        independent, "statistics.auto.fit_model", lambda *data: bent(fit_model(*data))
    ),
    "a ranking of its own for a line": (
        partial(setting, 6), "selection.default.ranked",
        lambda found, model, *rest: ranked(found, bent(model), *rest),
    ),
}  # fmt: skip


def work(options: argparse.Namespace, _: str, part: str, without: bool, seed: int) -> dict:
    """Screen one draw with the part, or without."""
    problem, name, substitute = PARTS[part]
    X, y, relevant = problem(options, np.random.default_rng([7, seed]))
    given = {"covariance": np.eye(X.shape[1])} if problem is independent else {}
    with patch(f"knoop_torch.{name}", substitute) if without else nullcontext():
        return knoop(X, y, seed, **given).against(relevant)


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=40).parse_args()
    cells = [("Knoop", part, without) for part in PARTS for without in (False, True)]
    jobs = [(*cell, seed) for cell in cells for seed in harness.seeds(options)]
    results = harness.run("ablations", work, jobs, options)

    def cell(*pattern: object) -> str:
        found = (harness.values(results, field, *pattern) for field in ("fdp", "power", "auc"))
        return " / ".join(harness.mean(sample, 2) for sample in found if len(sample))

    rows = [[part, cell("Knoop", part, False), cell("Knoop", part, True)] for part in PARTS]
    harness.table("FDR / power / AUC", ["part", "with it", "without"], rows)


if __name__ == "__main__":
    main()
