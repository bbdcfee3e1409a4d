"""Each stage of a screening: its time, and the time that its matrix arithmetic alone must take."""

import pkgutil
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch

from benchmarks.common.counting import Observer

# Each stage is the calls to one or more names.
_SITES = {
    "standardise": "knoop_torch.screening.preprocessed knoop_torch.screening.standardised",
    "the default's model": "knoop_torch.selection.default._fitted",
    "the default's test": "knoop_torch.statistics.crt.ConditionalTest.__call__",
    "groups": "knoop_torch.selection.drawn.Grouping knoop_torch.selection.default.grouped",
    "covariance": "knoop_torch.knockoffs.copies.estimated_model",
    "choice of S": "knoop_torch.knockoffs.gaussian.maximum_entropy",
    "sampling": "knoop_torch.knockoffs.copies.gaussian_copies",
    "reweighted fit": "knoop_torch.statistics.reweighted.Reweighted.evidence",
    "ridgeless fit": "knoop_torch.statistics.ridgeless.Ridgeless.evidence",
    "neural fit": "knoop_torch.statistics.neural.Neural.evidence",
    "the default's ranking": "knoop_torch.selection.default.by_lines "
    "knoop_torch.selection.default.ranked",
    "held-out scores": "knoop_torch.screening.is_worth_scoring "
    "knoop_torch.screening.held_out_scores",
    "effects": "knoop_torch.screening.with_effects",
    "test and ranking": "knoop_torch.selection.drawn.conclude",
}
# Operations per n³, for a square input.
_FACTORISATIONS = {"linalg_cholesky_ex": 1 / 3, "cholesky_inverse": 2 / 3, "_linalg_eigh": 4 / 3}


def clock(device: torch.device) -> float:
    """Return the time, once the device has finished its work."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def fastest(call: Callable[[], Any], repeats: int, device: torch.device) -> float:
    """Return the least time of several calls: other load on a machine only ever adds."""
    times = []
    for _ in range(repeats):
        start = clock(device)
        call()
        times.append(clock(device) - start)
    return min(times)


class Floor(Observer):
    """Add up the seconds that products and factorisations would take at the product rate.

    `bandwidth` is the bytes a second of a sum over a large matrix.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.seconds, self.rates = 0.0, {}
        side = 1500 if device.type == "cpu" else 8192
        for dtype in (torch.float32, torch.float64):
            matrix = torch.ones(side, side, dtype=dtype, device=device)
            self.rates[dtype] = 2 * side**3 / fastest(lambda m=matrix: m @ m, 4, device)
        matrix = matrix.repeat(4, 1)
        self.bandwidth = matrix.nbytes / fastest(matrix.sum, 4, device)

    def observe(self, op: Any, args: Any, output: Any) -> None:
        """Add one operation's seconds."""
        name, count = op.overloadpacket.__name__, 0.0
        if name in ("mm", "bmm", "addmm", "addmm_"):
            count = 2 * args[-2].numel() * args[-1].shape[-1]
        elif name in _FACTORISATIONS:
            count = _FACTORISATIONS[name] * args[0].numel() * args[0].shape[-1]
        elif name == "linalg_qr":
            count = 4 * args[0].numel() * min(args[0].shape)
        elif name == "linalg_solve_triangular":
            count = args[1].numel() * args[0].shape[-1]
        self.seconds += count and count / self.rates[args[0].dtype]


@contextmanager
def metered(meter: Callable[[], float]) -> Iterator[Counter[str]]:
    """Share out the growth of `meter` among the stages, without counting a nested one twice."""
    totals: Counter[str] = Counter()

    def wrapped(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            start = meter() - totals.total()
            result = function(*args, **kwargs)
            totals[stage] += meter() - totals.total() - start
            return result

        return call

    with ExitStack() as patches:
        for stage, sites in _SITES.items():
            for site in sites.split():
                original = pkgutil.resolve_name(site)
                patches.enter_context(mock.patch(site, wrapped(stage, original)))
        yield totals
