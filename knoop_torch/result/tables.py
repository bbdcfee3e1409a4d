"""A result's effects and interactions, for its selected features."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from knoop_torch.models.effects.layout import MOST_ADDED
from knoop_torch.models.effects.record import Effect, Effects, Interaction
from knoop_torch.runtime.messages import listing, warn
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import PERMUTATION

if TYPE_CHECKING:
    import pandas as pd


def why_no_effects(findings: Findings) -> str:
    """Say why a result has no effects, and how to get them."""
    statistic = findings.options["statistic"]
    if statistic == PERMUTATION:
        cause = "screen_model fits no curves of y"
        remedy = "Call screen(X, y) for those of y, or pass the model's predictions as y."
    elif statistic in ("auto", "neural"):
        cause, remedy = "it was saved by an earlier release", "Screen the data again."
    else:
        cause = f"the {statistic} statistic fits no curves"
        remedy = "Screen again with the default, statistic='auto'."
    return f"This result has no effects or interactions, because {cause}. {remedy}"


def selected_effects(findings: Findings, mask: Tensor) -> dict[int, Effect | None]:
    """Return the selected features by rank, each with its effect if that was estimated."""
    known = (
        {effect.feature: effect for effect in findings.effects.features} if findings.effects else {}
    )
    return {at: known.get(at) for at in findings.ranking[mask[findings.ranking]].tolist()}


def selected_interactions(findings: Findings, mask: Tensor) -> list[Interaction]:
    """Return the interactions whose features are all selected."""
    selected, found = mask.tolist(), findings.effects.interactions if findings.effects else ()
    return [each for each in found if all(selected[at] for at in each.features)]


def required(findings: Findings) -> Effects:
    """Return all effects, or raise if there are none."""
    if findings.effects is None:
        raise ValueError(why_no_effects(findings))
    return findings.effects


def lacking(findings: Findings, effects: dict[int, Effect | None]) -> str | None:
    """Say which of the selected features have no effect in the result."""
    if not (names := [findings.names[at] for at, effect in effects.items() if effect is None]):
        return None
    return (
        f"No effect was estimated for {listing(names, 3)}. A result has those of the features that "
        f"vary and were selected or nearly so, up to {MOST_ADDED:,} columns beside the model's. "
        "For a wider rule, pass it to screen and not to select."
    )


def output_title(findings: Findings) -> str | None:
    """Name the column that tells which part of y an effect is on, if y has several."""
    if findings.task == "classification":
        return "class"
    effects = findings.effects.features if findings.effects else ()
    return "output" if any(effect.output is not None for effect in effects) else None


def effects_frame(findings: Findings, mask: Tensor) -> "pd.DataFrame":
    """Return a row for each selected feature, indexed by its position."""
    import pandas as pd

    required(findings)
    if note := lacking(findings, effects := selected_effects(findings, mask)):
        warn(note)

    def cells(effect: Effect) -> dict[str, Any]:
        ends = {
            "lowest_at": effect.points[effect.lowest],
            "highest_at": effect.points[effect.highest],
        }
        return (
            vars(effect)
            | ends
            | {"via": None if effect.via is None else findings.names[effect.via]}
        )

    rows = [
        (cells(own) if own else {}) | {"feature": findings.names[at]} for at, own in effects.items()
    ]
    titles = [
        "feature",
        "output",
        "direction",
        "size",
        "low",
        "high",
        "lowest_at",
        "highest_at",
        "via",
    ]
    return _titled(pd.DataFrame(rows, columns=titles, index=[*effects]), findings)


def interactions_frame(findings: Findings, mask: Tensor) -> "pd.DataFrame":
    """Return a row for each interaction."""
    import pandas as pd

    required(findings)
    rows = [
        vars(each) | {"features": tuple(findings.names[at] for at in each.features)}
        for each in selected_interactions(findings, mask)
    ]
    return _titled(
        pd.DataFrame(rows, columns=["features", "output", "size", "low", "high"]), findings
    )


def _titled(frame: "pd.DataFrame", findings: Findings) -> "pd.DataFrame":
    frame, title = (
        frame.astype(dict.fromkeys(["size", "low", "high"], float)),
        output_title(findings),
    )
    return frame.rename(columns={"output": title}) if title else frame.drop(columns="output")
