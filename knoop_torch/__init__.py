"""Feature screening for PyTorch at a false discovery rate that you choose."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from knoop_torch.gate import KnoopGate
    from knoop_torch.knockoffs.copies import sample_knockoffs
    from knoop_torch.model_screening import screen_model
    from knoop_torch.result import Screening
    from knoop_torch.screening import screen
    from knoop_torch.selection.testing import anomaly_test
    from knoop_torch.statistics.neural import Neural
    from knoop_torch.statistics.reweighted import Reweighted
    from knoop_torch.statistics.ridgeless import Ridgeless, solve_ridgeless
    from knoop_torch.target_screening import screen_each

__version__ = "0.1.0"
__all__ = [
    "KnoopGate",
    "Neural",
    "Reweighted",
    "Ridgeless",
    "Screening",
    "anomaly_test",
    "sample_knockoffs",
    "screen",
    "screen_each",
    "screen_model",
    "solve_ridgeless",
]

# Names load on first use, so that `knoop --help` does not wait for torch.
_HOMES = {
    "KnoopGate": "gate",
    "Neural": "statistics.neural",
    "Reweighted": "statistics.reweighted",
    "Ridgeless": "statistics.ridgeless",
    "Screening": "result",
    "anomaly_test": "selection.testing",
    "sample_knockoffs": "knockoffs.copies",
    "screen": "screening",
    "screen_each": "target_screening",
    "screen_model": "model_screening",
    "solve_ridgeless": "statistics.ridgeless",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
