"""The result of a screening."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from knoop_torch.result import tables, text
from knoop_torch.result.file import from_json, to_json
from knoop_torch.result.old_pickles import migrated
from knoop_torch.result.remarks import remarks
from knoop_torch.runtime.devices import delivered, host_range, restored
from knoop_torch.runtime.files import PathLike, replacing
from knoop_torch.runtime.messages import check_version, warn
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.rules import Rule

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# From 2 on, a pickle holds its tensors on the CPU, and names their device in text.
PICKLE_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """What `screen` found. It is immutable: its tensors and lists are copies.

    >>> import torch
    >>> from knoop_torch import screen
    >>> X = torch.randn(500, 30, generator=torch.Generator().manual_seed(0))
    >>> screen(X, 2 * X[:, 3] - X[:, 7]).select(top_k=1).indices
    tensor([3])
    """

    _findings: Findings
    _rule: Rule
    # Where the user gets the tensors, by default where the findings are.
    _device: torch.device | None = None
    _mask: Tensor = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_mask", self._rule.apply(self._findings)[0])

    @property
    def mask(self) -> Tensor:
        """Whether each feature is selected."""
        return self._copy(self._mask)

    @property
    def indices(self) -> Tensor:
        """The positions of the selected features, in rising order."""
        return self._copy(self._mask.nonzero()[:, 0])

    @property
    def ranking(self) -> Tensor:
        """All positions, best first: the signals for what each adds, then the rest."""
        return self._copy(self._findings.ranking)

    @property
    def scores(self) -> Tensor:
        """Each feature's score, which falls along the ranking."""
        return self._copy(self._findings.scores)

    @property
    def p_values(self) -> Tensor:
        """Each feature's approximate p-value."""
        return self._copy(self._findings.p_values)

    @property
    def q_values(self) -> Tensor:
        """The smallest `fdr` that selects each feature, or 1 if none does. In `keep` it is 0."""
        return self._copy(self._findings.q_values)

    @property
    def groups(self) -> Tensor:
        """Each feature's group number. A group is tested as one."""
        return self._copy(self._findings.groups)

    @property
    def feature_names(self) -> list[str]:
        """The column names, or x0, x1, ... for input without any."""
        return list(self._findings.names)

    @property
    def selected_names(self) -> list[str]:
        """The names of the selected features, in the order of `indices`."""
        return [self._findings.names[at] for at in self.indices.tolist()]

    @property
    def task(self) -> str:
        """What y was taken for: "regression", "classification", "ordinal" or "survival"."""
        return self._findings.task

    @property
    def left_out(self) -> dict[int, str]:
        """The positions of the features that could not be tested, each with the reason."""
        return dict(self._findings.left_out)

    @property
    def notes(self) -> list[str]:
        """What was filled, dropped, sampled or added, and any doubt about the selection."""
        return [*self._findings.notes, *remarks(self._findings, self._rule)]

    def select(
        self,
        *,
        fdr: float | None = None,
        top_k: int | str | None = None,
        p_value: float | None = None,
        min_features: int = 0,
    ) -> "Screening":
        """Return a new result under another rule, with no refit.

        The guarantee is for a level chosen before seeing the q-values.
        """
        rule = Rule.checked(fdr, top_k, p_value, min_features)
        return selected(self._findings, rule, self._device)

    def to_frame(self) -> "pd.DataFrame":
        """Return one row per feature, best first, indexed by position in the input."""
        import pandas as pd

        order = self.ranking.tolist()
        return pd.DataFrame(text.columns(self._findings, self._mask, order), index=order)

    def effects(self) -> "pd.DataFrame":
        """Return which way each selected feature moves y, and how much, best first.

        `direction` is "rises", "falls" or "mixed". `size` is how far the expected y differs between
        the feature's values `lowest_at` and `highest_at`, with the other features as they are. It
        is in y's units: a probability for the `class`, or for survival the log hazard. `low` and
        `high` bound its 95% interval, which ignores that the same rows selected the feature.
        """
        return tables.effects_frame(self._findings, self._mask)

    def interactions(self) -> "pd.DataFrame":
        """Return the sets of selected `features` that act together, the largest `size` first.

        That is how far y ranges beyond the sum of their own effects. No FDR covers this list.
        """
        return tables.interactions_frame(self._findings, self._mask)

    def report(self, path: PathLike) -> None:
        """Write one HTML file that explains the result, and that needs no network."""
        write_report(self, path)

    def plot(self, kind: str = "features", *, top: int = 20, ax: "Axes | None" = None) -> "Axes":
        """Draw the `top` "features" against their knockoffs, their "effects", "fdr" or "cv".

        "effects" has a panel for each, within the space of `ax`, and returns the first. "fdr" is
        the size against the level. "cv" is the held-out score against the size, or after
        `top_k="cv"` its error.
        """
        from knoop_torch.result.plots import draw

        return draw(self._findings, self._rule, self._mask, kind, top, ax)

    def save(self, path: PathLike) -> None:
        """Write the result as JSON. An earlier file is replaced whole or not at all."""
        with replacing(path) as scratch:
            scratch.write_text(dumps(self), encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "Screening":
        """Read what `save` wrote, onto the CPU."""
        return cls(*from_json(Path(path).expanduser().read_bytes(), str(path)))

    def _copy(self, tensor: Tensor) -> Tensor:
        return delivered(tensor, self._device or tensor.device, copy=True)

    def __repr__(self) -> str:
        return text.as_text(self._findings, self._rule, self._mask, self.notes)

    def _repr_html_(self) -> str:
        return text.as_html(self._findings, self._rule, self._mask, self.notes)

    def __reduce__(self) -> tuple[Any, ...]:
        device = self._device or self._mask.device
        where = () if device.type == "cpu" else (str(device), PICKLE_VERSION)
        return unpickle, (dumps(self), *where)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Screening(*migrated(state))))

    def __deepcopy__(self, _: Any) -> "Screening":
        return self


def selected(findings: Findings, rule: Rule, device: torch.device | None) -> Screening:
    """Return the result under a rule, and warn of what a user must know about it."""
    result = Screening(findings, rule, device)
    for remark in remarks(findings, rule):
        warn(remark)
    return result


def rule_of(result: Screening) -> Rule:
    """Return the rule that made the selection."""
    return result._rule


def axis_of(result: Screening) -> int:
    """Return the axis along which the features were screened."""
    return int(result._findings.options.get("dim", -1))


def dumps(result: Screening) -> str:
    """Return the text of a result's file."""
    return to_json(result._findings, result._rule)


def loads(file: str | bytes, source: str) -> Screening:
    """Read the text of a result's file. Errors name its `source`."""
    return Screening(*from_json(file, source))


def unpickle(file: str, where: Tensor | str | None = None, version: int = 1) -> Screening:
    """Read a pickled result. `where` names its device, or in version 1 is a tensor on it."""
    check_version("The pickled screening", version, PICKLE_VERSION)
    where = restored(host_range(0), where) if isinstance(where, str) else where
    findings, rule = from_json(file, "The pickled screening")
    return Screening(findings, rule, None if where is None else where.device)


def write_report(
    result: Screening, path: PathLike, command: str | None = None, notes: Sequence[str] = ()
) -> None:
    """Write the report, with the shell `command` that made the result and its further `notes`."""
    from knoop_torch.result.report import page

    html = page(result._findings, result._rule, result._mask, [*notes, *result.notes], command)
    with replacing(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="backslashreplace")


def in_full(result: Screening, longest_name: int) -> str:
    """Return the result's table with every selected feature, and without the notes."""
    mask = result._mask
    return text.as_text(result._findings, result._rule, mask, [], len(mask), longest_name)
