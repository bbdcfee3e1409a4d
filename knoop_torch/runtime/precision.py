"""Keeping float32 work at full precision, and moving small problems to float64."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off gradients, autocast and TF32, and restore the caller's settings afterwards."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        for matmul in (backends.cuda.matmul, backends.mkldnn.matmul):
            if matmul.fp32_precision not in ("ieee", "none"):
                stack.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
                matmul.fp32_precision = "ieee"
        yield


def precise(tensor: Tensor) -> Tensor:
    """Return the tensor in float64: on its own device, or on the CPU for MPS, which has none."""
    return (tensor.cpu() if tensor.device.type == "mps" else tensor).double()


def single(tensor: Tensor, device: torch.device) -> Tensor:
    """Return the tensor in float32 on `device`, ready for bulk work."""
    return tensor.float().to(device)


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Return float64 for float64 input, and float32 for all else."""
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32
