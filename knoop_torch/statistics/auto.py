"""The default statistic: the linear fit where that is adequate, and else the learner."""

from dataclasses import dataclass, replace

from knoop_torch.knockoffs.design import Design, copy_order
from knoop_torch.learner.line import Line
from knoop_torch.learner.search import learn
from knoop_torch.learner.terms import Columns
from knoop_torch.statistics.base import Evidence, Statistic
from knoop_torch.statistics.nonlinear import Study
from knoop_torch.statistics.reweighted import Reweighted

# Bytes for each cell of the design: its reordered copy, and the learner's values and ranks.
_CELL_BYTES = 20


@dataclass(frozen=True)
class Auto(Statistic):
    """The default as a symmetric statistic: it checks the linear fit and learns on all copies.

    Where the knockoffs are approximate anyway, screening does both on the originals alone.
    """

    name = "auto"
    needs_rows = True

    def evidence(self, design: Design, seed: int, calibrated: bool) -> Evidence:
        copies = design.columns.shape[1]
        pooled = design.basis.columns(design.columns)
        pooled = pooled.gather(1, copy_order(pooled).expand_as(pooled)).flatten(1)
        columns = Columns(pooled.mul_(design.n_rows**0.5).float())
        del pooled
        target = design.target.float()
        if Line(columns, target).adequate:
            return replace(Reweighted().evidence(design, seed, calibrated), route="linear")
        groups = design.basis.column_groups.repeat(copies)
        return Study(learn(columns, target), groups).evidence(design)

    def extra_bytes(self, rows: int, columns: float) -> float:
        return _CELL_BYTES * rows * columns + Reweighted().extra_bytes(rows, columns)
