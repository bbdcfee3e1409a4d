"""The options of a screening, checked before any data is read."""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from knoop_torch.data.facts import RowFacts
from knoop_torch.data.intake import read_keep
from knoop_torch.data.tasks import TASKS
from knoop_torch.knockoffs.copies import check_source, require_room
from knoop_torch.knockoffs.groups import numbered
from knoop_torch.knockoffs.recursion import Sampler
from knoop_torch.runtime.messages import check_choice, check_integer
from knoop_torch.selection.models import check_model
from knoop_torch.statistics import STATISTICS
from knoop_torch.statistics.auto import Auto
from knoop_torch.statistics.base import Statistic
from knoop_torch.statistics.custom import CustomStatistic
from knoop_torch.statistics.reweighted import Reweighted


@dataclass(frozen=True)
class Options:
    """What decides the findings. `groups` is "auto", None, or a number for each feature.

    `tune` asks for the cross-validation curve.
    """

    statistic: Statistic | CustomStatistic
    test: str
    layers: int
    task: str
    groups: str | list[int] | None
    covariance: Any
    sampler: Sampler | None
    tune: bool
    cv_model: Any
    seed: int
    draws: int
    keep: tuple[int | str, ...]

    @classmethod
    def checked(
        cls, statistic: Any, test: Any, layers: Any, task: Any,
        groups: Any, covariance: Any, sampler: Any, tune: bool, cv_model: Any,
        seed: Any, draws: Any, keep: Any,
    ) -> "Options":  # fmt: skip
        """Build options from a user's arguments."""
        if isinstance(statistic, str):
            check_choice("statistic", statistic, list(STATISTICS))
            statistic = pkgutil.resolve_name(STATISTICS[statistic])()
        if isinstance(statistic, type) or not callable(statistic):
            raise TypeError(
                "statistic must be a name, an object such as Ridgeless(), or a function of the "
                f"design and the target, but it is {statistic!r}."
            )
        check_choice("test", test, ("calibrated", "paper"))
        check_choice("task", task, ("auto", *TASKS))
        check_source(covariance, sampler)
        check_model(cv_model, tune)
        layers, seed = check_integer("layers", layers, 1), check_integer("seed", seed)
        if test == "paper" and layers < 2:
            raise ValueError("test='paper' takes a spread over the knockoffs: use layers >= 2.")
        draws = check_integer("draws", draws, 1)
        if test == "paper" and draws > 1:
            raise ValueError("test='paper' is for one draw: use test='calibrated', or draws=1.")
        if test == "paper" and isinstance(statistic, Auto):
            # That test is one of coefficients, which only the linear fit has.
            statistic = Reweighted()
        groups = _read_groups(groups)
        return cls(
            statistic, test, layers, task, groups, covariance, sampler, tune, cv_model, seed, draws,
            read_keep(keep),
        )  # fmt: skip

    @property
    def copies(self) -> int:
        """The number of copies of each feature, the original included."""
        return 1 << min(self.layers, 200)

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
        """Whether the originals decide between the linear fit and the learner."""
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

    def check_support(self, facts: RowFacts, kind: str | None) -> None:
        """Raise if these options cannot take such rows, or a target of this kind."""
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
        if self.tune and facts.weights is not None:
            raise ValueError("top_k='cv' cannot weigh the rows. Use top_k='auto', which does.")

    @property
    def balanced(self) -> bool:
        """Whether a sample of the rows may favour rare classes."""
        return self.checks_fit and not self.tune

    def check_size(self, rows: int, width: int, device: torch.device) -> None:
        """Refuse a design that cannot fit, with what the statistic and the sampler add to it."""
        columns = float(self.copies * width)
        statistic = Reweighted() if self.checks_fit else self.built_in
        extra = statistic.extra_bytes(rows, columns) if statistic else 12 * rows * columns
        extra += 0 if self.sampler is None else 28 * rows * columns
        require_room(rows, width, self.layers, device, extra)

    def record(self, route: str | None, facts: RowFacts) -> dict[str, Any]:
        """Describe the options and the rows in plain values, with the way that the default went."""
        source = "estimated" if self.covariance is None else "given"
        return {
            "statistic": self.built_in.name if self.built_in else "custom",
            "test": self.test,
            "layers": self.layers,
            "knockoffs": "sampler" if self.sampler else f"gaussian, {source} covariance",
            "seed": self.seed,
            **({"draws": self.draws} if self.draws > 1 else {}),
            **({"route": route} if route else {}),
            **({"weighted": True} if facts.weights is not None else {}),
            **({} if facts.clusters is None else {"clusters": len(facts.clusters.unique())}),
            **({"series": True} if facts.times is not None else {}),
        }


def read_device(device: Any) -> torch.device | None:
    """Return a device that can hold tensors here, or None for the input's own."""
    try:
        return None if device is None else torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} cannot be used: {cause}. Try 'cpu'.") from error


def _read_groups(groups: Any) -> str | list[int] | None:
    if groups is None or (isinstance(groups, str) and groups == "auto"):
        return groups
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    wanted = "groups must be 'auto', None, or one label for each column of X"
    if isinstance(labels, str):
        raise ValueError(f"{wanted}, but it is {groups!r}.")
    if not isinstance(labels, Sequence) or any(isinstance(x, list | set | Mapping) for x in labels):
        raise TypeError(f"{wanted}, such as [0, 0, 1] or ['a', 'a', 'b'].")
    labels = [label.item() if hasattr(label, "item") else label for label in labels]
    if any(label is None or str(label) in ("nan", "<NA>") for label in labels):
        raise ValueError(f"{wanted}, but a label is missing. Give a lone column its own label.")
    return numbered(labels)
