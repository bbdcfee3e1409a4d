"""The method that a screening follows, and what that asks of the data."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from knoop_torch.data.facts import RowFacts
from knoop_torch.data.intake import Declared
from knoop_torch.data.table import Table
from knoop_torch.knockoffs.copies import copies_of, require_room
from knoop_torch.knockoffs.recursion import Sampler
from knoop_torch.models.problem import require_room_for_model
from knoop_torch.runtime.memory import require_memory
from knoop_torch.statistics.auto import Auto
from knoop_torch.statistics.base import Statistic
from knoop_torch.statistics.custom import CustomStatistic
from knoop_torch.statistics.piloting import pilot_for
from knoop_torch.statistics.reweighted import Reweighted
from knoop_torch.streams.plan import Plan

# Bytes for each cell of the design: the copies that a user's function gets and works on, and those
# that the recursion through a user's sampler makes.
_FUNCTION_BYTES, _SAMPLER_BYTES = 12, 28
# Bytes for each value of a copy in a result, with the copies that are made on its way there.
_RESULT_BYTES = 80
# What a result says of the knockoffs where none had to be drawn.
CLOSED_FORM = "conditional, in closed form"
# What a result calls the statistic of `screen_model`.
PERMUTATION = "permutation"


@dataclass(frozen=True)
class Method:
    """The checked options that decide the findings. `groups` is "auto", None, or their numbers."""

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

    @property
    def built_in(self) -> Statistic | None:
        """The statistic, unless it is the user's own or a subclass that is called differently."""
        statistic = self.statistic
        if isinstance(statistic, Statistic) and type(statistic).__call__ is Statistic.__call__:
            return statistic
        return None

    @property
    def approximate(self) -> bool:
        """Whether the calibrated test has estimated knockoffs, and so no exactness to lose."""
        return self.test == "calibrated" and self.covariance is None and self.sampler is None

    @property
    def checks_fit(self) -> bool:
        """Whether the default's own test runs, for which no knockoffs are drawn."""
        return isinstance(self.statistic, Auto) and self.approximate

    @property
    def runs_own_code(self) -> bool:
        """Whether the default or the reweighted statistic runs, and no code of the user's."""
        plain = type(self.statistic) is Reweighted and self.sampler is None
        return self.checks_fit or plain

    @property
    def needs_rows(self) -> bool:
        """Whether the moments of the rows are of no use."""
        if self.checks_fit:
            return False
        return self.sampler is not None or self.built_in is None or self.built_in.needs_rows

    @property
    def adjusts(self) -> bool:
        """Whether the rows can be whitened and weighted, and the covariates taken out of them."""
        return self.covariance is None and not self.needs_rows

    @property
    def reads_order(self) -> bool:
        """Whether an ordered category is ordinal. Unasked, a user's code gets it as classes."""
        return self.task == "ordinal" or (self.built_in is not None and self.cv_model is None)

    def check_support(self, table: Table) -> None:
        """Raise if the method cannot take such rows, such features, or a target of this kind."""
        facts, kind = table.facts, table.target.kind
        if self.covariance is not None and (table.schema.codes or any(table.schema.shapes)):
            raise ValueError(
                "covariance describes one number for each feature, so it cannot be combined with "
                "category codes or with the slices along dim. Leave it out."
            )
        asked = {
            "sample_weight": facts.weights is not None,
            "clusters": facts.clusters is not None,
            "series=True": facts.times is not None,
            "task='survival'": kind == "survival",
        }
        if not self.adjusts and (name := next((n for n, given in asked.items() if given), None)):
            given = {"covariance": self.covariance, "sampler": self.sampler}
            obstacle = next((n for n, value in given.items() if value is not None), None)
            raise ValueError(
                f"{name} cannot be combined with {obstacle or 'this statistic'}. Use the statistic "
                "'auto', 'reweighted' or 'ridgeless', with neither covariance nor sampler."
            )
        if self.top_k == "cv" and facts.weights is not None:
            raise ValueError("top_k='cv' cannot weigh the rows. Use top_k='auto', which does.")

    @property
    def fixes_width(self) -> bool:
        """Whether the user's code or covariance expects just the columns that it was given."""
        return self.built_in is None or self.covariance is not None or self.sampler is not None

    def plan(self, declared: Declared) -> Plan:
        """Say which of the rows, or their moments, have to be kept."""
        return Plan(
            self.task, self.copies, self.seed,
            sample=self.needs_rows or self.checks_fit or isinstance(self.top_k, str),
            moments=not self.needs_rows,
            check_size=self.check_size,
            balanced=self.checks_fit and self.top_k != "cv",
            declared=declared,
            learns=isinstance(self.statistic, Auto) and self.sampler is None,
            pilot=partial(pilot_for, task=self.task) if self.checks_fit else None,
        )  # fmt: skip

    def check_size(self, rows: int, width: int, device: torch.device) -> None:
        """Refuse a model or a design that cannot fit, with what statistic and sampler add."""
        columns, statistic = float(self.copies * width), self.built_in
        if self.checks_fit:
            # No copy is drawn, but the result has a value for each.
            what = f"A result of {width:,} columns with layers={self.layers}"
            require_memory(_RESULT_BYTES * columns, device, what, "Use fewer layers.")
            require_room_for_model(rows, width, device)
            return
        extra = (
            statistic.extra_bytes(rows, columns) if statistic else _FUNCTION_BYTES * rows * columns
        )
        extra += 0 if self.sampler is None else _SAMPLER_BYTES * rows * columns
        require_room(rows, width, self.layers, device, extra)

    def record(self, route: str | None, facts: RowFacts) -> dict[str, Any]:
        """Describe the method and the rows in plain values, with the way that the default went."""
        source = "estimated" if self.covariance is None else "given"
        drawn = "sampler" if self.sampler else f"gaussian, {source} covariance"
        return {
            "statistic": self.built_in.name if self.built_in else "custom",
            "test": self.test,
            "layers": self.layers,
            "knockoffs": CLOSED_FORM if self.checks_fit else drawn,
            "seed": self.seed,
            **({"draws": self.draws} if self.draws > 1 else {}),
            **({"route": route} if route else {}),
            **({"weighted": True} if facts.weights is not None else {}),
            **({} if facts.clusters is None else {"clusters": len(facts.clusters.unique())}),
            **({"series": True} if facts.times is not None else {}),
        }
