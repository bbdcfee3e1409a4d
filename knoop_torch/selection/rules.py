"""The rule that turns findings into a mask."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from knoop_torch.runtime.messages import check_integer, check_share, counted
from knoop_torch.selection.confirmation import LEAST_CLEAR_LEVEL
from knoop_torch.selection.cross_validation import Curve
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.size import HeldOut, like_size

DEFAULT_FDR = 0.1
_NO_GAIN = "on held-out rows, no number of features clearly beats none."


@dataclass(frozen=True)
class Rule:
    """Exactly one of `fdr`, `top_k` and `p_value`, and the least number of features to keep."""

    fdr: float | None = None
    top_k: int | str | None = None
    p_value: float | None = None
    min_features: int = 0

    @classmethod
    def checked(cls, fdr: Any, top_k: Any, p_value: Any, min_features: Any) -> "Rule":
        """Build a rule from a user's arguments."""
        given = {"fdr": fdr, "top_k": top_k, "p_value": p_value}
        if len(names := [name for name, value in given.items() if value is not None]) > 1:
            raise ValueError(f"{' and '.join(names)} each decide the selection: pass only one.")
        least = check_integer("min_features", min_features, 0)
        if isinstance(top_k, str):
            if top_k not in ("auto", "cv"):
                raise ValueError(
                    f"top_k must be a number of features, 'auto' or 'cv', not {top_k!r}."
                )
            return cls(top_k=top_k, min_features=least)
        if top_k is not None:
            return cls(top_k=check_integer("top_k", top_k, 1), min_features=least)
        if p_value is not None:
            return cls(p_value=check_share("p_value", p_value), min_features=least)
        return cls(check_share("fdr", DEFAULT_FDR if fdr is None else fdr), min_features=least)

    def __str__(self) -> str:
        name = "fdr" if self.fdr is not None else "top_k" if self.top_k is not None else "p_value"
        return f"{name}={getattr(self, name)!r}"

    def check_width(self, n_features: int) -> None:
        """Raise if more features are asked for than exist."""
        if isinstance(self.top_k, int) and self.top_k > n_features:
            raise ValueError(
                f"top_k={self.top_k}, but X has only {counted(n_features, 'feature')}. Lower it."
            )

    def apply(
        self, findings: Findings, curve: Curve | None, held_out: HeldOut | None, kept: int = 0
    ) -> tuple[Tensor, int]:
        """Return the mask, and how many of its features are there only for `min_features`.

        So many features are `kept` under any rule. They lead the ranking, with levels of zero.
        """
        ranking = findings.ranking
        self.check_width(len(ranking))
        if self.fdr is not None:
            mask = findings.q_values <= self.fdr
        elif self.p_value is not None:
            mask = findings.p_values <= self.p_value
        else:
            mask = (ranking.argsort() < max(kept, self._size(curve, held_out))) & findings.tested
        if not self.min_features:
            return mask, 0
        spare = (findings.tested & ~mask)[ranking]
        added = spare & (spare.cumsum(0) <= self.min_features - mask.sum())
        return mask | torch.empty_like(added).scatter_(0, ranking, added), int(added.sum())

    def remarks(
        self,
        findings: Findings,
        options: Mapping[str, Any],
        held_out: HeldOut | None,
        mask: Tensor,
        filled: int,
        covariates: int,
    ) -> list[str]:
        """Return what a user must know about a selection under this rule."""
        kept, size = int(mask.sum()), like_size(mask, findings.ranking)
        remarks = []
        if kept == covariates and self.top_k is None:
            advice = _advice(findings, held_out, kept)
            remarks.append(f"{self._explain_empty(findings, options, covariates)} {advice}")
        if held_out and kept > covariates and self.top_k is None and held_out.loses(size):
            advice = _advice(findings, held_out, size)
            remarks.append(f"The selection at {self} loses signal. {advice}")
        if held_out and self.top_k == "auto" and not held_out.predicts:
            remarks.append(
                f"{_no_gain(findings)} {self} keeps {counted(kept, 'feature')} from the top of the "
                "ranking. Check that y is the right column, and that its rows match those of X."
            )
        if options["test"] == "paper" and self.fdr is not None:
            remarks.append(
                "test='paper' does not hold its FDR: far more than the chosen share of what it "
                "selects can be false. Use test='calibrated' for that, or top_k to rank."
            )
        if filled:
            remarks.append(
                f"min_features={self.min_features} filled the selection up with "
                f"{counted(filled, 'feature')} from the ranking. No guarantee covers them."
            )
        if isinstance(self.top_k, int) and kept < self.top_k:
            remarks.append(f"{self} was asked for, but only {kept:,} could be tested and kept.")
        if isinstance(self.top_k, int) and covariates >= self.top_k:
            remarks.append(
                f"{self} counts the {counted(covariates, 'feature')} in keep, which leaves no "
                "room for any other. Raise it."
            )
        return remarks

    def _size(self, curve: Curve | None, held_out: HeldOut | None) -> int:
        if isinstance(self.top_k, int):
            return self.top_k
        if (measured := curve if self.top_k == "cv" else held_out) is None:
            raise ValueError(f"{self} needs the data: call screen(X, y, {self}).")
        return measured.size

    def _explain_empty(self, findings: Findings, options: Mapping[str, Any], kept: int) -> str:
        message = f"No feature was selected at {self}{', beside those in keep' if kept else ''}."
        levels = findings.p_values if self.fdr is None else findings.q_values
        if (least := float(levels[findings.ranking[kept:]].min())) < 0.5:
            message += f" The smallest level that selects any is {math.ceil(least * 1e3) / 1e3}."
        else:
            message += " No feature stands out from its knockoffs."
        knockoffs = len(findings.statistics) - 1
        method = options["statistic"], options.get("knockoffs")
        finds_lone = method == ("auto", "gaussian, estimated covariance")
        if self.fdr and options["test"] == "calibrated" and knockoffs * self.fdr < 1:
            message += (
                f" Against {counted(knockoffs, 'knockoff')} each, this level needs at least "
                f"{math.ceil(round(1 / (knockoffs * self.fdr), 9))} discoveries at once"
            )
            message += (
                ", unless one is clear" if finds_lone and self.fdr >= LEAST_CLEAR_LEVEL else ""
            )
            layers = math.ceil(math.log2(1 + 1 / self.fdr))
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


def _advice(findings: Findings, held_out: HeldOut | None, size: int) -> str:
    """Say what a selection like the `size` leading features costs a model, and what to do."""
    if held_out is None:
        return 'To train a model, use top_k="auto", which keeps what predicts held-out rows.'
    (best, top), own = held_out.best, held_out.score(size)
    scores = f"{own:.3f} with this selection and {top:.3f} with the best {counted(best, 'feature')}"
    if not held_out.predicts:
        return (
            f"{_no_gain(findings)} The {held_out.measure} is {scores}, so "
            f'top_k="auto" would keep only {held_out.size:,}.'
        )
    return (
        f"The held-out {held_out.measure} is {scores}. To train a model, use "
        f'top_k="auto", which keeps {held_out.size:,}.'
    )
