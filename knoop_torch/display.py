"""A result as a short table, for a terminal or a notebook."""

import html
from typing import Any

from torch import Tensor

from knoop_torch.record import Record

SHORT = 12
_LONGEST_NAME = 40


def columns(record: Record, mask: Tensor, order: list[int]) -> dict[str, list[Any]]:
    """Return the table's columns, for the features at `order`."""
    findings = record.findings
    values = {
        "rank": findings.ranking.argsort() + 1,
        "selected": mask,
        "score": findings.scores,
        "p_value": findings.p_values,
        "q_value": findings.q_values,
        "group": findings.groups,
    }
    table = {name: tensor.cpu()[order].tolist() for name, tensor in values.items()}
    return {"feature": [record.names[at] for at in order], **table}


def printable(name: str, longest: int = _LONGEST_NAME) -> str:
    """Escape control characters, and shorten the middle of a long name."""
    text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)
    half = longest // 2 - 1
    return text if len(text) <= longest else f"{text[:half]}...{text[-half + 1 :]}"


def as_text(
    headline: str,
    record: Record,
    mask: Tensor,
    notes: list[str],
    most: int = SHORT,
    longest: int = _LONGEST_NAME,
) -> str:
    """Lay the table out in columns of fixed width."""
    rows, footer = _rows(record, mask, most, longest)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if title == "feature" else cell.rjust(width)
            for cell, width, title in zip(row, widths, rows[0], strict=True)
        )
        for row in rows
    ]
    return "\n".join([headline, *lines, *footer, *(printable(f"Note: {n}", 9999) for n in notes)])


def as_html(headline: str, record: Record, mask: Tensor, notes: list[str]) -> str:
    """Return the table as HTML in which every name stays text."""

    def tagged(tag: str, texts: list[str]) -> str:
        # Notebooks typeset what stands between two dollar signs, unless they are in elements.
        escaped = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
        return "".join(f"<{tag}>{text}</{tag}>" for text in escaped)

    (header, *rows), footer = _rows(record, mask, SHORT, _LONGEST_NAME)
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    return (
        f"<div class='tex2jax_ignore mathjax_ignore'>{tagged('div', headline.splitlines())}"
        f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        f"{tagged('p', footer + notes)}</div>"
    )


def _rows(
    record: Record, mask: Tensor, most: int, longest: int
) -> tuple[list[list[str]], list[str]]:
    """Return the selected features by rank, or the leaders if there are none, and a footer."""
    ranking = record.findings.ranking
    selected = ranking[mask[ranking]].tolist()
    table = columns(record, mask, selected[:most] or ranking[:5].tolist())
    shared = record.findings.groups.bincount().max() > 1
    rows = [["rank", "feature", "score", "q_value", *(["group"] if shared else [])]]
    for name, rank, _, score, _, q_value, group in zip(*table.values(), strict=True):
        found = ["", "kept"] if rank <= len(record.keep) else [f"{score:.4g}", f"{q_value:.3f}"]
        cells = [str(rank), printable(name, longest), *found, str(group)]
        rows.append(cells[: len(rows[0])])
    if not selected:
        return rows, ["(the best-ranked features; none is selected)"]
    return rows, [f"... and {len(selected) - most:,} more"] if len(selected) > most else []
