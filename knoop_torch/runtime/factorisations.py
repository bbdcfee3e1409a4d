"""Cholesky factors and solves whose status is checked without a wait for the device each time."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_pending: ContextVar[list[Tensor] | None] = ContextVar("pending", default=None)


class FactorisationError(torch.linalg.LinAlgError, ValueError):
    """Rounding left a matrix singular, or not positive definite."""


def cholesky(matrices: Tensor) -> Tensor:
    """Return the lower factors."""
    return _checked(*torch.linalg.cholesky_ex(matrices))


def solve(matrices: Tensor, values: Tensor) -> Tensor:
    """Return `matrices`⁻¹ `values`."""
    return _checked(*torch.linalg.solve_ex(matrices, values))


def inverse_factor(matrix: Tensor) -> Tensor:
    """Return the lower triangle W with WᵀW the inverse of a positive definite matrix."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(cholesky(matrix), identity, upper=False)


@contextmanager
def checking_at_the_end() -> Iterator[None]:
    """Read all statuses once, on leaving. A failure then also explains any error that it led to."""
    statuses: list[Tensor] = []
    token = _pending.set(statuses)
    try:
        yield
    except Exception:
        _check(statuses)
        raise
    else:
        _check(statuses)
    finally:
        _pending.reset(token)


def _checked(result: Tensor, status: Tensor) -> Tensor:
    if (statuses := _pending.get()) is None:
        _check([status])
    else:
        statuses.append(status)
    return result


def _check(statuses: list[Tensor]) -> None:
    alike: dict[tuple[torch.device, int], list[Tensor]] = {}
    for status in statuses:
        alike.setdefault((status.device, status.ndim), []).append(status)
    if any((torch.cat if ndim else torch.stack)(parts).any() for (_, ndim), parts in alike.items()):
        raise FactorisationError(
            "A matrix could not be factorised, so no result can be trusted. Rounding does that "
            "where columns are almost exact combinations of others, or a few values dwarf the "
            "rest. Drop such columns or clip those values, or try another statistic."
        )
