"""A result as a short table, for a terminal or a notebook."""

import html
from typing import Any, NamedTuple

from torch import Tensor

from knoop_torch.models.effects.record import Effect
from knoop_torch.result import wording
from knoop_torch.result.tables import output_title, selected_effects, selected_interactions
from knoop_torch.result.wording import LONGEST_NAME, printable
from knoop_torch.runtime.messages import counted
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import PERMUTATION
from knoop_torch.selection.rules import Rule

SHORT = 10
WORDS = ("target", "feature", "features", "class", "output", "direction", "group")
_LONGEST_LINE, _NAMED_INTERACTIONS = 9999, 3


class Listing(NamedTuple):
    """A table's `rows` under their titles, what its columns mean, and how many rows are `left`."""

    rows: list[list[str]]
    legend: dict[str, str]
    left: int


def columns(findings: Findings, mask: Tensor, order: list[int]) -> dict[str, list[Any]]:
    """Return the columns of `to_frame`, for the features at `order`."""
    values = {
        "rank": findings.ranking.argsort() + 1,
        "selected": mask,
        "score": findings.scores,
        "p_value": findings.p_values,
        "q_value": findings.q_values,
        "group": findings.groups,
    }
    table = {name: tensor.cpu()[order].tolist() for name, tensor in values.items()}
    return {"feature": [findings.names[at] for at in order], **table}


def as_text(
    findings: Findings,
    rule: Rule,
    mask: Tensor,
    notes: list[str],
    most: int = SHORT,
    longest: int = LONGEST_NAME,
) -> str:
    """Lay the table out in columns of fixed width."""
    above, rows, below = _lines(findings, rule, mask, most, longest)
    lines = [*above, *aligned(rows), *below, *(f"Note: {note}" for note in notes)]
    return "\n".join(printable(line, _LONGEST_LINE) for line in lines)


def aligned(rows: list[list[str]]) -> list[str]:
    """Pad the cells under a row of titles: words on the right, and numbers on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if title in WORDS else cell.rjust(width)
            for cell, width, title in zip(row, widths, rows[0], strict=True)
        ).rstrip()
        for row in rows
    ]


def as_html(findings: Findings, rule: Rule, mask: Tensor, notes: list[str]) -> str:
    """Return the table as HTML in which every name stays text."""

    def tagged(tag: str, texts: list[str]) -> str:
        # Notebooks typeset what stands between two dollar signs, unless they are in elements.
        escaped = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
        return "".join(f"<{tag}>{text}</{tag}>" for text in escaped)

    above, (header, *rows), below = _lines(findings, rule, mask, SHORT, LONGEST_NAME)
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    return (
        f"<div class='tex2jax_ignore mathjax_ignore'>{tagged('div', above)}"
        f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        f"{tagged('div', below)}{tagged('p', notes)}</div>"
    )


def listing_of(findings: Findings, mask: Tensor, most: int, longest: int) -> Listing:
    """List the selected features by rank, or the leaders if there are none."""
    effects = selected_effects(findings, mask)
    shown = [*effects][:most] or findings.ranking[:5].tolist()
    values, legend = columns(findings, mask, shown), {}
    table = {"feature": [printable(name, longest) for name in values["feature"]]}
    if findings.options["statistic"] == PERMUTATION:
        table["score"] = [wording.number(score) for score in values["score"]]
        legend["score"] = "the rise in its loss when the feature's values come from other rows"
    if any(own := [effects.get(at) for at in shown]):
        titles = [output_title(findings), "direction", "size", "95% interval"]
        cells = zip(*map(_effect_cells, own), strict=True)
        table |= {title: [*column] for title, column in zip(titles, cells, strict=True) if title}
        moved = wording.quantity(findings)
        legend["direction"] = f"what {moved} does as the feature grows (mixed: no one way)"
        legend["size"] = f"how far {moved} moves over the feature's range, all else equal"
    table["q_value"] = [
        "kept" if at in findings.keep else wording.level(q_value)
        for at, q_value in zip(shown, values["q_value"], strict=True)
    ]
    legend["q_value"] = "the smallest fdr that would select the feature"
    legend["q_value"] += "; kept ones were not tested" if findings.keep else ""
    if letters := wording.group_letters(findings, shown):
        table["group"] = [letters.get(at, "") for at in shown]
        legend["group"] = "features with one letter are a single find, and may show the same effect"
    rows = [[*table], *map(list, zip(*table.values(), strict=True))]
    return Listing(rows, legend, max(0, len(effects) - most))


def _effect_cells(effect: Effect | None) -> list[str]:
    if effect is None:
        return [""] * 4
    return [printable(str(effect.output)), effect.direction, *wording.interval(effect)]


def _lines(
    findings: Findings, rule: Rule, mask: Tensor, most: int, longest: int
) -> tuple[list[str], list[list[str]], list[str]]:
    """Return the lines above the table, its rows, and the lines below it."""
    kept = f", with {len(findings.keep):,} always kept" if findings.keep else ""
    selected = f"{int(mask.sum()):,} of {counted(len(mask), 'feature')} selected at {rule}{kept}"
    above = [f"Screening: {selected}", wording.method(findings), wording.held_out(findings, mask)]
    rows, legend, left = listing_of(findings, mask, most, longest)
    below = [f"... and {left:,} more"] if left else []
    if not mask.any():
        below.append("(the best-ranked features; none is selected)")
    if together := selected_interactions(findings, mask):
        sets = (" & ".join(printable(findings.names[at]) for at in s.features) for s in together)
        more = len(together) - _NAMED_INTERACTIONS
        named = "; ".join([*sets][:_NAMED_INTERACTIONS] + [f"and {more:,} more"] * (more > 0))
        below.append(f"acting together: {named}")
    below.append(f"{rule}: {wording.promise(findings, rule)}")
    below += [f"{title}: {meaning}" for title, meaning in legend.items()]
    return [line for line in above if line], rows, below
