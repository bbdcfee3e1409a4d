"""The caveats of a selection under its rule, and the remedies for warnings that name none."""

import math

from torch import Tensor

from knoop_torch.knockoffs.covariance import is_wide
from knoop_torch.runtime.messages import counted
from knoop_torch.selection import DEFAULT_FDR
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import CLOSED_FORM, PERMUTATION
from knoop_torch.selection.rules import Rule

_NO_GAIN = "on held-out rows, no number of features clearly beats none."
_ESTIMATED = "gaussian, estimated covariance"
_MEND_THE_FILE = "Check those lines, and mend the file if they were misread."
# Each is found by some of its words, since a stored result holds only its text.
_REMEDIES = {
    "with the column's mean": "If the mean is a poor stand-in, fill the cells before screening.",
    "with the mean of that slice": "If the mean is a poor stand-in, fill the values beforehand.",
    "without a target": "Check that those rows are meant to have none.",
    "is missing tells about y": "It may be selected for its gaps alone, so let a model see them.",
    "used a seeded sample": "Very weak effects may be missed. Another seed takes other rows.",
    "filled the selection up": "Do not report the added features as discoveries.",
    "could be tested and kept": "Lower top_k, or see which columns were not tested.",
    "mixes numbers with words": "If the words mark missing cells, blank them or pass --missing.",
    "would keep only": "More rows, or other features, are needed to predict y.",
    "They were replaced": _MEND_THE_FILE,
    "a quote without a partner": _MEND_THE_FILE,
    "taken as missing.": _MEND_THE_FILE,
    "of notes, totals or repeated": _MEND_THE_FILE,
}
_LEFT_OUT = "Turn dates or free text into numbers if they may matter."


def remarks(findings: Findings, rule: Rule) -> list[str]:
    """Return every caveat of the selection that the rule makes."""
    (mask, filled), held_out = rule.apply(findings), findings.held_out
    kept, covariates = int(mask.sum()), len(findings.keep)
    method = [findings.options.get(name) for name in ("statistic", "test", "knockoffs")]
    found = []
    if kept == covariates and rule.top_k is None:
        advice = "" if method[0] == PERMUTATION else f" {_advice(findings, mask)}"
        found.append(_why_empty(findings, rule) + advice)
    if held_out and kept > covariates and rule.top_k is None:
        own = held_out.of(mask, findings.ranking)
        if held_out.loses(own, kept):
            sure = "" if own.measured else "probably "
            found.append(f"The selection at {rule} {sure}loses signal. {_advice(findings, mask)}")
    if held_out and rule.top_k == "auto" and not held_out.predicts:
        found.append(
            f"{_no_gain(findings)} {rule} keeps {counted(kept, 'feature')} from the top of the "
            "ranking. Check that y is the right column, and that its rows match those of X."
        )
    if findings.options["test"] == "paper" and rule.fdr is not None:
        found.append(
            "test='paper' does not hold its FDR: far more than the chosen share of what it "
            "selects can be false. Use test='calibrated' for that, or top_k to rank."
        )
    if filled:
        found.append(
            f"min_features={rule.min_features} filled the selection up with "
            f"{counted(filled, 'feature')} from the ranking. No guarantee covers them."
        )
    if isinstance(rule.top_k, int) and kept < rule.top_k:
        found.append(f"{rule} was asked for, but only {kept:,} could be tested and kept.")
    if isinstance(rule.top_k, int) and covariates >= rule.top_k:
        found.append(
            f"{rule} counts the {counted(covariates, 'feature')} in keep, which leaves no "
            "room for any other. Raise it."
        )
    fragile = method == ["ridgeless", "calibrated", _ESTIMATED]
    if fragile and rule.fdr is not None and is_wide(findings.n_rows, len(findings.names)):
        found.append(
            "With far more columns than rows, the ridgeless statistic can far exceed its "
            "FDR if the columns are correlated. Use the default statistic, or pass covariance."
        )
    return found


def _why_empty(findings: Findings, rule: Rule) -> str:
    options, kept = findings.options, len(findings.keep)
    message = f"No feature was selected at {rule}{', beside those in keep' if kept else ''}."
    levels = findings.p_values if rule.fdr is None else findings.q_values
    if (least := float(levels[findings.ranking[kept:]].min())) < 0.5:
        message += f" The smallest level that selects any is {math.ceil(least * 1e3) / 1e3}."
    else:
        message += " No feature stands out from chance."
    knockoffs = len(findings.statistics) - 1
    drawn = options.get("knockoffs") != CLOSED_FORM
    if rule.fdr and drawn and options["test"] == "calibrated" and knockoffs * rule.fdr < 1:
        message += (
            f" Against {counted(knockoffs, 'knockoff')} each, this level needs at least "
            f"{math.ceil(round(1 / (knockoffs * rule.fdr), 9))} discoveries at once"
        )
        layers = math.ceil(math.log2(1 + 1 / rule.fdr))
        message += f"; with layers={layers}, one can be enough."
    linear = options["statistic"] in ("reweighted", "ridgeless")
    nonlinear = " statistic='auto' for nonlinear effects," if linear else ""
    return message + (
        f" Try a higher level, more rows,{nonlinear} or top_k or min_features to keep the "
        "best-ranked features without a guarantee."
    )


def _no_gain(findings: Findings) -> str:
    if (findings.q_values <= DEFAULT_FDR).any():
        return f"Some features are related to y, but only weakly: {_NO_GAIN}"
    return f"Nothing predicts y: {_NO_GAIN}"


def _advice(findings: Findings, mask: Tensor) -> str:
    """Say what the selection costs a model, and what to do."""
    if (held_out := findings.held_out) is None:
        return 'To train a model, use top_k="auto", which keeps what predicts held-out rows.'
    (best, top), own = held_out.best, held_out.of(mask, findings.ranking)
    whose = "this selection"
    if not own.measured:
        whose = "as many of the best-ranked features (this selection itself was not scored)"
    scores = f"{own.score:.3f} with {whose} and {top:.3f} with the best {counted(best, 'feature')}"
    if not held_out.predicts:
        return (
            f"{_no_gain(findings)} The {held_out.measure} is {scores}, so "
            f'top_k="auto" would keep only {held_out.size:,}.'
        )
    return (
        f"The held-out {held_out.measure} is {scores}. To train a model, use "
        f'top_k="auto", which keeps {held_out.size:,}.'
    )


def remedy_for(note: str) -> str:
    """Return what to add to a warning, which may be nothing."""
    if note.startswith("Screening left out") and "column" in note.partition(":")[0]:
        return _LEFT_OUT
    return " ".join(dict.fromkeys(remedy for words, remedy in _REMEDIES.items() if words in note))
