"""Refusing work that cannot fit, explaining a shortage, and sizing temporaries."""

import os
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import torch

_MIB, _GIB = 2**20, 2**30
# Work up to this size is not checked, as querying the free memory would take longer than it does.
_ALWAYS_FITS = 64 * _MIB
WITH_CACHED_BLOCKS = {"cpu"}
# On a card, a pass over a block of this size takes many times longer than launching it. A card
# under 16 GiB gets smaller blocks, so that a step's temporaries stay within an eighth of it.
_CARD_CELLS, _CARD_BYTES_FOR_A_CELL = 2**26, 256
_SWITCH = "KNOOP_MEMORY_CHECK"
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For versions 2 and 1 of cgroups: the file with the limit, and the counts of pages that the kernel
# cannot drop. Those of a mapped file it can.
_CGROUP_FILES = {
    "": ("memory.max", ("anon", "shmem")),
    "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


class OutOfMemoryError(torch.OutOfMemoryError, ValueError):
    """Memory ran out. A handler of torch's error catches this, and so does one of a refusal."""


def require_memory(size: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise a ValueError that gives the size and a way out, unless `size` bytes are free."""
    if size <= _ALWAYS_FITS or os.environ.get(_SWITCH) == "0":
        return
    free = available_memory(device)
    if size > free:
        raise ValueError(
            f"{what} needs about {size / _GIB:,.1f} GiB of memory, but {device} has "
            f"{free / _GIB:,.1f} GiB free. {remedy} To try anyway, set {_SWITCH}=0."
        )


@contextmanager
def explaining_shortage(what: str, remedy: str) -> Iterator[None]:
    """Turn torch's report of a full device into one with the sizes and a `remedy`."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except torch.OutOfMemoryError as error:
        # The frames hold the work's tensors, and a notebook would keep them with the traceback.
        traceback.clear_frames(error.__traceback__)
        sizes = re.search(r"Tried to allocate.*?(?:is free|B\.)(?:.*?is free)?", str(error))
        cause = (sizes[0] if sizes else str(error)).rstrip(".")
        raise OutOfMemoryError(f"{what} ran out of memory. {cause}. {remedy}") from None


def available_memory(device: torch.device) -> int:
    """Return the bytes that new tensors on `device` can take."""
    if device.type == "cuda":
        free, total = torch.cuda.mem_get_info(device)
        allowed = int(total * torch.cuda.get_per_process_memory_fraction(device))
        reachable = min(allowed, free + torch.cuda.memory_reserved(device))
        return reachable - torch.cuda.memory_allocated(device)
    import psutil

    limits: list[int] = [psutil.virtual_memory().available, *_room_in_cgroups()]
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - psutil.Process().memory_info().vms)
    return min(limits)


def _room_in_cgroups() -> Iterator[int]:
    """Yield what is left under the limit of this process's cgroup, and of each one above it."""
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controller, name = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        (limit, held), own = _CGROUP_FILES[controller], PurePosixPath(name.lstrip("/"))
        for folder in (_CGROUPS / controller / part for part in (own, *own.parents)):
            # A container sees only some of these folders, and "max" is no limit.
            with suppress(OSError, ValueError):
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield int((folder / limit).read_text()) - sum(int(counts.get(k, 0)) for k in held)


def cells_at_once(device: torch.device, in_cache: int = 2**21) -> int:
    """Return a temporary's size: on a CPU what stays `in_cache`, and on a card far more.

    That follows the card's size and not what is free, which would change the order of sums.
    """
    if device.type in WITH_CACHED_BLOCKS:
        return in_cache
    if device.type != "cuda":
        return _CARD_CELLS
    total = torch.cuda.get_device_properties(device).total_memory
    allowed = int(total * torch.cuda.get_per_process_memory_fraction(device))
    return max(in_cache, min(_CARD_CELLS, allowed // _CARD_BYTES_FOR_A_CELL))
