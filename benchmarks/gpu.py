"""CUDA beside the CPU in one run: times, stages, floors, memory, peers, and the FDR and power.

Without a GPU, the CPU takes a card's block sizes, and what a card would be asked is counted.
"""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from unittest import mock

import numpy as np
import torch

from benchmarks.common import boosters, harness, problems, responses, tables
from benchmarks.common.counting import counting, holding
from benchmarks.common.methods import knoop
from benchmarks.common.planted import MAIN, planted
from benchmarks.common.stages import Floor, clock, fastest, metered
from knoop_torch import screen
from knoop_torch.runtime import memory
from knoop_torch.runtime.devices import CPU

TABLES = ("communities", "spambase", "isolet", "wheat")
# Rows, columns, kind of target, signals and statistic.
GAUSSIAN = (
    (2000, 500, "mixed", 8, "neural"),
    (20_000, 1000, "mixed", 100, "auto"),
    (5000, 10_000, "mixed", 8, "auto"),
    *((10_000, 4000, "linear", 20, name) for name in ("auto", "reweighted", "ridgeless")),
    (200, 100_000, "linear", 5, "auto"),
    (10**6, 200, "linear", 20, "auto"),
    (500, 10**6, "linear", 5, "auto"),
)
# These are too large for the CPU of most machines, and run only where there is a card.
LARGEST = (
    (10**6, 1000, "mixed", 40, "auto"),
    (2000, 150_000, "linear", 20, "reweighted"),
    (2000, 10**6, "linear", 20, "auto"),
)
# The CPU and the peers would take many minutes on more cells.
_MOST_CPU_CELLS, _MOST_PEER_CELLS = 2.5e8, 5e7


def _problem(options: argparse.Namespace, case: tuple) -> tuple[np.ndarray, np.ndarray]:
    if len(case) == 2:
        X, y = tables.two_sided(case[0], options)
        return X.astype(np.float32), y
    make = problems.mixed if case[2] == "mixed" else partial(problems.weak_lines, z=20)
    return make(np.random.default_rng(options.first_seed), *case[:2], case[3])[:2]


def _as_on_a_card() -> AbstractContextManager[object]:
    return mock.patch.object(memory, "WITH_CACHED_BLOCKS", set())


def _timed(call: Callable[[], object], device: torch.device, runs: int) -> dict:
    """The stages come from a call of their own, since each waits for the device at its end."""
    with metered(partial(clock, device)) as stages:
        first = fastest(call, 1, device)
    stages["the rest"] = first - stages.total()
    slow = device == CPU and first > 3
    return {"seconds": first if slow else fastest(call, runs, device), "stages": dict(stages)}


def work(options: argparse.Namespace, _: str, case: tuple, card_name: str) -> dict:
    """Measure one problem, with the data already on the device that screens it."""
    X, y = _problem(options, case)
    card, found = torch.device(options.device), dict[str, dict]()

    def on(device: torch.device) -> Callable[[], object]:
        data = (torch.as_tensor(part, device=device) for part in (X, y))
        return partial(screen, *data, statistic=case[-1], progress=False)

    if X.size <= _MOST_CPU_CELLS:
        found["CPU"] = _timed(on(CPU), CPU, options.runs)
    call, floor = on(card), Floor(card)
    # Inference mode keeps the network's steps out of a graph, where they could not be seen.
    with _as_on_a_card(), torch.inference_mode(), counting() as counts, holding() as held, floor:
        call()
    found["counts"] = {**counts, "bytes": held["most"] + X.nbytes}
    if card != CPU:
        torch.cuda.reset_peak_memory_stats(card)
        found["CUDA"] = _timed(call, card, options.runs)
        found["CUDA"]["floor"] = floor.seconds + X.nbytes / floor.bandwidth
        found["counts"]["bytes"] = torch.cuda.max_memory_allocated(card)
    if X.size <= _MOST_PEER_CELLS and case[-1] == "auto":
        found["peers"] = {
            name: fastest(partial(fit, X, y), 1 if X.size > 1e6 else options.runs, card)
            for name, fit in boosters.installed(on_gpu=card != CPU).items()
        }
    return found


def agreement(
    options: argparse.Namespace, _: str, name: str, response: str, seed: int, card_name: str
) -> dict:
    """Screen one planted target of a real table on both devices."""
    X, y, relevant = planted(options, name, response, seed)
    on_cpu = knoop(X, y, seed)
    with _as_on_a_card():
        on_card = knoop(X, y, seed, device=options.device)
    found = {"same": float((on_cpu.mask == on_card.mask).all())}
    for place, outcome in (("CPU", on_cpu), ("card", on_card)):
        found |= {f"{place} {field}": value for field, value in outcome.against(relevant).items()}
    return found


def _label(case: tuple) -> list[str]:
    if len(case) == 2:
        return [*case]
    return [f"{case[0]:,} × {case[1]:,}, {case[3]} {case[2]}", case[4]]


def _cell(value: float | None, divisor: float | None = 1) -> str:
    return "-" if value is None or divisor is None else f"{value / divisor:.3g}"


def report(results: harness.Results, card_name: str) -> None:
    """Print the times, the counts and the stages."""
    times, counts, stages = [], [], []
    for (_, case, _), found in results.items():
        cpu, cuda, asked = (found.get(part, {}) for part in ("CPU", "CUDA", "counts"))
        ours, theirs, floor = cuda.get("seconds"), cpu.get("seconds"), cuda.get("floor")
        peers = ", ".join(f"{name} {s:.3g}" for name, s in found.get("peers", {}).items())
        figures = _cell(ours), _cell(theirs), _cell(theirs, ours), _cell(floor), _cell(ours, floor)
        times.append([*_label(case), *figures, peers or "-"])
        sizes = _cell(asked["arithmetic"], 1e9), _cell(asked["bytes"], 2**30)
        counts.append([*_label(case), f"{asked['operations']:,}", asked["reads"], *sizes])
        for name in cuda.get("stages") or cpu.get("stages", ()):
            each = (_cell(part.get("stages", {}).get(name), 1e-3) for part in (cuda, cpu))
            stages.append([*_label(case), name, *each])
    first = ["problem", "statistic"]
    harness.table(
        f"Seconds, on {card_name} and {torch.get_num_threads()} CPU threads",
        [*first, "CUDA", "CPU", "CPU / CUDA", "floor", "CUDA / floor", "peers"],
        times,
    )
    harness.table("Asked of a card", [*first, "operations", "reads", "GFLOP", "GiB"], counts)
    harness.table("Stages, in ms", [*first, "stage", "CUDA", "CPU"], stages)


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=2)
    flags.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    flags.add_argument("--draws", type=int, default=10, help="of each target, for the FDR")
    options = flags.parse_args()
    has_card, real = options.device != "cpu", options.data is not None or options.quick
    card_name = torch.cuda.get_device_name(options.device) if has_card else "no GPU"
    cases = [*((name, "auto") for name in TABLES if real), *GAUSSIAN, *LARGEST * has_card]
    cases = [cases[0], (400, 100, "linear", 5, "reweighted")] if options.quick else cases
    screen(*problems.mixed(np.random.default_rng(0), 200, 20, 4)[:2], progress=False)
    report(harness.run("gpu", work, [("knoop", c, card_name) for c in cases], options), card_name)
    if not real:
        return
    names, draws = ([*MAIN][:1], 1) if options.quick else (MAIN, options.draws)
    seeds, kinds = range(options.first_seed, options.first_seed + draws), responses.RESPONSES
    jobs = [("knoop", n, kind, s, card_name) for s in seeds for n in names for kind in kinds]
    results = harness.run("agreement", agreement, jobs, options)
    fields = ("CPU fdp", "card fdp", "CPU power", "card power", "same")

    def cell(field: str, kind: str) -> str:
        return harness.mean(harness.values(results, field, "knoop", [*names], kind), error=True)

    rows = [[kind, *(cell(field, kind) for field in fields)] for kind in kinds]
    card = card_name if has_card else "the CPU with a card's blocks"
    harness.table(f'Real tables at q = 0.1, where "card" is {card}', ["response", *fields], rows)


if __name__ == "__main__":
    main()
