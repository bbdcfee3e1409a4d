"""What to keep of many rows: their moments, a sample, or both."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from knoop_torch.data.intake import Declared
from knoop_torch.data.table import Table


@dataclass(frozen=True)
class Plan:
    """How to take in the rows. `check_size` raises if a design of some rows and width cannot fit.

    A `balanced` sample keeps the rows of rare classes. A method that `fits_model` searches on a
    sample, even of a table in memory. A `pilot` is fitted to a stream's first rows, and maps all
    rows to the further columns whose moments the method needs.
    """

    task: str
    copies: int
    seed: int
    sample: bool
    moments: bool
    check_size: Callable[[int, int, torch.device], None]
    balanced: bool = False
    declared: Declared = field(default_factory=Declared)
    fits_model: bool = False
    pilot: Callable[[Table], Callable[[Tensor], Tensor]] | None = None

    def for_rows_that(self, have_moments: bool, are_weighted: bool) -> "Plan":
        """Return the plan, or one for a sample alone where moments cannot stand in for rows.

        Weights would no longer fit a sample that favours rare classes.
        """
        if have_moments:
            return self
        return replace(
            self, sample=True, moments=False, balanced=self.balanced and not are_weighted
        )
