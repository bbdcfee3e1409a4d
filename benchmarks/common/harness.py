"""What every benchmark shares: flags, resumable runs, and Markdown tables."""

import argparse
import hashlib
import json
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[2]
Job = tuple[Any, ...]
Results = dict[Job, dict[str, Any]]


def parser(description: str | None, runs: int) -> argparse.ArgumentParser:
    """Return a parser with the common flags."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small run that stores nothing")
    flags.add_argument("--runs", type=int, default=runs, help=f"repetitions (default: {runs})")
    flags.add_argument("--first-seed", type=int, default=10_000, help="lower seeds are for tuning")
    flags.add_argument("--data", type=Path, help="the folder of real data: see docs/benchmarks.md")
    flags.add_argument("--only", nargs="+", metavar="TEXT", help="run jobs whose name holds one")
    flags.add_argument("--jobs", type=int, default=1, help="processes, for runs that are not timed")
    flags.add_argument("--results", type=Path, default=ROOT / "benchmarks" / "results")
    return flags


def seeds(options: argparse.Namespace) -> range:
    """Return the seeds to run."""
    return range(options.first_seed, options.first_seed + (1 if options.quick else options.runs))


def run(
    name: str, work: Callable[..., dict[str, Any]], jobs: Iterable[Job], options: argparse.Namespace
) -> Results:
    """Call `work(options, *job)` for each job without a stored result, and store each."""
    path, code = options.results / f"{name}.jsonl", _code_version()
    # Our own results go stale with the code. A peer's do not.
    keys = {job: json.dumps([*job, code if "knoop" in str(job).lower() else ""]) for job in jobs}
    stored = {}
    if path.exists() and not options.quick:
        lines = path.read_text().splitlines()
        stored = dict(json.loads(line) for line in lines if line.endswith("}]"))
    waiting = [job for job, key in keys.items() if key not in stored]
    waiting = [job for job in waiting if any(text in keys[job] for text in options.only or [""])]

    def store(job: Job, result: dict[str, Any]) -> None:
        stored[keys[job]] = result
        if not options.quick:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a") as file:
                file.write(json.dumps([keys[job], result]) + "\n")

    if options.jobs == 1:
        for job in waiting:
            store(job, _quietly(work, options, job))
    else:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
        with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
            futures = {pool.submit(_quietly, work, options, job): job for job in waiting}
            for future in as_completed(futures):
                store(futures[future], future.result())
    return {job: stored[key] for job, key in keys.items() if key in stored}


def values(results: Results, field: str, *pattern: Any) -> np.ndarray:
    """Return one field of the jobs that begin with `pattern`. A list there means any of these."""
    wanted = [part if isinstance(part, list) else [part] for part in pattern]
    matches = (
        r for job, r in results.items() if all(a in b for a, b in zip(job, wanted, strict=False))
    )
    return np.array([result[field] for result in matches if field in result], dtype=float)


def mean(sample: np.ndarray, digits: int = 3, error: bool = False) -> str:
    """Format a sample's mean, and on request its standard error."""
    if not len(sample):
        return "-"
    text = f"{sample.mean():.{digits}f}"
    if error and len(sample) > 1:
        text += f" ± {sample.std(ddof=1) / len(sample) ** 0.5:.{digits}f}"
    return text


def ratio(logs: np.ndarray) -> str:
    """Format a geometric mean, with its standard error over the splits in the last dimension."""
    cells, value = logs.reshape(-1, logs.shape[-1]), np.exp(logs.mean())
    if cells.shape[1] == 1:
        return f"{value:.3f}"
    return f"{value:.3f} ± {value * (cells.var(axis=1, ddof=1).mean() / cells.size) ** 0.5:.3f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n")


def _quietly(work: Callable[..., dict[str, Any]], options: argparse.Namespace, job: Job) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return work(options, *job)


def _code_version() -> str:
    files = sorted((ROOT / "knoop_torch").rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
