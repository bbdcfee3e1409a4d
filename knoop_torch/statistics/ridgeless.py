"""The paper's statistic: coefficients of one over-parameterised regression."""

from dataclasses import dataclass

from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.messages import check_choice, check_number
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics.base import Evidence, Statistic, coefficient_evidence
from knoop_torch.statistics.solvers import SOLVERS, solve

# Bytes for each cell of the normal equations with their factor, and of the design in the three
# float64 copies that the other solvers work on.
_NORMAL_BYTES, _CELL_BYTES = 12, 24


@dataclass(frozen=True)
class Ridgeless(Statistic):
    """The size of each copy's coefficient in a minimum-norm regression on all copies.

    Columns have unit norm, so `ridge` is the paper's λ. `solver` is as in `solve_ridgeless`.

    >>> import torch
    >>> Ridgeless(ridge=0.1)(torch.randn(30, 4, 10), torch.randn(30)).shape
    torch.Size([4, 10])
    """

    name = "ridgeless"

    ridge: float = 0.0
    solver: str = "auto"

    def __post_init__(self) -> None:
        check_number("ridge", self.ridge)
        check_choice("solver", self.solver, SOLVERS)

    @stage("Fitting")
    def evidence(self, design: Design, seed: int, calibrated: bool) -> Evidence:
        solution = solve(design.columns.flatten(1), design.white_target(), self.ridge, self.solver)
        return coefficient_evidence(design, solution.reshape(*design.columns.shape[1:], -1))

    def extra_bytes(self, rows: int, columns: float) -> float:
        in_float64 = 0 if self.solver in ("auto", "cholesky") else _CELL_BYTES * rows * columns
        return _NORMAL_BYTES * min(rows, columns) ** 2 + in_float64
