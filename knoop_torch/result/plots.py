"""Pictures of a result (extra `plot`)."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from knoop_torch.result import effect_plots, tables
from knoop_torch.result.wording import printable
from knoop_torch.runtime.messages import check_choice, check_integer, import_extra
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import CLOSED_FORM
from knoop_torch.selection.rules import Rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SELECTED, _DROPPED, _KNOCKOFF = "#c2410c", "#334155", "#94a3b8"
_LOG_ODDS = "log odds of being relevant"
_NEG_LOG_P = "-log p for what it adds to the other features"


def draw(findings: Findings, rule: Rule, mask: Tensor, kind: str, top: int, ax: Any) -> "Axes":
    """Draw one kind of plot on `ax`, or on a new figure."""
    check_choice("kind", kind, ("features", "effects", "fdr", "cv"))
    if kind == "effects":
        return _effects(findings, mask, check_integer("top", top, 1), ax)
    top = min(check_integer("top", top, 1), int(findings.tested.sum()) - len(findings.keep))
    if kind == "cv" and findings.curve is None and findings.held_out is None:
        raise ValueError("There is no held-out curve. Screen with top_k='auto' or 'cv' to get one.")
    ax = ax or _new_axes(7, 1.7 + 0.24 * top if kind == "features" else 3.8)
    if kind == "features":
        _features(ax, findings, mask, top)
    elif kind == "fdr":
        _sizes(ax, findings, rule)
    elif findings.curve is None:
        _scores(ax, findings, mask)
    else:
        _curve(ax, findings)
    ax.set_title(f"{int(mask.sum()):,} of {len(mask):,} features selected at {rule}", loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    result: Axes = ax
    return result


def _new_axes(width: float, height: float) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _effects(findings: Findings, mask: Tensor, top: int, ax: Any) -> Any:
    tables.required(findings)
    if not (effects := [e for e in tables.selected_effects(findings, mask).values() if e][:top]):
        raise ValueError(
            "No feature is selected, so there is no effect to draw. For the best-ranked ones, "
            "call select(top_k=5).plot('effects')."
        )
    (rows, columns), (width, height) = (
        effect_plots.grid_for(len(effects)),
        effect_plots.PANEL_INCHES,
    )
    ax = ax or _new_axes(columns * width, rows * height)
    effect_plots.draw_panels(ax, findings, effects)
    return ax


def _features(ax: Any, findings: Findings, mask: Tensor, top: int) -> None:
    leaders = findings.ranking[len(findings.keep) :][:top]
    values = findings.statistics[:, leaders].cpu().numpy()
    statistic, route = findings.options["statistic"], findings.route
    by_model = route == "nonlinear" or findings.options.get("knockoffs") == CLOSED_FORM
    label = _NEG_LOG_P if by_model else f"{statistic} statistic"
    reweighted = (statistic, findings.options["test"]) == ("reweighted", "calibrated")
    if reweighted or (route == "linear" and not by_model):
        # The statistic is a softplus, which hides how the knockoffs spread. Undo it.
        values, label = values + np.log(-np.expm1(-values.clip(1e-300))), _LOG_ODDS
    selected, rows = mask[leaders].cpu().numpy(), np.arange(top)
    ax.hlines(
        rows, values[1:].min(axis=0), values[1:].max(axis=0), color=_KNOCKOFF, alpha=0.35, lw=7
    )
    every_row = np.tile(rows, len(values) - 1)
    ax.scatter(values[1:].ravel(), every_row, marker="|", color=_KNOCKOFF, label="knockoff copies")
    for which, face, state in (
        (selected, _SELECTED, "selected"),
        (~selected, "none", "not selected"),
    ):
        if which.any():
            edge = _DROPPED if face == "none" else face
            ax.scatter(
                values[0, which], rows[which], facecolor=face, edgecolor=edge, label=state, zorder=3
            )
    names = [printable(findings.names[at], 32) for at in leaders.tolist()]
    ax.set_yticks(rows, names, parse_math=False)
    ax.set_ylim(top - 0.4, -0.6)
    if np.abs(values).max() > 30 and label in (_LOG_ODDS, _NEG_LOG_P):
        # Evidence grows with the rows, and a strong feature's would flatten all the others.
        ax.set_xscale("symlog", linthresh=10, linscale=2)
        least = min(-10, 1.1 * values.min()) if label == _LOG_ODDS else 0
        ax.set_xlim(least - 1, 1.4 * max(10, values.max()))
        powers = range(1, 1 + int(np.log10(ax.get_xlim()[1])))
        ticks = [*(tick for tick in (-10, -5, 0, 5) if tick >= least), *(10**p for p in powers)]
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        label += " (logarithmic beyond 10)"
    ax.set_xlabel(label)


def _sizes(ax: Any, findings: Findings, rule: Rule) -> None:
    q_values = np.sort(findings.q_values.cpu().numpy())
    widest = max(0.5, rule.fdr or 0)
    levels = np.unique(np.r_[0, q_values[q_values < widest], widest])
    sizes = np.searchsorted(q_values, levels, side="right")
    ax.step(levels, sizes, where="post", color=_DROPPED, label="features selected")
    if rule.fdr is not None:
        ax.axvline(rule.fdr, color=_SELECTED, ls="--", label="chosen level")
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="false discovery rate", ylabel="features", xlim=(0, widest), ylim=(0, None))


def _curve(ax: Any, findings: Findings) -> None:
    curve: Any = findings.curve
    errors, spread = np.array(curve.errors), np.array(curve.standard_errors)
    ax.fill_between(
        curve.sizes, errors - spread, errors + spread, color=_KNOCKOFF, alpha=0.35, lw=0
    )
    ax.plot(curve.sizes, errors, ".-", color=_DROPPED, label="mean and standard error")
    ax.axvline(curve.size, color=_SELECTED, ls="--", label=f"chosen size: {curve.size}")
    _size_axis(ax, curve.sizes[-1], "held-out error")


def _scores(ax: Any, findings: Findings, mask: Tensor) -> None:
    held_out: Any = findings.held_out
    sizes = held_out.sizes[1:]
    scores, spread = np.array(held_out.scores[1:]), np.array(held_out.standard_errors[1:])
    ax.fill_between(
        sizes, scores - spread, scores + spread, color=_KNOCKOFF, alpha=0.35, lw=0,
        label="standard error of the gap to the best",
    )  # fmt: skip
    ax.plot(sizes, scores, ".-", color=_DROPPED, label="the leading features")
    ax.axvline(held_out.size, color=_SELECTED, ls="--", label=f"top_k='auto': {held_out.size}")
    if mask.any() and (own := held_out.of(mask, findings.ranking)).measured:
        size = int(mask.sum())
        ax.scatter([size], [own.score], color=_SELECTED, zorder=3, label="this selection")
    _size_axis(ax, sizes[-1], f"held-out {held_out.measure}")


def _size_axis(ax: Any, most: int, measure: str) -> None:
    ax.set(xlabel="features kept", ylabel=measure, xscale="log")
    ticks = [first * 10**power for power in range(len(str(most))) for first in (1, 2, 5)]
    ticks = [tick for tick in ticks[:: 1 if most < 5000 else 3] if tick <= most]
    ax.set_xticks(ticks, map(str, ticks))
    ax.minorticks_off()
