"""`screen_each` beside a loop over `screen`: time, memory, FDR and power, and real markers."""

import argparse
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import torch

from benchmarks.common import cases, harness, responses, tables
from benchmarks.common.counting import counting, holding
from benchmarks.common.methods import Outcome
from benchmarks.common.planted import MAIN, planted
from benchmarks.common.stages import fastest
from knoop_torch import Screening, screen, screen_each
from knoop_torch.runtime import memory

# Rows, columns and targets, the signals of each with their z-score, and the kind of target.
TIMED = (
    (2000, 1000, 100, 10, 7, "linear"),
    (2000, 1000, 100, 10, 7, "a third curved"),
    (2000, 1000, 100, 10, 20, "linear"),
    (2000, 1000, 30, 100, 5, "linear"),
    (2000, 1000, 30, 10, 10, "two classes"),
    (20_000, 1000, 12, 10, 7, "linear"),
)
ON_A_CARD = (2000, 1000, 1000, 10, 7, "linear")
KINDS = ("linear", "a third curved", "two classes", "gaps")
_CORRELATION = 0.5


def draw(case: tuple, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return autoregressive X, targets with signals of their own, and which those are."""
    rows, width, count, signals, z, kind = case
    rng, X = np.random.default_rng([7, seed]), cases.gaussian(rows, width, _CORRELATION, seed)
    chosen = rng.random((count, width)).argsort(axis=1)[:, :signals]
    Y = rng.standard_normal((rows, count))
    for at, columns in enumerate(chosen):
        x = X[:, columns]
        Y[:, at] += x @ rng.choice([-1, 1], signals) * z / rows**0.5
        if kind == "a third curved" and at % 3 == 2:
            Y[:, at] += (np.abs(x[:, 0]) + x[:, 1] * x[:, 2] + np.sign(x[:, 3])) * 3 * z / rows**0.5
    if kind == "gaps":
        Y[rng.random((rows, 5))[:, np.arange(count) % 5] < 0.2] = np.nan
    relevant = (chosen[..., None] == np.arange(width)).any(axis=1)
    return X.astype(np.float32), Y > 0 if kind == "two classes" else Y, relevant


def loop(X: np.ndarray, Y: np.ndarray) -> list[Screening]:
    """Screen one target after another."""
    return [screen(X, Y[:, at], progress=False) for at in range(Y.shape[1])]


def each(X: np.ndarray, Y: np.ndarray) -> list[Screening]:
    """Screen them in one call."""
    return [*screen_each(X, Y, progress=False).values()]


def ridge(X: torch.Tensor, Y: torch.Tensor) -> object:
    """Fit himalaya's ridge, which gives each target the best of ten penalties in five folds."""
    from himalaya.backend import set_backend
    from himalaya.ridge import RidgeCV

    set_backend("torch_cuda" if X.is_cuda else "torch")
    return RidgeCV(np.logspace(0, 5, 10), fit_intercept=True).fit(X, Y.float())


def timed(options: argparse.Namespace, _: str, case: tuple, device: str) -> dict[str, float]:
    """Time one call of each, with the data on the device. A card's loop takes 100 targets."""
    X, Y = (torch.as_tensor(part, device=device) for part in draw(case, options.first_seed)[:2])
    each(X[:200, :20], Y[:200, :2])
    some = Y[:, :100]
    calls = {"each": (each, Y), "loop": (loop, some), "ridge": (ridge, Y)}
    found = {name: fastest(partial(call, X, y), 1, X.device) for name, (call, y) in calls.items()}
    return found | {"loop": found["loop"] * Y.shape[1] / some.shape[1]}


def held(options: argparse.Namespace, _: str, case: tuple) -> dict[str, float]:
    """Count the bytes of all tensors at their peak, and those that the results keep."""
    X, Y, _ = draw(case, options.first_seed)
    with holding() as sizes:
        results = each(X, Y)
        kept = sizes["held"]
    return {"work": sizes["most"] - kept, "results": kept, "count": len(results)}


def asked(options: argparse.Namespace, _: str, case: tuple) -> dict[str, float]:
    """Count what a card would be asked, with its block sizes."""
    X, Y, _ = draw(case, options.first_seed)
    with mock.patch.object(memory, "WITH_CACHED_BLOCKS", set()):
        with counting() as counts:
            results = each(X, Y)
        with counting() as one:
            loop(X, Y[:, :1])
    alone = sum("(nonlinear)" in repr(result) for result in results)
    return {**counts, "one": one["operations"], "nonlinear": alone}


def _rates(X: np.ndarray, Y: np.ndarray, relevant: np.ndarray) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    results = {"each": each(X, Y), "loop": loop(X, Y)}
    for name, own in results.items():
        for result, wanted in zip(own, relevant, strict=True):
            parts = (part.numpy() for part in (result.scores, result.mask, result.groups))
            for field, value in Outcome(*parts).against(wanted).items():
                found.setdefault(f"{name} {field}", []).append(value)
    return found | {"same": [a.mask.equal(b.mask) for a, b in zip(*results.values(), strict=True)]}


def simulated(options: argparse.Namespace, _: str, kind: str, seed: int) -> dict:
    """Screen targets with weak signals both ways."""
    return _rates(*draw((600, 200, 3 if options.quick else 30, 10, 4, kind), seed))


def real(options: argparse.Namespace, _: str, response: str, name: str) -> dict:
    """Screen targets that are planted on one real table both ways."""
    draws = [planted(options, name, response, seed) for seed in harness.seeds(options)]
    Y, relevant = (np.array([found[at] for found in draws]) for at in (1, 2))
    return _rates(draws[0][0], Y.T, relevant)


def markers(options: argparse.Namespace, _: str) -> dict[str, list]:
    """List the groups that are found for each cell type, by one call and by one for each."""
    X, y = tables.real("pbmc", options)
    y = (y > np.median(y)).astype(int) if y.dtype.kind == "f" else y

    def groups(result: Screening) -> list[int]:
        return result.groups[result.mask].unique().tolist()

    together = [*screen_each(X, y, task="classification").values()]
    alone = loop(X, y[:, None] == np.unique(y))
    same = [a.mask.equal(b.mask) for a, b in zip(together, alone, strict=True)]
    found = {"each": [*map(groups, together)], "loop": [*map(groups, alone)]}
    return found | {"same": same, "joint": groups(screen(X, y))}


def _label(case: tuple) -> str:
    return (
        f"{case[2]:,} targets at {case[0]:,} × {case[1]:,}, {case[5]}, {case[3]} of z = {case[4]}"
    )


def _rate_row(label: str, found: list[dict]) -> list[str]:
    fields = ("each fdp", "loop fdp", "each power", "loop power", "same")
    pooled = {field: np.concatenate([own[field] for own in found]) for field in fields}
    cells = (harness.mean(values, error=field != "same") for field, values in pooled.items())
    return [label, str(len(pooled["same"])), *cells]


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=20).parse_args()
    small, has_data = (200, 30, 3, 4, 7, "linear"), options.data is not None or options.quick

    def run(work: Callable[..., dict], jobs: list[tuple]) -> harness.Results:
        name = work.__name__
        named = [(f"knoop {name}", *job) for job in jobs]
        return harness.run(f"targets-{name}", work, named, options)

    jobs = [(case, "cpu") for case in ([small] if options.quick else TIMED)]
    jobs += [(ON_A_CARD, "cuda")] * (torch.cuda.is_available() and not options.quick)
    rows = [
        [_label(case), device, *(f"{s[n]:.1f}" for n in s), f"{s['loop'] / s['each']:.1f}"]
        for (_, case, device), s in run(timed, jobs).items()
    ]
    harness.table("Seconds", ["problem", "on", "each", "loop", "ridge", "loop / each"], rows)

    sizes = (
        [small] if options.quick else [(2000, 1000, n, 10, 7, "linear") for n in (30, 300, 1000)]
    )
    rows = [
        [_label(case), *(f"{found[name] / 2**20:.0f}" for name in ("work", "results"))]
        for (_, case), found in run(held, [(case,) for case in sizes]).items()
    ]
    harness.table("MiB at the peak", ["problem", "work", "results"], rows)
    fields = ["operations", "reads", "arithmetic", "nonlinear", "one"]
    rows = [
        [_label(case), *(f"{found[name]:,}" for name in fields)]
        for (_, case), found in run(asked, [(small if options.quick else ON_A_CARD,)]).items()
    ]
    harness.table("Asked of a card", ["problem", *fields[:-1], "operations of one screen"], rows)

    results = run(simulated, [(kind, seed) for kind in KINDS for seed in harness.seeds(options)])
    names = [*MAIN][: 1 if options.quick else None] if has_data else []
    results |= run(real, [(kind, name) for kind in responses.RESPONSES for name in names])
    rows = [
        _rate_row(f"{job[0].split()[1]}, {job[1]}", [r for j, r in results.items() if j[:2] == job])
        for job in dict.fromkeys(job[:2] for job in results)
    ]
    header = ["problem", "targets", "FDR", "loop's", "power", "loop's", "same mask"]
    harness.table("At q = 0.1", header, rows)
    for found in run(markers, [()] * has_data).values():
        rows = [[name, *map(len, found[name])] for name in ("each", "loop")]
        title = (
            f"pbmc: groups by type, {sum(found['same'])} masks alike; {len(found['joint'])} jointly"
        )
        harness.table(title, ["", *map(str, range(len(found["same"])))], rows)


if __name__ == "__main__":
    main()
