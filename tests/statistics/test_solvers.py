import numpy as np
import pytest
import torch

from knoop_torch import solve_ridgeless
from tests.helpers import normal


def matrix(kind):
    shape = {"tall": (60, 12), "square": (20, 20)}.get(kind.split()[-1], (15, 50))
    A = normal(*shape).double()
    if kind.startswith("duplicate"):
        A[:, 1], A[:, 2] = A[:, 0], 0
        A[1] = A[0]
    if kind.startswith("low-rank"):
        A = A[:, :4] @ normal(4, shape[1], seed=1).double()
    return A - A.mean(0) if kind.startswith("centred") else A


KINDS = [
    f"{a} {b}"
    for a in ("plain", "duplicate", "low-rank", "centred")
    for b in ("wide", "tall", "square")
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", ["auto", "cholesky", "lstsq", "pinv"])
def test_solvers_match_numpy(kind, solver):
    A = matrix(kind)
    y = normal(len(A), 2, seed=2).double()
    for ridge in (0, 0.3):
        expected = np.linalg.pinv(A.numpy(), rtol=1e-10) @ y.numpy()
        if ridge:
            expected = np.linalg.solve(
                (A.T @ A).numpy() + ridge * np.eye(A.shape[1]), (A.T @ y).numpy()
            )
        for dtype, tolerance in ((torch.float64, 1e-8), (torch.float32, 2e-4)):
            found = solve_ridgeless(A.to(dtype), y.to(dtype), ridge=ridge, solver=solver)
            assert found.dtype == dtype
            assert np.abs(found.numpy() - expected).max() < tolerance * np.abs(expected).max()


def test_auto_keeps_its_accuracy_on_an_ill_conditioned_matrix():
    left, right = (torch.linalg.qr(normal(rows, 8, seed=rows).double()).Q for rows in (30, 8))
    A, truth = left * torch.logspace(0, -9, 8).double() @ right, normal(8).double()
    assert (solve_ridgeless(A, A @ truth) - truth).abs().max() < 1e-5


def test_a_large_matrix_goes_through_the_blocked_product():
    A, y = normal(600, 900), normal(600, seed=1)
    assert (solve_ridgeless(A, y) - torch.linalg.pinv(A.double()) @ y.double()).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"solver": "qr"}, "solver"), ({"ridge": -1}, "ridge"), ({"y": torch.ones(3)}, "lengths")],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_ridgeless(**{"A": normal(5, 2), "y": normal(5), **options})
