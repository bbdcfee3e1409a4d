"""Which device does the work, and how tensors get from there to the user or out of a pickle.

Every tensor that the package makes names its device, so a user's default device changes nothing.
"""

from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

CPU = torch.device("cpu")
host_range = partial(torch.arange, device=CPU)
host_tensor = partial(torch.tensor, device=CPU)
# Moments and factorisations need float64, so the CPU works for these kinds of device.
WITHOUT_FLOAT64 = {"mps"}


def working_device(device: torch.device) -> torch.device:
    """Return where to compute for data on `device`."""
    return CPU if device.type in WITHOUT_FLOAT64 else device


def workable(tensor: Tensor) -> Tensor:
    """Return a user's tensor on its `working_device`."""
    return tensor.to(working_device(tensor.device))


def delivered(tensor: Tensor, device: torch.device, copy: bool = False) -> Tensor:
    """Return a result on the user's device, in float32 if that has no float64."""
    narrow = tensor.dtype == torch.float64 and device.type in WITHOUT_FLOAT64
    return (tensor.float() if narrow else tensor).to(device, copy=copy)


def restored(tensor: Tensor, device: str) -> Tensor:
    """Return an unpickled tensor to the device it came from, if this machine has that.

    torch's function for its own pickles of this kind also obeys the `map_location` of a load.
    """
    with suppress(RuntimeError, AssertionError, ImportError):
        return torch._utils._rebuild_device_tensor_from_cpu_tensor(
            tensor, tensor.dtype, device, False
        )
    return tensor
