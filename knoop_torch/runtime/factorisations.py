"""Cholesky factors and solves whose status is checked without a wait for the device each time."""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")

# The statuses that are still to be read, or None where each is read at once.
_pending: ContextVar[list[Tensor] | None] = ContextVar("pending", default=None)
# Shares of its diagonal that are added to a matrix that fails. Sums in float32 can be off by 1e-4.
_JITTERS = (1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)
# On a CPU, LAPACK takes a batch one matrix at a time. Above this size, products are quicker.
_LARGEST_LOOPED = 72


def cholesky(matrices: Tensor) -> Tensor:
    """Return the lower factors, with the least jitter that makes up for rounding."""
    return _checked(torch.linalg.cholesky_ex, matrices)


def solve(matrices: Tensor, values: Tensor) -> Tensor:
    """Return `matrices`⁻¹ `values`, with such jitter where they are singular."""
    return _checked(partial(torch.linalg.solve_ex, B=values), matrices)


def inverse_factor(matrix: Tensor) -> Tensor:
    """Return the lower triangle W with WᵀW the inverse of a positive definite matrix."""
    if matrix.is_cpu and matrix.ndim > 2 and matrix.shape[-1] > _LARGEST_LOOPED:
        return _by_halves(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(cholesky(matrix), identity, upper=False)


def _by_halves(matrices: Tensor) -> Tensor:
    """Invert the factor of each leading block, and then that of its Schur complement."""
    half, found = matrices.shape[-1] // 2, torch.zeros_like(matrices)
    found[..., :half, :half] = first = inverse_factor(matrices[..., :half, :half])
    lower = matrices[..., half:, :half] @ first.mT
    found[..., half:, half:] = last = inverse_factor(matrices[..., half:, half:] - lower @ lower.mT)
    found[..., half:, :half] = -(last @ lower) @ first
    return found


def checked_at_the_end(work: Callable[[], Value]) -> Value:
    """Run `work`, and read all its statuses once. If any failed, run it again and read each."""

    def run(statuses: list[Tensor] | None) -> Value:
        context = copy_context()
        context.run(_pending.set, statuses)
        return context.run(work)

    statuses: list[Tensor] = []
    try:
        result = run(statuses)
        if not _any_failed(statuses):
            return result
    except Exception:
        if not _any_failed(statuses):
            raise
    return run(None)


def _checked(factorise: Callable[[Tensor], tuple[Tensor, Tensor]], matrices: Tensor) -> Tensor:
    result, status = factorise(matrices)
    if (statuses := _pending.get()) is not None:
        statuses.append(status)
        return result
    jitters = iter(_JITTERS)
    while status.any():
        if (jitter := next(jitters, None)) is None:
            raise ValueError(
                "A matrix could not be factorised, so no result can be trusted. That happens "
                "where a few values dwarf all others. Clip them, or take their logarithms."
            )
        added = jitter * matrices.diagonal(0, -2, -1) * (status != 0)[..., None]
        result, status = factorise(matrices := matrices + added.diag_embed())
    return result


def _any_failed(statuses: list[Tensor]) -> bool:
    alike: dict[tuple[torch.device, int], list[Tensor]] = {}
    for status in statuses:
        alike.setdefault((status.device, status.ndim), []).append(status)
    joined = ((torch.cat if ndim else torch.stack)(parts) for (_, ndim), parts in alike.items())
    return any(part.any() for part in joined)
