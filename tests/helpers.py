import os
import pkgutil
import re
import subprocess
import sys
from functools import wraps
from pathlib import Path

import torch

from knoop_torch.statistics import STATISTICS

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"


def normal(*shape, seed=0, dtype=torch.float32):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def planted(rows=150, columns=20, signals=4, seed=0, noise=0.5):
    X = normal(rows, columns, seed=seed)
    return X, X[:, :signals].sum(dim=1) + noise * normal(rows, seed=seed + 10_000)


def curved(rows=600, columns=20, seed=0):
    """A product, a V and a step of the first four columns."""
    X = normal(rows, columns, seed=seed)
    signal = 1.5 * X[:, 0] * X[:, 1] + 2 * X[:, 2].abs() + 2 * (X[:, 3] > 0) - 2.6
    return X, signal + 0.5 * normal(rows, seed=seed + 10_000)


class Foreign:
    """Another library's array, which only DLPack can read."""

    def __init__(self, array):
        self._array, self.shape = array, tuple(array.shape)
        self.strides = getattr(array, "strides", None)
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    def __len__(self):
        return self.shape[0]

    def copy(self):
        return Foreign(self._array.copy())


def every_statistic():
    """One of each that is registered, with a small network."""
    options = {"neural": {"hidden": 16, "steps": 10}}
    return [
        pkgutil.resolve_name(path)(**options.get(name, {})) for name, path in STATISTICS.items()
    ]


def route(result):
    """The way that the default went, as the user reads it."""
    return re.search(r"auto statistic \((\w+)\)", repr(result))[1]


def false_share(result, relevant):
    found = set(result.groups[result.mask].tolist())
    return len(found - set(result.groups[relevant].tolist())) / max(1, len(found))


def autoregressive(width, correlation):
    steps = torch.arange(width, dtype=torch.float64)
    return correlation ** (steps[:, None] - steps).abs()


def batches(X, y, size=64):
    return [(X[at : at + size], y[at : at + size]) for at in range(0, len(X), size)]


def leaders(result, count=4):
    return sorted(result.ranking[:count].tolist())


def assert_finds(result, signals=(0, 1, 2, 3)):
    assert leaders(result, len(signals)) == sorted(signals)
    assert result.mask[list(signals)].all()
    assert result.scores.isfinite().all()


def average(sample):
    """For comparing with a fixed bound, which must not follow the sample's own spread."""
    return float(torch.as_tensor(sample, dtype=torch.float64).mean())


def run_python(*arguments, cwd=ROOT, timeout=300):
    settings = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        settings["GLOO_SOCKET_IFNAME"] = "lo"
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd, env=os.environ | settings, capture_output=True, text=True, timeout=timeout,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def in_a_new_process(test):
    """For a test that forks: a CUDA build of torch cannot train in a fork of one that has."""

    @wraps(test)
    def run(tmp_path):
        module = f"importlib.import_module({test.__module__!r})"
        call = f"{module}.{test.__name__}.__wrapped__(pathlib.Path(sys.argv[1]))"
        output = run_python("-c", f"import importlib, pathlib, sys; {call}; print('ran')", tmp_path)
        assert output.endswith("ran\n")

    return run
