"""A result as one HTML page, for a reader who does not know the method."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib.resources import files
from typing import Any

from torch import Tensor

from knoop_torch.models.effects.record import Effect
from knoop_torch.result import effect_plots, plots, tables, wording
from knoop_torch.result.remarks import remedy_for
from knoop_torch.result.repeating import python_call
from knoop_torch.result.text import WORDS, listing_of
from knoop_torch.runtime.messages import counted, escaped, import_extra
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import PERMUTATION
from knoop_torch.selection.rules import Rule

_CURVES, _ROWS, _LEADERS, _LONGEST_NAME = 24, 24, 20, 200
# The page may load nothing, and run nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_TASKS = {
    "regression": "a quantity",
    "classification": "a set of classes",
    "ordinal": "a scale of ordered levels, one step apart",
    "survival": "the time to an event. A higher hazard means an earlier event, and adding 0.69 to "
    "its logarithm doubles it",
}
_COLUMNS = {
    "class": "the class whose probability the feature moves",
    "output": "the part of the target that the feature moves most",
    "95% interval": "where the size is likely to lie. The same rows chose the features, so weak "
    "effects tend to be overstated. A bound below zero leaves the direction open",
}
_CAPTIONS = {
    "features": "The evidence for the leading features. The grey marks show what a useless "
    "look-alike of each, a knockoff, would get by chance.",
    "fdr": "How many features each false discovery rate would select. The guarantee holds only "
    "for a rate that was chosen before seeing this.",
    "cv": "How well the best-ranked features predict rows that the model was not fitted to.",
}


class Markup(str):
    """Text that is HTML already. All other text is escaped where it enters a tag."""


def tag(name: str, /, *content: str, **attributes: str) -> Markup:
    """Return an element. `style_class` stands for the attribute `class`."""
    given = "".join(f' {k.removeprefix("style_")}="{_text(v)}"' for k, v in attributes.items())
    inner = "".join(part if isinstance(part, Markup) else _text(part) for part in content)
    return Markup(f"<{name}{given}>" + ("" if name in ("img", "meta") else f"{inner}</{name}>"))


def _text(text: str) -> str:
    return html.escape(escaped(text, allowed="\n"))


def page(
    findings: Findings, rule: Rule, mask: Tensor, notes: Sequence[str], command: str | None
) -> str:
    """Return the whole file."""
    of_model = findings.options["statistic"] == PERMUTATION
    target = ", ".join(findings.options.get("target") or ["y"][: not of_model])
    title = "What the model relies on" if of_model else f"Which features matter for {target}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", wording.printable(title, _LONGEST_NAME)),
        tag("style", Markup(files(__package__).joinpath("report.css").read_text("utf-8"))),
    )
    summary = [f"{int(mask.sum()):,} of {counted(len(mask), 'feature')} passed the screening. "]
    if notes:
        summary += [
            "Read this with ",
            tag("a", counted(len(notes), "warning"), href="#warnings"),
            ".",
        ]
    sections = {
        "What was asked": _asked(findings, rule, of_model),
        "What was found": _found(findings, mask),
        "Warnings": map(_warning, notes) if notes else [tag("p", "There were none.")],
        "Which way, and how much": _curves(findings, mask),
        "Features that act together": _interactions(findings, mask),
        "The evidence": _evidence(findings, rule, mask),
        "Columns that were not tested": _left_out(findings),
        "How to repeat this": _repeating(findings, rule, command),
    }
    body = [tag("h1", wording.printable(title, _LONGEST_NAME)), tag("p", *summary)]
    for heading, content in sections.items():
        if parts := [*content]:
            body += [tag("h2", heading, id=heading.lower().replace(" ", "-")), *parts]
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", *body), lang="en") + "\n"


def _asked(findings: Findings, rule: Rule, of_model: bool) -> Iterable[Markup]:
    question = (
        "A feature is selected if the trained model predicts worse once that feature's values "
        "come from other rows. That tells what the model uses, and not what is true of the data."
        if of_model
        else "A feature is selected if it tells something about the target that the other "
        "features do not. That is no proof of a cause, and a feature that was not selected may "
        "still matter."
    )
    yield tag("p", question)
    entries = {"Data": f"{wording.rows(findings)}, with {counted(len(findings.names), 'feature')}."}
    entries |= {} if of_model else {"Target": f"Read as {_TASKS[findings.task]}."}
    name = f"A false discovery rate (FDR) of {rule.fdr:g}" if rule.fdr else f"The rule {rule}"
    entries["Rule"] = f"{name}: {wording.promise(findings, rule)}."
    if findings.keep:
        entries["Always kept"] = ", ".join(findings.names[at] for at in findings.keep)
    yield _definitions(entries)


def _found(findings: Findings, mask: Tensor) -> Iterable[Markup]:
    rows, legend, _ = listing_of(findings, mask, len(mask), _LONGEST_NAME)
    count = int(mask.sum())
    finds = len(findings.groups[mask].unique())
    lead = f"{counted(count, 'feature')}, best first"
    lead += (
        f". They form {counted(finds, 'group')}, which are what the FDR counts."
        if finds < count
        else "."
    )
    yield tag("p", lead if count else "No feature was selected. These came closest.")
    yield _table(rows)
    legend = {title: legend.get(title) or _COLUMNS.get(title, "") for title in rows[0]}
    sentences = {title: f"{text[0].upper()}{text[1:]}." for title, text in legend.items() if text}
    yield _definitions(sentences, style_class="legend")
    if scores := wording.held_out(findings, mask):
        yield tag("p", f"Prediction: {scores}.")


def _warning(note: str) -> Markup:
    remedy = remedy_for(note)
    return tag("p", note, *([" ", tag("strong", remedy)] if remedy else []), style_class="warning")


def _curves(findings: Findings, mask: Tensor) -> Iterable[Markup]:
    if findings.effects is None:
        yield tag("p", tables.why_no_effects(findings))
        return
    selected = tables.selected_effects(findings, mask)
    if effects := [effect for effect in selected.values() if effect][:_CURVES]:
        some = f" These are the {len(effects)} best of {len(selected):,}." * (
            len(effects) < len(selected)
        )
        yield tag(
            "p", "Each curve shows what to expect if every row had that value of the feature, and "
            f"all else stayed as it is. The band is a 95% interval.{some}",
        )  # fmt: skip
        yield tag("div", *(_curve(findings, own, effects) for own in effects), style_class="curves")
    if note := tables.lacking(findings, selected):
        yield tag("p", note)


def _curve(findings: Findings, effect: Effect, others: Sequence[Effect]) -> Markup:
    def draw(ax: Any) -> None:
        effect_plots.draw_effect(ax, findings, effect)
        low, high = effect_plots.extent([own for own in others if own.output == effect.output])
        shares = findings.task == "classification"
        ax.set_ylim(max(low, -0.02) if shares else low, min(high, 1.02) if shares else high)

    numbers = [point for point in effect.points if isinstance(point, float)]
    span = max(numbers) - min(numbers) if numbers else None
    high, low = (
        wording.number(point, span) if isinstance(point, float) else repr(point)
        for point in (effect.points[effect.highest], effect.points[effect.lowest])
    )
    moved, (size, _) = wording.quantity(findings, effect.output), wording.interval(effect)
    text = f"{moved} is {size} higher at {high} than at {low}."
    if effect.points[0] is None:
        text = f"its values have no single order, and move {moved} by {size}."
    if any(effect.feature in each.features for each in tables.required(findings).interactions):
        text += " That is an average, as what it does depends on other features."
    if effect.via is not None:
        text += f" This is the effect of its group, measured on {findings.names[effect.via]}."
    name = wording.printable(findings.names[effect.feature], _LONGEST_NAME)
    return _figure(draw, effect_plots.PANEL_INCHES, tag("strong", tag("bdi", name)), f": {text}")


def _interactions(findings: Findings, mask: Tensor) -> Iterable[Markup]:
    if findings.effects is None or not mask.any():
        return
    if not (found := tables.selected_interactions(findings, mask)):
        yield tag("p", "None was found. A weak interaction can be missed.")
        return
    yield tag(
        "p", "In each of these sets, what one feature does depends on the others. The size is how "
        f"far {wording.quantity(findings)} moves beyond the sum of their own effects. No false "
        "discovery rate covers this list, so take it as leads.",
    )  # fmt: skip
    title = tables.output_title(findings)
    rows = [["features", *([title] if title else []), "size", "95% interval"]]
    for each in found:
        names = " & ".join(
            wording.printable(findings.names[at], _LONGEST_NAME) for at in each.features
        )
        rows.append([names, *([str(each.output)] if title else []), *wording.interval(each)])
    yield _table(rows)


def _evidence(findings: Findings, rule: Rule, mask: Tensor) -> Iterable[Markup]:
    def draw(kind: str, ax: Any) -> None:
        plots.draw(findings, rule, mask, kind, _LEADERS, ax).set_title("", loc="left")
        if kind == "features":
            ax.set_xlabel("evidence" + " (logarithmic beyond 10)" * (ax.get_xscale() == "symlog"))

    kinds = [*_CAPTIONS][: 3 if findings.curve or findings.held_out else 2]
    heights = {"features": 1.5 + 0.2 * min(_LEADERS, int(findings.tested.sum()))}
    figures = (_figure(partial(draw, k), (5, heights.get(k, 3.2)), _CAPTIONS[k]) for k in kinds)
    yield tag("div", *figures, style_class="plots")


def _left_out(findings: Findings) -> Iterable[Markup]:
    if reasons := sorted(findings.left_out.items()):
        names = ([wording.printable(findings.names[at], _LONGEST_NAME), why] for at, why in reasons)
        yield _table([["feature", "reason"], *names])


def _repeating(findings: Findings, rule: Rule, command: str | None) -> Iterable[Markup]:
    options = findings.options
    made = f"knoop-torch {options['version']}" if "version" in options else "an earlier knoop-torch"
    made += f" on the device {options['device']}" if "device" in options else ""
    yield tag(
        "p", f"This was made with {made}. The same data, seed, release and device give the same "
        "result.", "" if command else " X holds the features, and y the target.",
        "" if "arguments" in options else " The result records only these of its options.",
    )  # fmt: skip
    yield tag("pre", command or python_call(findings, rule))


def _definitions(entries: dict[str, str], **attributes: str) -> Markup:
    pairs = (part for term, text in entries.items() for part in (tag("dt", term), tag("dd", text)))
    return tag("dl", *pairs, **attributes)


def _table(rows: Sequence[Sequence[str]]) -> Markup:
    """Lay out rows under their titles. Those of a long table's end show on a click."""
    titles, first, rest = rows[0], rows[1 : _ROWS + 1], rows[_ROWS + 1 :]
    if not rest:
        return _grid(rows)
    more = tag("details", tag("summary", f"Show the other {len(rest):,}"), _grid([titles, *rest]))
    return tag("div", _grid([titles, *first]), more)


def _grid(rows: Sequence[Sequence[str]]) -> Markup:
    kinds = [{"style_class": "words"} if title in (*WORDS, "reason") else {} for title in rows[0]]

    def line(cell: str, texts: Sequence[str]) -> Markup:
        return tag(
            "tr", *(tag(cell, text, **kind) for text, kind in zip(texts, kinds, strict=True))
        )

    body = tag("tbody", *(line("td", row) for row in rows[1:]))
    table = tag("table", tag("thead", line("th", rows[0])), body)
    return tag("div", table, style_class="table", tabindex="0")


def _figure(draw: Callable[[Any], None], inches: tuple[float, float], *caption: str) -> Markup:
    """Embed a plot as SVG whose labels stay text, so that the browser's fonts set any script."""
    matplotlib, figures = (import_extra(f"matplotlib{part}", "plot") for part in ("", ".figure"))
    settings, picture = (
        {"svg.fonttype": "none", "svg.hashsalt": "", "text.usetex": False},
        io.BytesIO(),
    )
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = figures.Figure(inches, layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(picture, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    image = tag("img", src=source, alt="A plot of what its caption says")
    return tag("figure", image, tag("figcaption", *caption))
