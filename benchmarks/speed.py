"""The time of a whole `screen` call with 3 layers, as ratios to the peers in one run."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.common import cases, harness, importances, tables
from benchmarks.common.methods import METHODS, knockpy
from benchmarks.common.perceptron import Split
from benchmarks.common.stages import Floor, clock, fastest, metered
from knoop_torch import screen
from knoop_torch.runtime.devices import CPU

STATISTICS = ("auto", "reweighted", "ridgeless")
TABLES = ("communities", "ames", "spambase", "pbmc", "isolet", "wheat")
KNOCKPY = "knockpy at its fastest"
# Pairs of (our statistic, a peer), for the real tables.
RATIOS = (("reweighted", KNOCKPY), ("auto", "forest"), ("auto", "Boruta"), ("auto", "LightGBM"))
# Each call, the device to wait for, and in how many of the turns it is timed.
Calls = dict[str, tuple[Callable[[], object], torch.device, int]]

fastest_knockpy = partial(knockpy, seed=0, method="equicorrelated", as_numbers=True)


def recursion(X: np.ndarray, y: np.ndarray) -> None:
    """Three layers as the paper's authors build them: a whole knockpy filter for each."""
    from knockpy import KnockoffFilter
    from sklearn.linear_model import Ridge

    for _ in range(3):
        selector = KnockoffFilter(fstat="ridge", ksampler="gaussian")
        selector.forward(X=X, y=y)
        X = np.hstack([X, selector.Xk])
    Ridge(0.01).fit(X, y)


def boruta(X: np.ndarray, y: np.ndarray, classes: bool, rounds: int) -> None:
    """Boruta on trees of depth 5, as many as it asks for, that try √p columns at each split."""
    from boruta import BorutaPy
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    kind = RandomForestClassifier if classes else RandomForestRegressor
    forest = kind(max_depth=5, max_features="sqrt", n_jobs=torch.get_num_threads())
    BorutaPy(forest, n_estimators="auto", max_iter=rounds, random_state=0).fit(X, y)


def in_turns(calls: Calls) -> dict[str, float]:
    """Return each call's least time. With turns, a slow spell of the machine falls on all.

    A short call is repeated within its turn, as the threads of the call before spin for a while.
    """
    times: dict[str, float] = {}
    for turn in range(max(turns for *_, turns in calls.values())):
        for name, (call, device, turns) in calls.items():
            if turn < turns:
                best = times.get(name, np.inf)
                times[name] = min(best, fastest(call, 3 if best < 1 else 1, device))
    return times


def _screening(
    X: np.ndarray, y: np.ndarray, home: torch.device, seed: int
) -> Callable[..., object]:
    X, y = torch.tensor(X, device=home).float(), torch.tensor(y, device=home)
    return partial(screen, X, y, seed=seed, progress=False)


def on_table(options: argparse.Namespace, name: str, home: torch.device, rounds: int) -> dict:
    """Time a real table with its own target. Of classes, the largest is set against the rest."""
    X, y = tables.two_sided(name, options)
    classes = y.dtype.kind != "f"
    call, turns = _screening(X, y, home, options.first_seed), 1 if options.quick else options.runs
    split = Split(X, y, X, y)
    calls: Calls = {s: (partial(call, statistic=s), home, turns) for s in STATISTICS[:2]}
    calls |= {
        KNOCKPY: (partial(fastest_knockpy, X, y), CPU, turns),
        "forest": (partial(importances.forest, split, 0), CPU, turns),
        "LightGBM": (partial(importances.lightgbm_gain, split, 0), CPU, turns),
        "Boruta": (partial(boruta, X, y, classes, rounds), CPU, 1),
    }
    return {"shape": X.shape, "times": in_turns(calls)}


def on_setting(options: argparse.Namespace, setting: int, home: torch.device, slow: bool) -> dict:
    """Time one of the paper's Gaussian settings, and the stages in it."""
    X, y, _ = cases.printed(setting, options.first_seed)
    small, call = X.size <= 10_000, _screening(X, y, home, 0)
    turns = 1 if options.quick else options.runs * (6 if small else 1)
    calls: Calls = {s: (partial(call, statistic=s), home, turns) for s in STATISTICS}
    calls[KNOCKPY] = (partial(fastest_knockpy, X, y), CPU, turns)
    for method, name in (("knockpy lasso", "knockpy's defaults"), ("hidimstat", "hidimstat")):
        calls[name] = (partial(METHODS[method], X, y, 0), CPU, min(turns, 3 if small else 1))
    if slow:
        calls["the recursion through knockpy"] = (partial(recursion, X, y), CPU, 1)
    times, floor, stages = in_turns(calls), Floor(home), {}
    for statistic in STATISTICS[::-1]:
        runs = []
        for _ in range(3):
            with metered(partial(clock, home)) as spent:
                call(statistic=statistic)
            runs.append(spent)
        with metered(lambda: floor.seconds) as least, floor:
            call(statistic=statistic)
        stages |= {stage: [min(run[stage] for run in runs), least[stage]] for stage in spent}
    return {"shape": X.shape, "times": times, "stages": stages}


def work(
    options: argparse.Namespace, _: str, case: str | int, threads: int, device: str, extra: int
) -> dict:
    """Time everything on one case with the threads matched, so that each ratio is from one run."""
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        if isinstance(case, str):
            return on_table(options, case, torch.device(device), extra)
        return on_setting(options, case, torch.device(device), bool(extra))


def report_tables(results: dict[str, dict], title: str) -> None:
    """Print the seconds and the ratios, with their geometric means."""
    names = list(next(iter(results.values()))["times"])
    seconds = np.array([[result["times"][name] for name in names] for result in results.values()])
    ratios = [seconds[:, names.index(peer)] / seconds[:, names.index(s)] for s, peer in RATIOS]
    cells = np.column_stack([seconds, *ratios])
    cells = np.vstack([cells, np.exp(np.log(cells).mean(axis=0))])
    labels = [[name, "{} × {}".format(*result["shape"])] for name, result in results.items()]
    harness.table(
        f"Real tables, in seconds, {title}",
        ["table", "shape", *names, *(f"{peer} / {statistic}" for statistic, peer in RATIOS)],
        [
            [*label, *(f"{cell:.3g}" for cell in row)]
            for label, row in zip([*labels, ["geometric mean", ""]], cells, strict=True)
        ],
    )


def report_setting(result: dict, title: str) -> None:
    """Print the seconds, the ratios and the stages."""
    times = result["times"]
    harness.table(
        "n = {}, p = {}, ".format(*result["shape"]) + title,
        ["", "seconds", *(f"{name} is faster by" for name in STATISTICS)],
        [
            [name, f"{t:.3g}", *(f"{t / times[s]:.1f}" for s in STATISTICS)]
            for name, t in times.items()
        ],
    )
    rows = [[stage, *(f"{1e3 * t:.1f}" for t in pair)] for stage, pair in result["stages"].items()]
    harness.table("Stages, in ms", ["stage", "time", "floor"], rows)


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=5)
    flags.add_argument("--device", default="cpu", help="where Knoop runs; the peers use the CPU")
    flags.add_argument("--threads", type=int, default=torch.get_num_threads())
    flags.add_argument("--recursion", action="store_true", help="the authors' way at p = 1,000 too")
    flags.add_argument("--boruta-rounds", type=int, default=40, help="Boruta's own default is 100")
    options = flags.parse_args()
    extras = dict.fromkeys(TABLES, options.boruta_rounds) | {2: 1, 13: options.recursion, 11: 0}
    extras = {TABLES[0]: 2, 2: 1} if options.quick else extras
    jobs = [("knoop", case, options.threads, options.device, int(e)) for case, e in extras.items()]
    results = {job[1]: result for job, result in harness.run("speed", work, jobs, options).items()}
    title = f"{options.threads} threads, {options.device}"
    if real := {case: result for case, result in results.items() if case in TABLES}:
        report_tables(real, title)
    for result in (result for case, result in results.items() if case not in real):
        report_setting(result, title)


if __name__ == "__main__":
    main()
