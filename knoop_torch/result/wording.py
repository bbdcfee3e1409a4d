"""What a result's numbers mean, in the words that its printed table and its report share."""

import math
from collections.abc import Callable
from string import ascii_uppercase

from torch import Tensor

from knoop_torch.models.effects.record import Effect, Interaction, Output
from knoop_torch.runtime.messages import counted
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import PERMUTATION
from knoop_torch.selection.rules import Rule

LONGEST_NAME = 40
_ROUTES = {
    "linear": "straight lines fit y",
    "nonlinear": "y was fitted with curves or interactions",
}
_SHARES = {"R2": "share of y's variance", "pseudo-R2": "share of the log loss"}


def printable(name: str, longest: int = LONGEST_NAME) -> str:
    """Escape control characters, and shorten the middle of a long name."""
    text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)
    half = longest // 2 - 1
    return text if len(text) <= longest else f"{text[:half]}...{text[-half + 1 :]}"


def number(value: float, scale: float | None = None) -> str:
    """Write a value to the third digit of a `scale`, by default its own."""
    scale = abs(scale or value) or 1
    digits = 2 - math.floor(math.log10(scale))
    if not -6 <= digits <= 7 or abs(value) > 1e12:
        return f"{value:.3g}"
    return f"{round(value, digits) + 0:,.{max(0, digits)}f}"


def interval(found: Effect | Interaction) -> tuple[str, str]:
    """Write a size, and its interval."""
    size, low, high = (number(value, found.high) for value in (found.size, found.low, found.high))
    return size, f"{low} to {high}"


def level(value: float) -> str:
    """Write a q-value."""
    return f"{value:.3f}" if value >= 0.001 else "<0.001"


def rows(findings: Findings) -> str:
    """Count the rows, and say what was declared of them."""
    options = findings.options
    text = f"{findings.n_rows:,} {'weighted rows' if options.get('weighted') else 'rows'}"
    text += f" in {counted(options['clusters'], 'cluster')}" if "clusters" in options else ""
    return text + (" over time" if options.get("series") else "")


def method(findings: Findings) -> str:
    """Say what was screened, and how."""
    options = findings.options
    if options["statistic"] == PERMUTATION:
        where = f"layer {options['layer']!r}" if "layer" in options else "its inputs"
        return f"what the model relies on in {where}, and not what y depends on; {rows(findings)}"
    text = f"{findings.task}, {rows(findings)}, {options['statistic']} statistic"
    text += f" ({findings.route})" if findings.route else ""
    text += ", paper test" if options["test"] == "paper" else ""
    text += f", {options['draws']} draws" if "draws" in options else ""
    meaning = _ROUTES.get(str(findings.route))
    return f"{text}: {meaning}" if meaning else text


def promise(findings: Findings, rule: Rule) -> str:
    """Say what the rule vouches for."""
    if rule.fdr is not None and findings.options["test"] != "paper":
        return f"on average, at most {100 * rule.fdr:g}% of the finds under this rule are false"
    kept = "the best-ranked features" if rule.top_k else "the features that pass the test"
    return f"{kept}, with no guarantee against false finds"


def quantity(
    findings: Findings, output: Output = None, quoted: Callable[[object], str] = repr
) -> str:
    """Name what an effect moves: for one `output`, or for whichever the table names."""
    name = quoted(names[0]) if (names := findings.options.get("target")) else "y"
    outputs = {effect.output for effect in findings.effects.features} if findings.effects else {}
    output = next(iter(outputs)) if output is None and len(outputs) == 1 else output
    if findings.task == "survival":
        return "the log hazard"
    if findings.task == "classification":
        return "the probability of " + (
            "the class" if output is None else f"class {quoted(output)}"
        )
    if findings.task == "ordinal":
        return f"the level of {name}"
    return quoted(output) if output is not None else "the output" if len(outputs) > 1 else name


def held_out(findings: Findings, mask: Tensor) -> str | None:
    """Say how well the selection predicts, if that was measured."""
    if (scores := findings.held_out) is None:
        return None
    (best, top), own = scores.best, scores.of(mask, findings.ranking)
    at_best = f"at best {top:.3f} with {counted(best, 'feature')}"
    if own.measured:
        at_best = f"{'about ' * own.interpolated}{own.score:.3f}, and {at_best}"
    return f"held-out {scores.measure} {at_best} ({_SHARES[scores.measure]} explained in new rows)"


def group_letters(findings: Findings, features: list[int]) -> dict[int, str]:
    """Name the groups that these features share with any other: A, B, ..., AA, AB, ..."""
    groups, shared = findings.groups.tolist(), (findings.groups.bincount() > 1).tolist()
    order = dict.fromkeys(groups[at] for at in features if shared[groups[at]])
    letters = {group: _letters(place) for place, group in enumerate(order)}
    return {at: letters[groups[at]] for at in features if groups[at] in letters}


def _letters(place: int) -> str:
    before, last = divmod(place, len(ascii_uppercase))
    return (_letters(before - 1) if before else "") + ascii_uppercase[last]
