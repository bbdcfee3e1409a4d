"""Keeping float32 work at full precision."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

# Floors under divisors, so that a constant column or an empty bin gives zero and not NaN.
# In standardised units float32 keeps about six digits, so a smaller share or variance is rounding.
ROUNDING_32 = 1e-6
# Only a sum of weights or a norm that is exactly zero falls below this, in those units.
EMPTY = 1e-9
# For sizes in any units: far below the real ones, with an inverse that float32 or float64 holds.
TINY_32, TINY_64 = 1e-20, 1e-300


class _ProcessSettings:
    """TF32 and the default dtype, which torch keeps for the whole process and not for a thread.

    Every call that enters turns them off, and only the last one to leave restores them.
    """

    def __init__(self) -> None:
        self._lock, self._calls, self._undoing = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._calls += 1
            if torch.get_default_dtype().itemsize < torch.float32.itemsize:
                self._undoing.callback(torch.set_default_dtype, torch.get_default_dtype())
                torch.set_default_dtype(torch.float32)
            _turn_off_tf32(self._undoing)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._undoing.close()


_SETTINGS = _ProcessSettings()


def _turn_off_tf32(undoing: ExitStack) -> None:
    """Do so in both of torch's interfaces, as reading the older one raises if they disagree."""
    backends: Any = torch.backends
    products = (backends.cuda.matmul, backends.mkldnn.matmul)
    if all(level.fp32_precision in ("ieee", "none") for level in products):
        return
    older = "highest"
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    # A level without a setting shows its parent's, so the parents are cleared to see its own.
    with ExitStack() as parents:
        for level in (backends, backends.cudnn):
            parents.callback(setattr, level, "fp32_precision", level.fp32_precision)
            level.fp32_precision = "none"
        for level in products:
            undoing.callback(setattr, level, "fp32_precision", level.fp32_precision)
    if older != "highest":
        undoing.callback(torch.set_float32_matmul_precision, older)
        torch.set_float32_matmul_precision("highest")
    for level in products:
        level.fp32_precision = "ieee"


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off gradients, autocast, TF32 and a 16-bit default dtype, and restore them after."""
    with _SETTINGS, torch.no_grad(), ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def without_bookkeeping(device: torch.device) -> AbstractContextManager[object]:
    """Use inference mode on the CPU, where it saves time on every small operation.

    Tensors from there are barred from autograd, so no user may get one: hand out clones.
    """
    return torch.inference_mode() if device.type == "cpu" else nullcontext()


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Return float64 for float64 input, and float32 for all else."""
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32
