"""Acting together under torch.distributed. With one process, everything here is a plain call."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")


def world_size() -> int:
    """Return the number of processes."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    """Return this process's number."""
    return dist.get_rank() if world_size() > 1 else 0


def gathered(work: Callable[[], Value]) -> list[Value]:
    """Run `work` here and return every rank's result. A failure on one rank raises on all."""
    if world_size() == 1:
        return [work()]
    failure = None
    try:
        outcome: Any = (None, work())
    except Exception as error:
        failure, outcome = error, (type(error).__name__, str(error))
    outcomes: list[Any] = [None] * world_size()
    dist.all_gather_object(outcomes, outcome)
    if failure is not None:
        raise failure
    for origin, (kind, message) in enumerate(outcomes):
        if kind is not None:
            known = {"ValueError": ValueError, "LimitError": ValueError, "TypeError": TypeError}
            raise known.get(kind, RuntimeError)(f"Rank {origin} failed with {kind}: {message}")
    return [value for _, value in outcomes]


def from_first_rank(work: Callable[[], Value]) -> Value:
    """Run `work` on rank 0 alone and share the result, so that no rounding can split the ranks."""
    result: Any = gathered(lambda: work() if rank() == 0 else None)[0]
    return result


def summed(tensor: Tensor) -> Tensor:
    """Return the sum over the ranks, on the tensor's own device."""
    if world_size() == 1:
        return tensor
    device = served_device(tensor.device)
    total = tensor.to(device, memory_format=torch.contiguous_format, copy=True)
    dist.all_reduce(total)
    return total.to(tensor.device)


def served_device(wanted: torch.device) -> torch.device:
    """Return a device that the process group can reduce on: `wanted`, the CPU, or its own.

    The backend's name does not tell, since a group that chose its own backends has none.
    """
    served = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    if wanted.type in served:
        return wanted
    return torch.device("cpu" if "cpu" in served else served[0])
