"""What the hand-written gradients and Adam save in a whole call, against torch's own."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import harness
from benchmarks.common.stages import fastest
from knoop_torch import screen
from knoop_torch.models import held_out
from knoop_torch.models.perceptrons import Layers, Perceptrons
from knoop_torch.statistics import neural

CPU = torch.device("cpu")
FIRST_USE = (
    "import time, torch; w = torch.ones(1, requires_grad=True); start = time.perf_counter(); "
    "torch.optim.Adam([w]).step(); print(time.perf_counter() - start)"
)


def parts(layers: Layers) -> list[Tensor]:
    """List the layers' tensors."""
    return [*layers.firsts, layers.second, layers.second_bias, layers.last, layers.last_bias]


def forward(networks: Perceptrons, weights: Layers, rows: Tensor) -> tuple[Any, ...]:
    """Do as `Perceptrons.forward`, with a graph. Returns the leaves, and last the outputs."""
    leaves = [part.detach().requires_grad_() for part in parts(weights)]
    *firsts, second, second_bias, last, last_bias = leaves
    x = networks._inputs[rows + networks._offsets]
    with torch.enable_grad():
        sums = (torch.bmm(layer, x[..., : layer.shape[2]].mT) for layer in firsts)
        hidden = torch.cat([part.view(-1, second.shape[2], rows.shape[1]) for part in sums]).relu()
        outputs = last_bias.baddbmm(last, second_bias.baddbmm(second, hidden).relu())
    return leaves, outputs, outputs.detach()


def backward(_: Any, __: Any, passed: Sequence[Any], errors: Tensor, slope: Layers) -> None:
    """Do as `Perceptrons.backward`."""
    torch._foreach_copy_(parts(slope), torch.autograd.grad(passed[1], passed[0], errors))


def with_adam(
    networks: Perceptrons, target: Tensor, folds: Any, checks: Any, generator: Any, _: Any
) -> Iterator[Layers]:
    """Do as `held_out._train`, with torch's fused Adam, which has no step size for each weight."""
    weights, mean, slope = (networks.layers(networks.start.clone()) for _ in range(3))
    weights.flat.grad = slope.flat
    adam = torch.optim.Adam([weights.flat], held_out._RATE, fused=True)
    size = held_out._batch_rows(folds)
    batches = [held_out._shuffled(fold.train, size * checks[-1], generator) for fold in folds]
    for step, rows in enumerate(torch.stack(batches).split(size, dim=1), 1):
        passed = networks.forward(weights, rows)
        errors = held_out._errors(passed[-1], target[rows[networks.fold_of]])
        networks.backward(weights, passed, errors, slope)
        adam.step()
        mean.flat.lerp_(weights.flat, held_out._AVERAGING / (step + held_out._AVERAGING))
        if step in checks:
            yield mean


def neural_gradients(weights: list[Tensor], x: Tensor, y: Tensor) -> list[Tensor]:
    """Do as `neural.gradients`."""
    leaves = [weight.detach().requires_grad_() for weight in weights]
    with torch.enable_grad():
        residual = neural.forward(leaves, x, y)[0]
    return [*torch.autograd.grad(residual, leaves, residual.detach() / len(x))]


WITH_GRAPHS = {"selection.validation_curve.without_bookkeeping": lambda _: nullcontext()}
CASES = {
    '`top_k="auto"`, autograd': ({"top_k": "auto"}, WITH_GRAPHS | {
        "models.perceptrons.Perceptrons.forward": forward,
        "models.perceptrons.Perceptrons.backward": backward,
    }),
    '`top_k="auto"`, `torch.optim`': ({"top_k": "auto"}, {"models.held_out._train": with_adam}),
    '`"neural"`, autograd': (
        {"statistic": "neural"}, {"statistics.neural.gradients": neural_gradients}
    ),
}  # fmt: skip


def ratio(call: Any, substitutes: dict[str, Any], runs: int) -> str:
    """Time a call with and without the substitutes, in turns."""
    times = []
    for _ in range(runs):
        with ExitStack() as stack:
            for name, substitute in substitutes.items():
                stack.enter_context(patch(f"knoop_torch.{name}", substitute))
            theirs = fastest(call, 1, CPU)
        times.append((fastest(call, 1, CPU), theirs))
    ours, theirs = np.min(times, axis=0)
    return f"{theirs / ours:.2f} × {ours:.2f} s"


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=5).parse_args()
    shapes = [(100, 8)] if options.quick else [(500, 20), (2000, 100), (5000, 500)]
    rows = {name: [name] for name in CASES}
    for shape in shapes:
        generator = torch.Generator().manual_seed(options.first_seed)
        X, noise = (torch.randn(size, generator=generator) for size in (shape, shape[:1]))
        y = noise + X[:, 1] + X[:, 2].abs() + X[:, 3] * X[:, 4]
        for name, (settings, substitutes) in CASES.items():
            call = partial(screen, X, y, **settings)
            rows[name].append(ratio(call, substitutes, len(harness.seeds(options))))
    header = ["with", *(f"{n:,} × {p}" for n, p in shapes)]
    harness.table("The time with torch's own, as a multiple of ours", header, rows.values())
    seconds = float(subprocess.check_output([sys.executable, "-c", FIRST_USE]))
    print(f"\nThe first use of torch.optim in a process takes {seconds:.1f} s.")


if __name__ == "__main__":
    main()
