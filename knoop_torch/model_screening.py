"""Screening a trained network for what it relies on."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from knoop_torch.data.arrays import is_frame
from knoop_torch.data.dataset import check_row_count
from knoop_torch.data.features import check_own_names, checked_names
from knoop_torch.data.inputs import Inputs, are_several
from knoop_torch.data.ordering import sorted_by
from knoop_torch.models.trained import Loss, Network, find_layer, row_losses, usual_loss
from knoop_torch.options import check
from knoop_torch.result.repeating import provenance
from knoop_torch.result.screening import Screening, selected
from knoop_torch.runtime.devices import CPU, delivered
from knoop_torch.runtime.evaluation import evaluating, uncompiled
from knoop_torch.runtime.memory import cells_at_once, explaining_shortage
from knoop_torch.runtime.messages import check_integer, counted, listing, warn
from knoop_torch.runtime.progress import reporting, stage, track
from knoop_torch.runtime.seeding import borrowed_global_generators, make_generator
from knoop_torch.selection.default import closed_form_tests
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import CLOSED_FORM, PERMUTATION
from knoop_torch.selection.rules import Rule
from knoop_torch.statistics.permutation import evidence, rises
from knoop_torch.streams.held import Held

# The cells that one call of the network may fill in its widest layer, and its fewest rows.
_CELLS, _FEWEST_ROWS = 2**20, 32
# The rows of the first call. Few layers have this size, so it shows which axis is the rows'.
_TRIAL_ROWS = 5
# The copies that the result's plot shows, as for `screen`.
_COPIES = 8


def screen_model(
    model: Callable[..., Any],
    X: Any,
    y: Any = None,
    *,
    layer: nn.Module | str | None = None,
    dim: int = -1,
    loss: Callable[[Any, Tensor], Tensor] | None = None,
    fdr: float | None = None,
    top_k: int | None = None,
    min_features: int = 0,
    feature_names: Any = None,
    groups: Any = None,
    batch_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Screening:
    """Find the inputs, channels or units that a trained model relies on.

    A feature is selected if the model's loss rises when its values come from other rows. That tests
    what the model uses, and not what y depends on: use `screen` for that. The rows must be
    independent, and held out from training, since a model relies on whatever it has memorised.
    The `scores` are the rises in the mean loss.

    Args:
        model: A module, which is run in evaluation mode on its own device, or a function.
        X: The model's input, or a tuple or dict of its arguments. Without y, an iterable of
            batches.
        y: The target, as the loss takes it.
        layer: A submodule or its name, whose output is screened in place of the model's inputs.
        dim: The axis that lists the features, such as 1 for channels.
        loss: A function from the model's output and y to one value for each row. By default the
            cross-entropy of logits for classes, and otherwise the squared error.
        fdr: The false discovery rate. It is 0.1 unless this or `top_k` is given.
        top_k: Keep this many features, of those whose exchange raises the loss most.
        min_features: Fill a smaller selection up from the ranking.
        feature_names: A name for each feature.
        groups: A label for each feature. Those that share one are exchanged and tested together.
        batch_size: The most rows in one call of the model. By default it follows from its layers.
        seed: Decides which rows are paired.
        progress: Whether to show progress bars. By default on long work in a terminal or notebook.

    >>> X = torch.randn(500, 6, generator=torch.Generator().manual_seed(0))
    >>> screen_model(lambda x: x[:, 1] - x[:, 4], X, X[:, 1] - X[:, 4] + X[:, 5]).selected_names
    ['x1', 'x4']
    """
    rule, seed = Rule.checked(fdr, top_k, None, min_features), check("seed", seed)
    dim, names = check_integer("dim", dim), check("feature_names", feature_names)
    _check_options(model, loss, rule, groups := check("groups", groups))
    size = None if batch_size is None else check_integer("batch_size", batch_size, 2)
    (module, layer_name), given_loss = find_layer(model, layer), loss
    with ExitStack() as stack:
        stack.enter_context(explaining_shortage("screen_model", "Pass a smaller batch_size."))
        for context in (reporting(progress), stage("Screening the model"), torch.no_grad()):
            stack.enter_context(context)
        generator = make_generator(seed, "pairs", CPU)
        with borrowed_global_generators(seed, "loader", CPU):
            held = Held.read(_batches(X), generator) if y is None else Held.of(X, y)
        rows, notes = _labelled(held)
        rows = rows[torch.randperm(len(rows), generator=generator, device=CPU)]
        device, dtype = _place_of(model, held.home)
        stack.enter_context(borrowed_global_generators(seed, "model", device))
        if isinstance(model, nn.Module):
            stack.enter_context(evaluating(model))
            stack.enter_context(uncompiled())

        def taken(at: Tensor) -> tuple[list[Tensor], Tensor]:
            inputs = [_moved(part[at.to(part.device)], device, dtype) for part in held.inputs]
            return inputs, _moved(held.y[at.to(held.y.device)], device, dtype and _wide(dtype))

        few, few_targets = taken(rows[:_TRIAL_ROWS])
        network = Network(model, module, held.keys, few)
        features = _features(network.features, held.keys, dim)
        if module is None and held.names:
            check_own_names(names, held.names)
            names = held.names
        names = checked_names(names, features.names)
        rule.check_width(len(names))
        labels = _labels(groups, len(names))
        task = "regression" if held.y.is_floating_point() else "classification"
        if loss is None:
            loss, task = usual_loss(network.output, held.y[rows.to(held.y.device)])
        row_losses(loss, network.output, few_targets)
        size = size or max(_FEWEST_ROWS, cells_at_once(device, _CELLS) // network.cells)
        dims, pairs = [part.dim for part in features], rows[: len(rows) // 2 * 2].view(-1, 2)
        sums = _sums(network, loss, taken, pairs, labels, dims, size)
    options: dict[str, Any] = {
        "statistic": PERMUTATION,
        "test": "calibrated",
        "knockoffs": CLOSED_FORM,
    }
    options |= {"seed": seed, "dim": dim} | ({} if layer_name is None else {"layer": layer_name})
    own = {"loss": given_loss, "groups": groups, "feature_names": feature_names}
    options |= provenance(device, {name: name for name, value in own.items() if value is not None})
    findings = _findings(sums, labels.to(sums.device), names, pairs.numel())
    findings = replace(findings, task=task, options=options, notes=(*held.notes, *notes))
    for note in findings.notes:
        warn(note)
    return selected(findings, rule, held.home)


def _sums(
    network: Network, loss: Loss, taken: Callable[[Tensor], tuple[list[Tensor], Tensor]],
    pairs: Tensor, labels: Tensor, dims: Sequence[int], size: int,
) -> Tensor:  # fmt: skip
    """Return each group's sum of the pairs' rises, and of their squares."""
    count, sums = int(labels.max()) + 1, []
    for block in track(pairs.split(size // 2), "Pairing rows"):
        # More copies than this would cost more in the unchanged call than they save.
        copies = max(1, min(size // block.numel(), int(count**0.5)))
        found = rises(network, loss, *taken(block.flatten()), labels, dims, copies)
        sums.append(torch.stack([found.sum(dim=1), found.square().sum(dim=1)]))
    return torch.stack(sums).sum(dim=0)


def _findings(sums: Tensor, labels: Tensor, names: tuple[str, ...], n_rows: int) -> Findings:
    if broken := (~sums.isfinite().all(dim=0))[labels].nonzero()[:, 0].tolist():
        cause = f"once {listing([names[at] for at in broken])} come from other rows"
        raise ValueError(
            f"The model's loss is infinite or NaN on some rows"
            f"{'' if len(broken) == len(names) else ' ' + cause}. Fill the missing cells of X as "
            "in training, or pass a loss that is finite."
        )
    tests, scores = closed_form_tests(evidence(*sums), _COPIES), sums[0][labels] / n_rows
    return Findings(
        scores, tests.p_values[labels], tests.q_values[labels], labels, sorted_by(-scores),
        torch.ones_like(labels, dtype=torch.bool), tests.values[:, labels], names, n_rows=n_rows,
    )  # fmt: skip


def _check_options(model: Any, loss: Any, rule: Rule, groups: Any) -> None:
    if not callable(model):
        raise TypeError(
            f"model must be a module or a function, but it is a {type(model).__name__}."
        )
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of the output and y, but it is {loss!r}.")
    if isinstance(rule.top_k, str):
        raise ValueError(f"{rule} is for screen. Give screen_model a number, or fdr.")
    if groups == "auto":
        raise ValueError("groups='auto' is for screen. Give screen_model a label for each feature.")


def _batches(X: Any) -> Any:
    if is_frame(X) or hasattr(X, "shape") or are_several(X) or not isinstance(X, Iterable):
        raise TypeError(
            "y is missing. Call screen_model(model, X, y), or pass a loader of (X, y) batches: X "
            f"is a {type(X).__name__}."
        )
    return X


def _labelled(held: Held) -> tuple[Tensor, list[str]]:
    """Return the rows that have a target, and a note if some lack one."""
    missing = held.y.isnan().reshape(len(held.y), held.y.shape[1:].numel()).all(dim=1).cpu()
    rows, dropped = (~missing).nonzero()[:, 0], int(missing.sum())
    check_row_count(len(rows), dropped)
    return rows, [f"Screening dropped {counted(dropped, 'row')} without a target."] * bool(dropped)


def _place_of(model: Any, home: torch.device) -> tuple[torch.device, torch.dtype | None]:
    """Return the device and the dtype of a module's floats. A function gets X as it is."""
    tensors = chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
    first = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    return (home, None) if first is None else (first.device, first.dtype)


def _wide(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def _moved(tensor: Tensor, device: torch.device, dtype: torch.dtype | None) -> Tensor:
    return delivered(tensor.to(dtype) if dtype and tensor.is_floating_point() else tensor, device)


def _features(parts: list[Tensor], keys: Sequence[str] | None, dim: int) -> Inputs:
    """Describe the features, and warn if the default axis is hardly the one that is meant."""
    for shape in (part.shape for part in parts):
        if dim == -1 and (len(shape) > 3 or (len(shape) == 3 and shape[1] == shape[2])):
            warn(
                f"The features are taken from the last axis of rows of the shape {tuple(shape[1:])}"
                f". For channels, pass dim=1. If the last is right, pass dim={len(shape) - 1}."
            )
    parts = [part[:, None] if part.ndim == 1 else part for part in parts]
    if len(parts) == 1:
        return Inputs.of(parts[0], dim)
    return Inputs.of(dict(zip(keys, parts, strict=True)) if keys else parts, dim)


def _labels(groups: list[int] | None, width: int) -> Tensor:
    if groups is not None and len(groups) != width:
        raise ValueError(
            f"groups has {counted(len(groups), 'label')}, but there are {width:,} features. Give "
            "one label for each."
        )
    return torch.tensor(range(width) if groups is None else groups, device=CPU)
