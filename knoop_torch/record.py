"""Everything that a screening found, apart from the rule that selects from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from knoop_torch.selection.cross_validation import Curve
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.size import HeldOut


@dataclass(frozen=True)
class Record:
    """The findings, and how they came about. `left_out` maps a feature to the reason.

    The features in `keep` are in every mask.
    """

    findings: Findings
    names: tuple[str, ...]
    task: str
    n_rows: int
    options: Mapping[str, Any]
    left_out: Mapping[int, str]
    notes: tuple[str, ...]
    curve: Curve | None
    held_out: HeldOut | None = None
    keep: tuple[int, ...] = ()

    def to(self, device: str | torch.device) -> "Record":
        """Move the tensors. They are float64, so for MPS they stay on the CPU."""
        device = "cpu" if torch.device(device).type == "mps" else device
        moved = {name: tensor.to(device) for name, tensor in vars(self.findings).items()}
        return replace(self, findings=Findings(**moved))
