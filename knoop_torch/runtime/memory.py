"""Refusing work that cannot fit before any of it is allocated, and reusing what is freed."""

from pathlib import Path

import torch

_MIB, _GIB = 2**20, 2**30
# Asking what is free takes longer than work of this size.
_ALWAYS_FITS = 64 * _MIB
# Just under the most to which glibc raises its threshold.
_LARGEST_KEPT = 31 * _MIB
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def keep_freed_memory() -> None:
    """Stop glibc from handing every temporary of a few megabytes back to the system.

    Fetching those pages again takes up to a tenth of a screening. Its threshold for that rises to
    the largest block under 32 MiB that was freed, and an untouched block costs nothing.
    """
    torch.empty(_LARGEST_KEPT, dtype=torch.uint8, device="cpu")


def require_memory(size: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise a ValueError that gives the size and a way out, unless `size` bytes are free."""
    if size <= _ALWAYS_FITS:
        return
    free = available_memory(device)
    if size > free:
        raise ValueError(
            f"{what} needs about {size / _GIB:,.1f} GiB of memory, but {device} has "
            f"{free / _GIB:,.1f} GiB free. {remedy}"
        )


def available_memory(device: torch.device) -> int:
    """Return the bytes that new tensors on `device` can take."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    free: int = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            free = min(free, int(limit) - psutil.Process().memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, cap - psutil.Process().memory_info().vms)
    return free


def cells_at_once(device: torch.device) -> int:
    """Return a temporary's size: what stays in a CPU's cache, or a share of a card's memory."""
    return 2**21 if device.type != "cuda" else max(2**21, available_memory(device) // 64)
