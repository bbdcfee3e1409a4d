"""The time of a whole `screen` call with 3 layers, as ratios to the peers in one run."""

import argparse
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks import cases, harness
from benchmarks.methods import METHODS
from benchmarks.stages import Floor, clock, fastest, metered
from knoop_torch import screen

STATISTICS = ("auto", "reweighted", "ridgeless")
PEERS = {
    "Model-X": "knockpy, equicorrelated",
    "knockpy lasso": "knockpy's defaults",
    "hidimstat": "hidimstat",
}
CPU = torch.device("cpu")


def recursion(X: np.ndarray, y: np.ndarray) -> None:
    """Three layers as the paper's authors build them: a whole knockpy filter for each."""
    from knockpy import KnockoffFilter
    from sklearn.linear_model import Ridge

    for _ in range(3):
        selector = KnockoffFilter(fstat="ridge", ksampler="gaussian")
        selector.forward(X=X, y=y)
        X = np.hstack([X, selector.Xk])
    Ridge(0.01).fit(X, y)


def measure(
    options: argparse.Namespace, setting: int, threads: int, device: str, slow: bool
) -> dict:
    """Time everything on one draw, so that a stored result is always from one run."""
    X, y, _ = cases.printed(setting, options.first_seed)
    home, small = torch.device(device), X.size <= 10_000
    call = partial(
        screen, torch.tensor(X, device=home).float(), torch.tensor(y, device=home), progress=False
    )
    times: dict[str, float] = {}
    # Turns are taken, so that a slow spell of the machine falls on both sides.
    for turn in range(1 if options.quick else 10 if small else 2):
        calls = {name: (partial(call, statistic=name), 3, home) for name in STATISTICS}
        for method, name in list(PEERS.items())[: 1 if turn else None]:
            calls[name] = (partial(METHODS[method], X, y, 0), 3 if small else 1, CPU)
        if slow and not turn:
            calls["the recursion through knockpy"] = (partial(recursion, X, y), 1, CPU)
        for name, arguments in calls.items():
            times[name] = min(fastest(*arguments), times.get(name, np.inf))
    floor, stages = Floor(home), {}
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


def work(options: argparse.Namespace, _: str, *job: object) -> dict:
    """Measure with the threads matched."""
    torch.set_num_threads(options.threads)
    with threadpool_limits(options.threads):
        return measure(options, *job)


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=1)
    flags.add_argument("--device", default="cpu", help="where Knoop runs; the peers use the CPU")
    flags.add_argument("--threads", type=int, default=torch.get_num_threads())
    flags.add_argument("--recursion", action="store_true", help="the authors' way at p = 1,000 too")
    options = flags.parse_args()
    jobs = [
        (
            "knoop",
            setting,
            options.threads,
            options.device,
            setting == 2 or (options.recursion and setting == 13),
        )
        for setting in ([2] if options.quick else [2, 13, 11])
    ]
    for result in harness.run("speed", work, jobs, options).values():
        times = result["times"]
        harness.table(
            "n = {}, p = {}".format(*result["shape"])
            + f", {options.threads} threads, {options.device}",
            ["", "seconds", *(f"{name} is faster by" for name in STATISTICS)],
            [
                [name, f"{t:.3g}", *(f"{t / times[s]:.1f}" for s in STATISTICS)]
                for name, t in times.items()
            ],
        )
        rows = [
            [stage, *(f"{1e3 * t:.1f}" for t in pair)] for stage, pair in result["stages"].items()
        ]
        harness.table("Stages, in ms", ["stage", "time", "floor"], rows)


if __name__ == "__main__":
    main()
