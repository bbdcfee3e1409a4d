import os
import sys
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist


@pytest.fixture(autouse=True)
def isolated():
    """Seed the weights, and undo what a distributed strategy leaves in the process."""
    settings = {"OMP_NUM_THREADS": "1"} | (
        {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    )
    with patch.dict(os.environ, settings), torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield
    if dist.is_initialized():
        dist.destroy_process_group()
