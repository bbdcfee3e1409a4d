"""Keeping float32 work at full precision."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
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


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off gradients, autocast, TF32 and a 16-bit default dtype, and restore them after."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        if torch.get_default_dtype().itemsize < torch.float32.itemsize:
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(torch.float32)
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        # A level shows its parent's setting if it has none. Going downwards, whatever still shows
        # is that level's own, so restoring it pins nothing. `cudnn` stands for all of CUDA.
        for level in (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul):
            if level.fp32_precision not in ("ieee", "none"):
                stack.callback(setattr, level, "fp32_precision", level.fp32_precision)
                level.fp32_precision = "ieee"
        yield


def without_bookkeeping(device: torch.device) -> AbstractContextManager[object]:
    """Use inference mode on the CPU, where it saves time on every small operation.

    Tensors from there are barred from autograd, so no user may get one: hand out clones.
    """
    return torch.inference_mode() if device.type == "cpu" else nullcontext()


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Return float64 for float64 input, and float32 for all else."""
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32
