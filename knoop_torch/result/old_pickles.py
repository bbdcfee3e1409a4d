"""Pickles that hold a result's inner objects, and not the text of its file.

They name `Record` in `knoop_torch.record`, and `Findings`, `Rule`, `Curve` and `HeldOut` in their
modules of `selection/`. Whatever moves one of those must leave its name behind.
"""

import sys
from typing import Any

from knoop_torch.selection.findings import Findings
from knoop_torch.selection.rules import Rule

# A pickle imports `Screening`, and so this module, before it asks for `knoop_torch.record`.
sys.modules["knoop_torch.record"] = sys.modules[__name__]


class Record:
    """Receives the `findings`' tensors, and beside them what are now their other fields."""


def migrated(state: dict[str, Any]) -> tuple[Findings, Rule]:
    """Return the findings and the rule of such a pickled result."""
    fields = dict(vars(state["_record"]))
    return Findings(**vars(fields.pop("findings")), **fields), state["_rule"]
