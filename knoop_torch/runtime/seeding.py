"""Random streams that follow from the user's seed and leave the global generators alone."""

import hashlib
import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

# One entry for each open `borrowed_global_generators` block, oldest first, and those that have
# exited but cannot restore yet.
_LOANS: list[ExitStack] = []
_ENDED: set[ExitStack] = set()
_LOCK = threading.Lock()


def derive_seed(seed: int, purpose: str) -> int:
    """Hash a seed, so that data drawn under `manual_seed(seed)` cannot reappear as our noise."""
    digest = hashlib.sha256(f"knoop-torch/{purpose}/{seed}".encode()).digest()
    return int.from_bytes(digest[:7], "little")


def make_generator(seed: int, purpose: str, device: torch.device) -> torch.Generator:
    """Return the random stream for one purpose. Rewording a purpose changes the results."""
    return _generator_on(device, derive_seed(seed, purpose))


def _generator_on(device: torch.device, seed: int) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


@contextmanager
def borrowed_global_generators(seed: int, purpose: str, device: torch.device) -> Iterator[None]:
    """Seed the global generators while a user's code runs, and restore them afterwards.

    Blocks in several threads can exit in any order. One that exits while a later one is open leaves
    the restoring to that, so the last to exit brings back the state from before the first.
    """
    derived, generators = derive_seed(seed, purpose), [torch.default_generator]
    if device.type == "cuda":
        torch.cuda.init()
        index = torch.cuda.current_device() if device.index is None else device.index
        generators.append(torch.cuda.default_generators[index])
    with _LOCK:
        _LOANS.append(loan := ExitStack())
        loan.callback(random.setstate, random.getstate())
        loan.callback(np.random.set_state, np.random.get_state())
        random.seed(derived)
        np.random.seed(derived % 2**32)
        for generator in generators:
            loan.callback(generator.set_state, generator.get_state())
            generator.manual_seed(derived)
    try:
        yield
    finally:
        with _LOCK:
            _ENDED.add(loan)
            while _LOANS and _LOANS[-1] in _ENDED:
                _ENDED.remove(_LOANS[-1])
                _LOANS.pop().close()
