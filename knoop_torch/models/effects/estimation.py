"""From the models of some targets to their effects."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.targets import Label
from knoop_torch.models.effects.axes import MISSING, Axis, axes_of
from knoop_torch.models.effects.curves import Curves, Setting, curves_of
from knoop_torch.models.effects.layout import Component, Fit, Layout, Request
from knoop_torch.models.effects.logits import beyond_softmax
from knoop_torch.models.effects.outputs import Outputs
from knoop_torch.models.effects.record import Effect, Effects, Interaction, Output
from knoop_torch.models.effects.refit import Refit
from knoop_torch.models.terms import columns_in
from knoop_torch.runtime.memory import cells_at_once
from knoop_torch.runtime.progress import stage

# The standard errors from which an interaction is listed. It is the best of many that were tried.
_CLEAR = 4.0
# A direction must cover this share of a feature's range, and any swing against it less of that.
_MUCH = 0.5
# A smaller swing makes a curve "mixed" if it is significant, and the nearest monotone curve misses
# this share of the variance.
_MISFIT = 0.03

_BLOCK_CELLS = 2**22

Measured = tuple[Component, Any]


@stage("Estimating the effects")
def estimate(
    fits: Sequence[Fit], requests: Sequence[Request], counts: Mapping[Label, int] | None = None
) -> list[Effects]:
    """Describe one fit, or several of one family on the same rows and columns.

    If the rows are a sample that favours rare classes, `counts` has the classes' true sizes.
    """
    data, columns = fits[0].data, fits[0].rows.columns
    used = {data.owners[column] for fit in fits for column in columns_in(fit.gains)}
    axes = axes_of(data, used.union(*(request.features for request in requests)))
    fits = [beyond_softmax(fit, _CLEAR**2) for fit in fits]
    layouts = [Layout(*own, axes, data.owners) for own in zip(fits, requests, strict=True)]
    terms = max(len(layout.terms) for layout in layouts)
    step, found = max(1, cells_at_once(columns.device) // (terms * max(terms, columns.n_rows))), []
    for own in (slice(start, start + step) for start in range(0, len(fits), step)):
        found += _together(fits[own], layouts[own], axes, counts)
    return found


def _together(
    fits: Sequence[Fit], layouts: Sequence[Layout], axes: Mapping[int, Axis],
    counts: Mapping[Label, int] | None,
) -> list[Effects]:  # fmt: skip
    data, columns = fits[0].data, fits[0].rows.columns
    weights = balance = _balance(fits[0], counts)
    if data.facts.weights is not None:
        weights = balance * (data.facts.weights / data.facts.weights.max()).float().to(balance)
    outputs = Outputs(fits, weights := weights / weights.sum(), reweighted=counts is not None)
    refit = Refit(fits, layouts, outputs.loadings)
    setting = Setting(data, columns, axes, weights, balance, outputs, refit)
    measured: list[list[Measured]] = [[] for _ in fits]
    for block in _blocks(layouts, columns.n_rows, len(outputs.names[0]), columns.device):
        targets, components = zip(*block, strict=True)
        curves = curves_of(components, columns.index(targets), setting)
        rows = map(Curves._make, zip(*(part.tolist() for part in curves), strict=True))
        for target, component, curve in zip(targets, components, rows, strict=True):
            measured[target].append((component, curve))
    each = zip(measured, outputs.names, outputs.shares, strict=True)
    return [_recorded(own, axes, names, shares) for own, names, shares in each]


def _balance(fit: Fit, counts: Mapping[Label, int] | None) -> Tensor:
    ones = torch.ones_like(fit.rows.columns.values[0])
    if counts is None:
        return ones
    labels, codes, sizes = fit.data.given_target.classes()
    factors = ones.new_tensor([counts[label] for label in labels]) / sizes.to(ones)
    return factors[codes.to(ones.device)]


def _blocks(
    layouts: Sequence[Layout], rows: int, outputs: int, device: torch.device
) -> Iterator[list[tuple[int, Component]]]:
    """Yield as many components, each with its target, as can be measured at a time."""
    block, cells = list[tuple[int, Component]](), 0
    for target, layout in enumerate(layouts):
        for component in layout.components:
            parts = len(component.parts)
            cells += (parts + 8) * rows + parts**2 * outputs
            block.append((target, component))
            if cells >= cells_at_once(device, _BLOCK_CELLS):
                yield block
                block, cells = [], 0
    if block:
        yield block


def _recorded(
    measured: Sequence[Measured], axes: Mapping[int, Axis], names: Sequence[Output],
    shares: bool,
) -> Effects:  # fmt: skip
    """Write the curves down. A feature that acts far more with others has no direction."""
    interactions = [
        Interaction(own.features, names[curve.output], *_interval(curve, shares, signed=False))
        for own, curve in measured
        if own.features[1:] and curve.z >= _CLEAR
    ]
    interactions.sort(key=lambda interaction: -interaction.size)
    joint = {f: each.size for each in reversed(interactions) for f in each.features}
    effects = []
    for ((feature, *others), _, via), curve in measured:
        if others:
            continue
        axis, shown = axes[feature], [at for at, is_shown in enumerate(curve.shown) if is_shown]
        alone = curve.size >= _MUCH * joint.get(feature if via is None else via, 0)
        direction = _direction(curve, axis) if alone else "mixed"
        points = [*(axis.levels or curve.points[:-1])]
        points += [MISSING] * (len(curve.shown) - len(points))
        points, values, margins = (
            [part[at] for at in shown] for part in (points, curve.values, curve.margins)
        )
        effects.append(Effect(
            feature, names[curve.output], direction,
            *_interval(curve, shares, signed=direction != "mixed"),
            shown.index(curve.lowest), shown.index(curve.highest),
            tuple(None if curve.unordered else point for point in points),
            tuple(min(1.0, max(0.0, value)) if shares else value for value in values),
            tuple(margins), via,
        ))  # fmt: skip
    return Effects(tuple(effects), tuple(interactions))


def _interval(curve: Any, shares: bool, signed: bool) -> tuple[float, float, float]:
    """Return the size, and its bounds. Below zero, a `signed` one may go the other way."""
    ends = (curve.size, curve.size - curve.margin, curve.size + curve.margin)
    size, low, high = (min(1.0, max(-1.0, end)) if shares else end for end in ends)
    return size, low if signed else max(0.0, low), high


def _direction(curve: Any, axis: Axis) -> str:
    lesser, greater = sorted([curve.rise, curve.fall])
    turns = lesser > _MUCH * greater or (curve.turns and curve.misfit > _MISFIT)
    orderless = curve.unordered or len(axis.levels) > 2 or MISSING in axis.levels
    if orderless or turns or greater < _MUCH:
        return "mixed"
    return "rises" if curve.rise > curve.fall else "falls"
