"""Which device does the work, and how tensors get from there to the user.

Every tensor that the package makes names its device, so a user's default device changes nothing.
"""

from functools import partial

import torch

CPU = torch.device("cpu")
host_range = partial(torch.arange, device=CPU)
host_tensor = partial(torch.tensor, device=CPU)
