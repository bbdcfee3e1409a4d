"""Directions, intervals and interactions, against effects that were planted on real features."""

import argparse
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from benchmarks.common import harness, tables
from benchmarks.common.planted import MAIN, OTHERS
from benchmarks.common.responses import standard
from knoop_torch import screen

# Functions of a column's standardised values and its ranks in (0, 1). The model has the first
# three among its own shapes, and not the others.
MONOTONE = (
    lambda x, rank: x,
    lambda x, rank: rank,
    lambda x, rank: rank > np.median(rank),
    lambda x, rank: np.tanh(2 * x),
    lambda x, rank: np.exp(3 * rank),
    lambda x, rank: np.sqrt(rank),
)
TARGETS = ("numbers", "log-normal", "two classes", "survival")
# Each study's tables, and its factors on their rows, on the planted effects and on the noise.
STUDIES = {
    "as it is": ([*MAIN, *OTHERS], 1, 1, 1),
    "four times the noise": ([*MAIN], 1, 1, 4),
    "three times the rows": (["house_16h", "california", "elevators", "pol", "adult"], 3, 1, 1),
    "ten times the rows and effects": (["gaussian"], 10, 10, 1),
}
_NOISE, _BINS, _AVERAGED_ROWS = 0.45, 20, 400


@dataclass
class Planted:
    """The `signal`, with each feature's own part of it, its true direction, and the `products`."""

    signal: np.ndarray
    parts: dict[int, np.ndarray]
    directions: dict[int, str]
    products: list[frozenset[int]]


def plant(X: np.ndarray, times: int, generator: np.random.Generator) -> Planted:
    """Plant four monotone effects, a V and two products, or as many as there are columns for.

    One product is of ranks, and the other of values. A V needs a column with two long arms.
    """
    commonest = np.array([np.unique(x, return_counts=True)[1].max() for x in X.T]) / len(X)
    free = [int(at) for at in generator.permutation(np.flatnonzero(commonest < 0.9))]
    values, ranks = standard(X), rankdata(X, axis=0) / (len(X) + 1)
    shapes = cycle(generator.permutation(len(MONOTONE)))
    found = Planted(np.zeros(len(X)), {}, {}, [])
    for kind in ["V", "monotone", "ranks", "monotone", "monotone", "values", "monotone"] * times:
        fit = [at for at in free if kind != "V" or commonest[at] < 0.25]
        if len(own := fit[: 1 if kind in ("V", "monotone") else 2]) < 1 + (
            kind in ("ranks", "values")
        ):
            continue
        free, sign = [at for at in free if at not in own], generator.choice([-1, 1])
        if own[1:]:
            part = standard(standard((ranks if kind == "ranks" else values)[:, own]).prod(axis=1))
            found.products += [frozenset(own)] * bool(part.any())
        else:
            x, rank = values[:, own[0]], ranks[:, own[0]]
            part = abs(rank - 0.5) if kind == "V" else MONOTONE[next(shapes)](x, rank)
            if not (part := standard(part.astype(float))).any():
                continue
            found.parts[own[0]] = sign * part
            found.directions[own[0]] = "mixed" if kind == "V" else "rises" if sign > 0 else "falls"
        found.signal += sign * part
    spread = found.signal.std()
    found.signal /= spread
    found.parts = {at: part / spread for at, part in found.parts.items()}
    return found


def true_size(x: np.ndarray, part: np.ndarray, signal: np.ndarray, mean) -> float:
    """Return the range of the partial dependence over the twentieths of a column."""
    others = np.sort(signal - part)
    others = others[((np.arange(_AVERAGED_ROWS) + 0.5) * len(x) / _AVERAGED_ROWS).astype(int)]
    curve = mean(part[:, None] + others).mean(axis=1)
    bins = ((rankdata(x) - 0.5) / len(x) * _BINS).astype(int)
    return float(np.ptp([curve[bins == at].mean() for at in np.unique(bins)]))


def work(
    options: argparse.Namespace, study: str, target: str, name: str, _: str, seed: int
) -> dict[str, float]:
    """Count what is right in one draw."""
    generator, (_, more_rows, times, more_noise) = np.random.default_rng([28, seed]), STUDIES[study]
    rows, columns = (MAIN | OTHERS).get(name, (2000, 300))
    if name == "gaussian":
        X = generator.standard_normal((rows * more_rows, columns))
    else:
        X = tables.real(name, options, rows * more_rows, columns)[0]
    truth, noise = plant(X, times, generator), _NOISE * more_noise
    y = truth.signal + noise * generator.standard_normal(len(X))
    times = (
        generator.exponential(np.exp(-truth.signal / noise / 2)),
        generator.exponential(3, len(X)),
    )
    y, mean = {
        "numbers": (y, lambda signal: signal),
        "log-normal": (
            np.exp(y.clip(-5, 5) / 2),
            lambda s: np.exp(s.clip(-5, 5) / 2 + noise**2 / 8),
        ),
        "two classes": (y > 0, lambda signal: ndtr(signal / noise)),
        "survival": (np.c_[times[0] < times[1], np.minimum(*times)], lambda s: s / noise / 2),
    }[target]
    result = screen(X, y, task="survival" if target == "survival" else "auto")
    effects, groups, counts = result.effects(), result.groups.tolist(), dict.fromkeys(COUNTS, 0.0)
    for at in truth.directions.keys() & set(effects.index):
        own, kind = effects.loc[at], "V" if truth.directions[at] == "mixed" else "monotone"
        size = true_size(X[:, at], truth.parts[at], truth.signal, mean)
        counts[kind] += 1
        counts[f"{kind} right"] += own["direction"] == truth.directions[at]
        counts["opposite"] += kind == "monotone" and own["direction"] not in (
            "mixed",
            truth.directions[at],
        )
        counts["covered"] += bool(own["low"] <= size <= own["high"])
        counts["error"] += min(1, abs(own["size"] / size - 1))
    place = {name: at for at, name in enumerate(result.feature_names)}
    listed = [frozenset(map(place.get, names)) for names in result.interactions()["features"]]

    def grouped(sets: list[frozenset[int]]) -> list[frozenset[int]]:
        return [frozenset(groups[at] for at in features) for features in sets]

    return counts | {
        "planted": len(truth.products),
        "listed": len(listed),
        "found": sum(product in listed for product in truth.products),
        "false": sum(features not in truth.products for features in listed),
        "found by group": sum(product in grouped(listed) for product in grouped(truth.products)),
        "false by group": sum(own not in grouped(truth.products) for own in grouped(listed)),
    }


COUNTS = ("monotone", "monotone right", "opposite", "V", "V right", "covered", "error")
SHARES = {
    "monotone: right": ("monotone right", "monotone"),
    "opposite": ("opposite", "monotone"),
    "V: mixed": ("V right", "V"),
    "95% interval covers": ("covered", "monotone", "V"),
    "mean error of the size": ("error", "monotone", "V"),
    "products listed": ("found", "planted"),
    "false in the list": ("false", "listed"),
    "listed, by group": ("found by group", "planted"),
    "false, by group": ("false by group", "listed"),
}


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=10).parse_args()
    cases = [("as it is", target) for target in TARGETS] + [(s, TARGETS[0]) for s in [*STUDIES][1:]]
    jobs = [
        (study, target, name, "Knoop", seed)
        for seed in harness.seeds(options)
        for study, target in cases
        for name in STUDIES[study][0][: 1 if options.quick else None]
    ]
    results = harness.run("effects", work, jobs, options)

    def shares(*pattern: object) -> list[str]:
        def total(fields: list[str]) -> float:
            return sum(harness.values(results, field, *pattern).sum() for field in fields)

        return [f"{total([part]) / max(1, total(whole)):.3f}" for part, *whole in SHARES.values()]

    rows = [[f"{target}, {study}", *shares(study, target)] for study, target in cases]
    harness.table("Shares of the selected effects, and of the products", ["", *SHARES], rows)
    rows = [[name, *shares(*cases[0], name)] for name in STUDIES["as it is"][0]]
    harness.table("Numbers, table by table", ["table", *SHARES], rows)


if __name__ == "__main__":
    main()
