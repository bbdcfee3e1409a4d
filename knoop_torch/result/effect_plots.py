"""The curves of a result's effects, one to a panel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from knoop_torch.models.effects.record import Effect
from knoop_torch.result import wording
from knoop_torch.result.wording import printable
from knoop_torch.selection.findings import Findings

PANEL_INCHES = (3.0, 2.3)
_LINE, _BAND = "#c2410c", "#fed7aa"
_MOST_COLUMNS, _NAMED_LEVELS = 4, 10


def grid_for(count: int) -> tuple[int, int]:
    """Return the rows and the columns of a grid of `count` panels."""
    columns = min(_MOST_COLUMNS, count if count < _MOST_COLUMNS else math.ceil(count**0.5))
    return -(-count // columns), columns


def draw_panels(ax: Any, findings: Findings, effects: Sequence[Effect]) -> None:
    """Share out the space of `ax`, which becomes the first panel. Panels of one y share a scale."""
    if effects[1:] and ax.get_subplotspec() is None:
        raise ValueError("ax is no subplot, so it cannot be divided. Pass a subplot, or top=1.")
    firsts, panels = {effects[0].output: ax}, [ax]
    if effects[1:]:
        grid = ax.get_subplotspec().subgridspec(*grid_for(len(effects)))
        ax.set_subplotspec(grid[0])
        for at, effect in enumerate(effects[1:], 1):
            panels.append(ax.figure.add_subplot(grid[at], sharey=firsts.get(effect.output)))
            firsts.setdefault(effect.output, panels[-1])
    for panel, effect in zip(panels, effects, strict=True):
        draw_effect(panel, findings, effect)


def extent(effects: Sequence[Effect]) -> tuple[float, float]:
    """Return limits of y that hold these curves, and their bands unless those dwarf them."""
    low, high = (pick(value for e in effects for value in e.values) for pick in (min, max))
    margin = min(high - low, max(max(effect.margins) for effect in effects))
    margin += 0.05 * (high - low) or 0.05 * abs(high) or 1
    return low - margin, high + margin


def draw_effect(ax: Any, findings: Findings, effect: Effect) -> None:
    """Draw the expected y with its 95% band: a line over numbers, and dots for levels."""
    values, margins, points = np.array(effect.values), np.array(effect.margins), effect.points
    lower, upper = values - margins, values + margins
    if findings.task == "classification":
        lower, upper = lower.clip(0, 1), upper.clip(0, 1)
    name, numbers = printable(findings.names[effect.feature], 30), len(points)
    if points[0] is None:
        x = (np.arange(numbers) + 0.5) * 100 / numbers
    else:
        x = np.array([point for point in points if not isinstance(point, str)])
    if numbers := len(x):
        ax.fill_between(x, lower[:numbers], upper[:numbers], color=_BAND, lw=0)
        ax.plot(x, values[:numbers], ".-", color=_LINE, ms=4)
        ax.locator_params(axis="x", nbins=3 if np.abs(x).max() > 1e4 else 5)
        ax.ticklabel_format(scilimits=(-5, 8), useOffset=False)
    if numbers and points[numbers:]:
        ax.axhline(values[-1], color=_LINE, ls=":", label="where it is missing")
        ax.legend(frameon=False, fontsize="x-small")
    elif not numbers:
        # Of many levels, those with the lowest and the highest y are shown.
        order, half = values.argsort(kind="stable"), _NAMED_LEVELS // 2
        order = np.r_[order[:half], order[-half:]] if len(order) > _NAMED_LEVELS else np.sort(order)
        places, labels = np.arange(len(order)), [printable(str(points[at]), 12) for at in order]
        ax.vlines(places, lower[order], upper[order], color=_BAND, lw=6)
        ax.plot(places, values[order], "o", color=_LINE, ms=4)
        turned = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 20 else {}
        ax.set_xticks(places, labels, parse_math=False, **turned)
        ax.set_xlim(-0.5, len(order) - 0.5)
        name += f"\n({len(order)} of {len(points)} levels)" * (len(order) < len(points))
    name += "\n(percentile of its effect)" * (points[0] is None)
    ax.set_xlabel(name, parse_math=False)
    moved = wording.quantity(findings, effect.output, str).removeprefix("the ")
    ax.set_ylabel(printable(moved, 28), parse_math=False, fontsize="small")
    ax.tick_params(labelsize="small")
    ax.spines[["top", "right"]].set_visible(False)
