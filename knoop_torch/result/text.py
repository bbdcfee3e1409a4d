"""A result as a short table, for a terminal or a notebook."""

import html
from typing import Any

from torch import Tensor

from knoop_torch.runtime.messages import counted
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.rules import Rule
from knoop_torch.selection.size import like_size
from knoop_torch.statistics.method import PERMUTATION

SHORT = 12
_LONGEST_NAME = 40


def columns(findings: Findings, mask: Tensor, order: list[int]) -> dict[str, list[Any]]:
    """Return the table's columns, for the features at `order`."""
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


def printable(name: str, longest: int = _LONGEST_NAME) -> str:
    """Escape control characters, and shorten the middle of a long name."""
    text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)
    half = longest // 2 - 1
    return text if len(text) <= longest else f"{text[:half]}...{text[-half + 1 :]}"


def as_text(
    findings: Findings,
    rule: Rule,
    mask: Tensor,
    notes: list[str],
    most: int = SHORT,
    longest: int = _LONGEST_NAME,
) -> str:
    """Lay the table out in columns of fixed width."""
    rows, footer = _rows(findings, mask, most, longest)
    notes = [printable(f"Note: {note}", 9999) for note in notes]
    return "\n".join([*_headlines(findings, rule, mask), *aligned(rows), *footer, *notes])


def aligned(rows: list[list[str]]) -> list[str]:
    """Pad the cells under a row of titles: names on the right, and numbers on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if title in ("target", "feature") else cell.rjust(width)
            for cell, width, title in zip(row, widths, rows[0], strict=True)
        )
        for row in rows
    ]


def as_html(findings: Findings, rule: Rule, mask: Tensor, notes: list[str]) -> str:
    """Return the table as HTML in which every name stays text."""

    def tagged(tag: str, texts: list[str]) -> str:
        # Notebooks typeset what stands between two dollar signs, unless they are in elements.
        escaped = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
        return "".join(f"<{tag}>{text}</{tag}>" for text in escaped)

    (header, *rows), footer = _rows(findings, mask, SHORT, _LONGEST_NAME)
    headlines = tagged("div", _headlines(findings, rule, mask))
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    return (
        f"<div class='tex2jax_ignore mathjax_ignore'>{headlines}"
        f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        f"{tagged('p', footer + notes)}</div>"
    )


def _headlines(findings: Findings, rule: Rule, mask: Tensor) -> list[str]:
    """Say what was selected, how, and how well it predicts."""
    options = findings.options
    route = f" ({findings.route})" if findings.route else ""
    draws = f", {options['draws']} draws" if "draws" in options else ""
    kept = f", with {len(findings.keep):,} always kept" if findings.keep else ""
    rows = f"{findings.n_rows:,} {'weighted rows' if options.get('weighted') else 'rows'}"
    rows += f" in {counted(options['clusters'], 'cluster')}" if "clusters" in options else ""
    rows += " over time" if options.get("series") else ""
    first = f"Screening: {int(mask.sum()):,} of {counted(len(mask), 'feature')} selected at {rule}"
    if options["statistic"] == PERMUTATION:
        where = (
            f"layer {printable(str(options['layer']))!r}" if "layer" in options else "its inputs"
        )
        return [
            first,
            f"what the model relies on in {where}, and not what y depends on; {rows}",
            "score: the rise in its loss when the feature's values come from other rows",
        ]
    return [
        first + kept,
        f"{findings.task}, {rows}, {options['statistic']} statistic{route}, "
        f"{options['test']} test{draws}",
        _scores(findings, mask),
    ]


def _scores(findings: Findings, mask: Tensor) -> str:
    if (held_out := findings.held_out) is None:
        return 'held-out score not measured: top_k="auto" does that'
    (best, top), size = held_out.best, like_size(mask, findings.ranking)
    about = "" if size in held_out.sizes and size == mask.sum() else "about "
    return (
        f"held-out {held_out.measure} {about}{held_out.score(size):.3f}, "
        f"and at best {top:.3f} with {counted(best, 'feature')}"
    )


def _rows(
    findings: Findings, mask: Tensor, most: int, longest: int
) -> tuple[list[list[str]], list[str]]:
    """Return the selected features by rank, or the leaders if there are none, and a footer."""
    ranking = findings.ranking
    selected = ranking[mask[ranking]].tolist()
    table = columns(findings, mask, selected[:most] or ranking[:5].tolist())
    shared = findings.groups.bincount().max() > 1
    rows = [["rank", "feature", "score", "q_value", *(["group"] if shared else [])]]
    for name, rank, _, score, _, q_value, group in zip(*table.values(), strict=True):
        found = ["", "kept"] if rank <= len(findings.keep) else [f"{score:.4g}", f"{q_value:.3f}"]
        cells = [str(rank), printable(name, longest), *found, str(group)]
        rows.append(cells[: len(rows[0])])
    if not selected:
        return rows, ["(the best-ranked features; none is selected)"]
    return rows, [f"... and {len(selected) - most:,} more"] if len(selected) > most else []
