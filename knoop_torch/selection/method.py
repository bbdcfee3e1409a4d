"""The options that decide a screening's findings, and the steps that each way of testing supplies.

There are two ways: `default.ClosedForm`, and `drawn.DrawnKnockoffs`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.intake import Declared
from knoop_torch.data.preprocessing import as_declared
from knoop_torch.data.table import Table
from knoop_torch.knockoffs.copies import copies_of
from knoop_torch.knockoffs.recursion import Sampler
from knoop_torch.models.gaps import with_telling_gaps
from knoop_torch.runtime.precision import without_bookkeeping
from knoop_torch.selection.findings import Findings, with_covariates
from knoop_torch.statistics.base import Statistic
from knoop_torch.statistics.custom import CustomStatistic
from knoop_torch.streams.plan import Plan

# What a result says of the knockoffs where none had to be drawn.
CLOSED_FORM = "conditional, in closed form"
# What a result calls the statistic of `screen_model`.
PERMUTATION = "permutation"
# Why a feature is left out that is a linear function of the covariates.
EXPLAINED = "follows from those in keep"


@dataclass(frozen=True)
class Method(ABC):
    """The checked options. `groups` is "auto", None, or their numbers."""

    statistic: Statistic | CustomStatistic
    test: str
    layers: int
    task: str
    groups: str | list[int] | None
    covariance: Any
    sampler: Sampler | None
    top_k: int | str | None
    cv_model: Any
    seed: int
    draws: int
    keep: tuple[int | str, ...]

    @property
    def copies(self) -> int:
        """The number of copies of each feature, the original included."""
        return copies_of(self.layers)

    @abstractmethod
    def plan(self, declared: Declared) -> Plan:
        """Say whether the rows, a sample of them or their moments have to be kept."""

    @abstractmethod
    def check_size(self, rows: int, width: int, device: torch.device) -> None:
        """Refuse a table that would not fit in memory."""

    @abstractmethod
    def find(self, data: Dataset) -> Findings:
        """Test and rank the features."""

    @abstractmethod
    def names(self) -> tuple[str, str]:
        """Return what a result calls the statistic and the knockoffs."""

    def runs_user_model(self) -> bool:
        """Tell whether y goes to the user's code, which gets ordered levels as classes unasked."""
        return self.cv_model is not None

    def accepted(self, table: Table) -> Table:
        """Apply what was declared of the table, or raise if this method cannot take that."""
        table = as_declared(table, self.keep, self.task == "ordinal" or not self.runs_user_model())
        if self.top_k == "cv" and table.facts.weights is not None:
            raise ValueError("top_k='cv' cannot weigh the rows. Use top_k='auto', which does.")
        return table

    def with_gaps(self, table: Table, device: torch.device) -> Table:
        """Add an indicator of missing cells to each feature for which that predicts y."""
        return with_telling_gaps(table, self.task, self.seed, device)

    def infer(self, data: Dataset) -> Findings:
        """Return the findings, with the covariates and the features' names."""
        if data.schema.keep and len(data.covariates) == len(data.kept):
            raise ValueError("No column is left to test beside those in keep. Keep fewer.")
        return completed(self.find(data), data)

    def record(self, route: str | None, facts: RowFacts) -> dict[str, Any]:
        """Describe the method and the rows in plain values, with the default model's `route`."""
        statistic, knockoffs = self.names()
        return {
            "statistic": statistic,
            "test": self.test,
            "layers": self.layers,
            "knockoffs": knockoffs,
            "seed": self.seed,
            **({"draws": self.draws} if self.draws > 1 else {}),
            **({"route": route} if route else {}),
            **({"weighted": True} if facts.weights is not None else {}),
            **({} if facts.clusters is None else {"clusters": len(facts.clusters.unique())}),
            **({"series": True} if facts.times is not None else {}),
        }


def in_inference_mode(work: Callable[[], Findings], device: torch.device) -> Findings:
    """Run work that calls no code of the user's, and copy its tensors out of inference mode."""
    with without_bookkeeping(device):
        found = work()
    return found.to(found.scores.device, copy=True)


def completed(found: Findings, data: Dataset) -> Findings:
    """Add the covariates, and what is known of the features and the rows."""
    found = with_covariates(found, data.schema.keep) if data.schema.keep else found
    reasons, untested = data.left_out() | dict(found.left_out), (~found.tested).nonzero()[:, 0]
    return replace(
        found,
        names=data.schema.names,
        left_out={at: reasons.get(at, "constant in the sample") for at in untested.tolist()},
        task=data.task,
        n_rows=len(data.rows.values) if data.rows and not data.reduced else data.n_rows,
    )
