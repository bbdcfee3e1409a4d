"""A network's test loss behind each selector, on real tables among extra columns."""

import argparse
import time
from itertools import product

import numpy as np

from benchmarks.common import harness, tables
from benchmarks.common.importances import PEERS, forest
from benchmarks.common.methods import Outcome
from benchmarks.common.perceptron import Split, network_loss
from knoop_torch import screen

NAMES = (
    "california", "house_16h", "cpu_act", "pol", "elevators", "communities", "satimage",
    "spambase", "eye_movements", "wine_white", "phoneme", "adult", "ames",
)  # fmt: skip
EXTRAS = ("random", "corrupted", "products")
RIVALS = ("LightGBM", "XGBoost", "forest", "Deep Lasso")
OURS = ("fdr=0.1", "top_k", "auto")


def with_extras(X: np.ndarray, kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return X among three times as many columns of one kind, and the mask of its own.

    The kinds are those of Cherepanova et al. 2023: noise, noisy copies, and products of pairs.
    """
    generator, (rows, width) = np.random.default_rng(seed), X.shape
    first, second = (X[:, generator.integers(width, size=3 * width)] for _ in range(2))
    noise = generator.standard_normal((rows, 3 * width))
    corrupted = (first + first.std(axis=0) * noise) / 2
    extra = {"random": noise, "corrupted": corrupted, "products": first * second}[kind]
    order = generator.permutation(4 * width)
    return np.hstack([X, extra])[:, order], order < width


def _problem(
    options: argparse.Namespace, name: str, kind: str, seed: int
) -> tuple[Split, np.ndarray]:
    X, y = tables.real(name, options)
    X, own = with_extras(X, kind, seed)
    return Split.of(X, y, seed), own


def work(options: argparse.Namespace, method: str, name: str, kind: str, seed: int) -> dict:
    """Return the loss behind a selector. Rankings are cut at the width of the clean table."""
    split, own = _problem(options, name, kind, seed)
    if method == "Knoop":
        result = screen(split.X, split.y, top_k="auto", task=split.task, seed=seed)
        rules = result.select(fdr=0.1, min_features=1), result.select(top_k=own.sum()), result
        losses = [network_loss(split, rule.indices.numpy(), seed) for rule in rules]
        return dict(zip(OURS, losses, strict=True)) | {"share": len(result.indices) / own.sum()}
    if method in PEERS:
        kept = Outcome(PEERS[method](split, seed)).best(own.sum())
    else:
        kept = np.flatnonzero(own | (method == "no gate"))
    return {method: network_loss(split, kept, seed)}


def timing(options: argparse.Namespace, _: str, name: str, kind: str, seed: int) -> dict:
    """Time `top_k="auto"` and the forest, one after the other."""
    split, start = _problem(options, name, kind, seed)[0], time.perf_counter()
    screen(split.X, split.y, top_k="auto", task=split.task, seed=seed, progress=False)
    middle = time.perf_counter()
    forest(split, seed)
    return {"auto": middle - start, "forest": time.perf_counter() - middle}


def _report(results: harness.Results, names: tuple[str, ...], substitutes: list[str]) -> None:
    def logs(selector: str) -> np.ndarray:
        found = harness.values(results, selector, "Knoop" if selector in OURS else selector)
        return np.log(found).reshape(len(names), len(EXTRAS), -1)

    selectors, clean = ("no gate", *substitutes, *OURS), logs("clean")
    rows = [
        [
            selector,
            *(harness.ratio((logs(selector) - clean)[:, at]) for at in range(len(EXTRAS))),
            harness.ratio(logs(selector) - clean),
            *(harness.ratio(logs(selector) - logs(ours)) for ours in OURS[1:]),
            f"{np.exp((logs(selector) - logs('no gate')).mean(axis=2).max()):.2f}",
        ]
        for selector in selectors
    ]
    header = ["selector", *EXTRAS, "all", "over top_k", "over auto", "worst over no gate"]
    harness.table("Test loss over that on the clean table", header, rows)
    shares = harness.values(results, "share", "Knoop").reshape(len(names), -1)
    rows = [
        [name, *(harness.ratio((logs(s) - clean)[at]) for s in selectors), f"{share.mean():.2f}"]
        for at, (name, share) in enumerate(zip(names, shares, strict=True))
    ]
    harness.table("By table", ["table", *selectors, "auto's width / clean"], rows)


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=3)
    flags.add_argument("--time", action="store_true", help="time top_k='auto' against the forest")
    options = flags.parse_args()
    names, seeds = NAMES[:1] if options.quick else NAMES, harness.seeds(options)
    if options.time:
        # Each split has another kind of extras.
        jobs = [("Knoop", name, EXTRAS[seed % 3], seed) for name in names for seed in seeds]
        results = harness.run("masks-time", timing, jobs, options)
        ours, theirs = (
            harness.values(results, method).reshape(len(names), -1) for method in ("auto", "forest")
        )
        rows = [
            [name, harness.mean(a, 1), harness.mean(b, 1), harness.ratio(np.log(a / b))]
            for name, a, b in zip((*names, "all"), (*ours, ours), (*theirs, theirs), strict=True)
        ]
        harness.table("Seconds", ["table", "auto", "forest", "ratio"], rows)
        return
    jobs = list(product(("clean", "no gate", *RIVALS, "Knoop"), names, EXTRAS, seeds))
    results = harness.run("masks", work, jobs, options)
    done = {job[0] for job in jobs} - {job[0] for job in jobs if job not in results}
    if done >= {"clean", "no gate", "Knoop"}:
        _report(results, names, [rival for rival in RIVALS if rival in done])


if __name__ == "__main__":
    main()
