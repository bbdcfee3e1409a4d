"""A folder of screenings that the runs of a sweep share, each under the hash of all its causes."""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import fields, replace
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from lightning.pytorch.utilities import rank_zero_info

from knoop_torch.data.arrays import as_matrix
from knoop_torch.result.file import from_json
from knoop_torch.result.screening import Screening
from knoop_torch.runtime.files import PathLike
from knoop_torch.runtime.messages import warn
from knoop_torch.screening import Call, on_first_rank
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import Method
from knoop_torch.selection.rules import Rule
from knoop_torch.streams.batches import Batches, as_batches
from knoop_torch.streams.digest import Digest
from knoop_torch.streams.reading import read_stream

_PACKAGE = __name__.partition(".")[0]


def cached_screen(folder: PathLike, batches: Batches, options: Mapping[str, Any]) -> Screening:
    """Read the batches, and screen them unless the folder has the result."""
    call, digest = Call.of(options), Digest()
    with call.running():
        watched = replace(as_batches(batches, call.plan.declared), watch=digest.add)
        source = read_stream(watched, call.plan, call.work_on)
        work: Callable[[], Findings] = partial(call.run, source)
        if own := _own_code(call.method):
            warn(
                f"The cache was not used: {own} is your own code, and a change to it could not be "
                "seen. Screen once yourself, and build the gate with KnoopGate.from_screening."
            )
        else:
            causes = (digest.of_all_ranks(), _described(call), source.device.type, _code())
            name = sha256(ascii(causes).encode()).hexdigest()
            work = partial(_recalled, Path(folder).expanduser() / f"{name}.json", work, call.rule)
        findings = on_first_rank(work, source.device)
    return call.result(findings, source)


def _recalled(path: Path, work: Callable[[], Findings], rule: Rule) -> Findings:
    """Runs that start together wait for the first. The system frees the lock of one that dies."""
    if found := _stored(path):
        return found
    with ExitStack() as locked:
        # Without a lock, the worst is that two runs do the same work.
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            locked.enter_context(FileLock(path.with_suffix(".lock")))
        if found := _stored(path):
            return found
        found = work()
        try:
            Screening(found, rule).save(path)
        except OSError as error:
            warn(f"The screening could not be kept in the cache, {path.parent}: {error}")
        return found


def _stored(path: Path) -> Findings | None:
    try:
        found = from_json(path.read_bytes(), str(path))[0]
    except (OSError, ValueError):
        return None
    rank_zero_info(f"KnoopCallback found this screening in its cache: {path}")
    return found


def _own_code(method: Method) -> str | None:
    """Name an option that holds the user's code."""
    if not type(method.statistic).__module__.startswith(f"{_PACKAGE}."):
        return "statistic"
    return next((n for n in ("sampler", "cv_model") if getattr(method, n) is not None), None)


def _described(call: Call) -> tuple[Any, ...]:
    method = {field.name: getattr(call.method, field.name) for field in fields(Method)}
    if call.method.covariance is not None:
        matrix = as_matrix(call.method.covariance, "covariance").to_dense().cpu().double()
        method["covariance"] = matrix.shape, sha256(matrix.numpy().tobytes()).hexdigest()
    return call.rule, method, call.plan.declared


def _code() -> tuple[str, ...]:
    """The version alone would miss a change between two commits."""
    return sys.modules[_PACKAGE].__version__, torch.__version__, _source()


@cache
def _source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
