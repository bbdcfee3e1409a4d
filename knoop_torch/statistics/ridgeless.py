"""The paper's statistic, and its solvers for minimum-norm least squares."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_matrix, as_tensor
from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.algebra import gram, scrambled
from knoop_torch.runtime.devices import delivered, workable
from knoop_torch.runtime.memory import explaining_shortage
from knoop_torch.runtime.messages import check_choice, check_number
from knoop_torch.runtime.precision import full_precision, working_dtype
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics.base import Evidence, Statistic, coefficient_evidence

# Bytes for each cell of the normal equations with their factor, and of the design in the three
# float64 copies that the other solvers work on.
_NORMAL_BYTES, _CELL_BYTES = 12, 24
SOLVERS = ("auto", "cholesky", "lstsq", "pinv")
# Iterative refinement gains this factor per step at the worst condition number that is accepted.
_REFINEMENT = 1e-3
# Singular values below ε times the longer side are rounding. Beyond this side the rule would take
# real ones in float32.
_LONGEST_SIDE = 1000
# The power iterations that estimate the condition number, and a safety factor, since they
# underestimate it.
_POWER_STEPS, _SAFETY = 3, 0.1
# A pivot counts as zero below this multiple of n·ε.
_PIVOT_ROUNDING = 4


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


def solve_ridgeless(A: Any, y: Any, *, ridge: float = 0.0, solver: str = "auto") -> Tensor:
    """Minimise ‖Aβ - y‖² + ridge·‖β‖², with no intercept, and return the β of least norm.

    `A` is `(rows, columns)` of any shape and rank, and `y` is `(rows,)` or `(rows, outputs)`.
    Singular values at the rounding level of A's dtype count as zero. "auto" takes the Cholesky
    solver where a condition estimate shows it to be safe, and "lstsq" elsewhere.

    >>> solve_ridgeless(torch.tensor([[1.0, 1.0]]), torch.tensor([2.0]))
    tensor([1., 1.])
    """
    check_choice("solver", solver, SOLVERS)
    ridge = check_number("ridge", ridge)
    matrix, target = as_matrix(A, "A").to_dense(), as_tensor(y, "y")
    if target.ndim not in (1, 2) or len(target) != len(matrix) or not len(matrix):
        raise ValueError(
            f"A has {len(matrix):,} rows but y has shape {tuple(target.shape)}: their lengths "
            "must match, and not be zero."
        )
    if not (matrix.isfinite().all() and target.isfinite().all()):
        raise ValueError("A or y holds NaN or infinite values. Fill or drop them first.")
    dtype = working_dtype(matrix) if matrix.is_floating_point() else working_dtype(target)
    home, matrix = matrix.device, workable(matrix)
    shortage = explaining_shortage("The regression", "Pass A and y on the CPU, or a smaller A.")
    with shortage, full_precision(matrix.device):
        matrix = matrix.to(dtype)
        solution = solve(matrix, target.to(matrix).reshape(len(target), -1), ridge, solver)
    return delivered(solution.reshape(-1, *target.shape[1:]), home)


def solve(matrix: Tensor, target: Tensor, ridge: float, solver: str) -> Tensor:
    """Solve for `(rows, outputs)` targets, with the arguments already checked."""
    cutoff = torch.finfo(matrix.dtype).eps * min(max(matrix.shape), _LONGEST_SIDE)
    if solver in ("auto", "cholesky"):
        solution = _by_cholesky(matrix, target, ridge, cutoff)
        if solution is None and matrix.dtype != torch.float64:
            solution = _by_cholesky(matrix.double(), target.double(), ridge, cutoff)
        if solution is not None:
            return solution.to(matrix)
    system, values = _with_ridge(matrix.double(), target.double(), ridge)
    if solver == "cholesky":
        solution = _by_pivoted_cholesky(system, values, cutoff)
    elif solver != "pinv" and system.device.type == "cpu":
        # The default driver gives wrong answers for a duplicated or zero column.
        solution = torch.linalg.lstsq(system, values, rcond=cutoff, driver="gelsd").solution
    elif solver != "pinv" and torch.linalg.matrix_rank(system, rtol=cutoff) == min(system.shape):
        # CUDA's only driver assumes full rank.
        solution = torch.linalg.lstsq(system, values).solution
    else:
        solution = torch.linalg.pinv(system, rtol=cutoff) @ values
    return solution[: matrix.shape[1]].to(matrix)


def _with_ridge(matrix: Tensor, target: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Turn the penalty into extra rows or columns, whichever are fewer."""
    if not ridge:
        return matrix, target
    rows, columns = matrix.shape
    penalty = torch.diag(matrix.new_full((min(rows, columns),), ridge**0.5))
    if rows <= columns:
        return torch.cat([matrix, penalty], dim=1), target
    return torch.cat([matrix, penalty]), torch.nn.functional.pad(target, (0, 0, 0, columns))


def _by_cholesky(matrix: Tensor, target: Tensor, ridge: float, cutoff: float) -> Tensor | None:
    """Return Aᵀ(AAᵀ + λI)⁻¹y or (AᵀA + λI)⁻¹Aᵀy, or None if that is too ill-conditioned.

    One step of refinement solves again for what the solution leaves over.
    """
    wide = len(matrix) <= matrix.shape[1]
    normal = gram(matrix if wide else matrix.T)
    size, scale = len(normal), normal.diagonal().mean()
    if wide and matrix.sum(dim=0).square().sum() <= cutoff**2 * size * scale:
        # Centred columns lack just the constant direction. Filling it in changes no solution.
        normal, target = normal + scale / size, target - target.mean(dim=0)
    normal.diagonal().add_(ridge)
    factor, failed = torch.linalg.cholesky_ex(normal)

    def inverse(values: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, values, upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)

    # A factorisation can succeed on a singular matrix, so power iterations estimate the condition.
    large = small = scrambled(size, normal)[:, None]
    for _ in range(_POWER_STEPS):
        large, small = normal @ (large / large.norm()), inverse(small / small.norm())
    limit = min(_REFINEMENT / torch.finfo(matrix.dtype).eps, _SAFETY / cutoff**2)
    if not (failed == 0) & (large.norm() * small.norm() < limit):
        return None
    if wide:
        dual = inverse(target)
        solution = (dual.T @ matrix).T
        return solution + (inverse(target - matrix @ solution - ridge * dual).T @ matrix).T
    solution = inverse(matrix.T @ target)
    return solution + inverse(matrix.T @ (target - matrix @ solution) - ridge * solution)


def _by_pivoted_cholesky(matrix: Tensor, target: Tensor, cutoff: float) -> Tensor:
    """Factor a singular Gram matrix as LLᵀ with L of full rank, and solve within L's range."""
    wide = len(matrix) <= matrix.shape[1]
    normal = gram(matrix if wide else matrix.T)
    remaining, rows = normal.diagonal().clone(), torch.zeros_like(normal)
    rounding = _PIVOT_ROUNDING * len(normal) * torch.finfo(normal.dtype).eps
    least = remaining.max() * max(cutoff**2, rounding)
    for done in range(len(normal)):
        pivot, at = remaining.max(dim=0, keepdim=True)
        row = normal[at] - rows[:done, at].T @ rows[:done]
        rows[done] = torch.where(pivot > least, row[0] * pivot.rsqrt(), 0)
        remaining -= rows[done].square()
    frame, triangle = torch.linalg.qr(rows[rows.any(dim=1)].T)

    def step(residual: Tensor) -> Tensor:
        inside = frame.T @ (residual if wide else matrix.T @ residual)
        half = torch.linalg.solve_triangular(triangle, inside, upper=True)
        solved = frame @ torch.linalg.solve_triangular(triangle.T, half, upper=False)
        return matrix.T @ solved if wide else solved

    solution = step(target)
    return solution + step(target - matrix @ solution)
