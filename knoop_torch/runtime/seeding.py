"""Random streams that follow from the user's seed and leave the global generators alone."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def derive_seed(seed: int, purpose: str) -> int:
    """Hash a seed, so that data drawn under `manual_seed(seed)` cannot reappear as our noise."""
    digest = hashlib.sha256(f"knoop-torch/{purpose}/{seed}".encode()).digest()
    return int.from_bytes(digest[:7], "little")


def make_generator(seed: int, purpose: str, device: torch.device) -> torch.Generator:
    """Return the stream for one purpose on one device."""
    return _generator_on(device, derive_seed(seed, purpose))


def _generator_on(device: torch.device, seed: int) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


@contextmanager
def borrowed_global_generators(seed: int, purpose: str, device: torch.device) -> Iterator[None]:
    """Seed the global generators while a user's code runs, and restore them afterwards."""
    derived = derive_seed(seed, purpose)
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = [device] if device.type == "cuda" else []
    try:
        with torch.random.fork_rng(devices, device_type="cuda"):
            random.seed(derived)
            np.random.seed(derived % 2**32)
            torch.default_generator.manual_seed(derived)
            if devices:
                with torch.cuda.device(device):
                    torch.cuda.manual_seed(derived)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
