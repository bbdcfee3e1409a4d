"""The result of a screening."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from knoop_torch import display
from knoop_torch.knockoffs.covariance import is_wide
from knoop_torch.record import Record
from knoop_torch.runtime.files import PathLike, replacing
from knoop_torch.runtime.messages import counted, warn
from knoop_torch.selection.rules import Rule
from knoop_torch.selection.size import like_size
from knoop_torch.storage import from_json, to_json

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """What `screen` found. It is immutable: its tensors and lists are copies.

    >>> import torch
    >>> from knoop_torch import screen
    >>> X = torch.randn(500, 30, generator=torch.Generator().manual_seed(0))
    >>> screen(X, 2 * X[:, 3] - X[:, 7]).select(top_k=1).indices
    tensor([3])
    """

    _record: Record
    _rule: Rule
    _mask: Tensor
    _filled: int

    @classmethod
    def _chosen(cls, record: Record, rule: Rule, quietly: bool = False) -> "Screening":
        chosen = rule.apply(record.findings, record.curve, record.held_out, len(record.keep))
        result = cls(record, rule, *chosen)
        for remark in () if quietly else result._remarks():
            warn(remark)
        return result

    @property
    def mask(self) -> Tensor:
        """Whether each feature is selected."""
        return self._mask.clone()

    @property
    def indices(self) -> Tensor:
        """The positions of the selected features, in rising order."""
        return self._mask.nonzero()[:, 0]

    @property
    def ranking(self) -> Tensor:
        """All positions, best first: the signals for what each adds, then the rest."""
        return self._record.findings.ranking.clone()

    @property
    def scores(self) -> Tensor:
        """Each feature's score, which falls along the ranking."""
        return self._record.findings.scores.clone()

    @property
    def p_values(self) -> Tensor:
        """Each feature's approximate p-value."""
        return self._record.findings.p_values.clone()

    @property
    def q_values(self) -> Tensor:
        """The smallest `fdr` that selects each feature, or 1 if none does. In `keep` it is 0."""
        return self._record.findings.q_values.clone()

    @property
    def groups(self) -> Tensor:
        """Each feature's group number. A group is tested as one."""
        return self._record.findings.groups.clone()

    @property
    def feature_names(self) -> list[str]:
        """The column names, or x0, x1, ... for input without any."""
        return list(self._record.names)

    @property
    def selected_names(self) -> list[str]:
        """The names of the selected features, in the order of `indices`."""
        return [self._record.names[at] for at in self.indices.tolist()]

    @property
    def task(self) -> str:
        """What y was taken for: "regression", "classification", "ordinal" or "survival"."""
        return self._record.task

    @property
    def left_out(self) -> dict[int, str]:
        """The positions of the features that could not be tested, each with the reason."""
        return dict(self._record.left_out)

    @property
    def notes(self) -> list[str]:
        """What was filled, dropped, sampled or added, and any doubt about the selection."""
        return [*self._record.notes, *self._remarks()]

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
        return self._chosen(self._record, Rule.checked(fdr, top_k, p_value, min_features))

    def to_frame(self) -> "pd.DataFrame":
        """Return one row per feature, best first, indexed by position in the input."""
        import pandas as pd

        order = self.ranking.tolist()
        return pd.DataFrame(display.columns(self._record, self._mask, order), index=order)

    def plot(self, kind: str = "features", *, top: int = 20, ax: "Axes | None" = None) -> "Axes":
        """Draw the `top` "features" against their knockoffs, size against "fdr", or "cv".

        That is the held-out score against the size, or after `top_k="cv"` its error.
        """
        from knoop_torch.plots import draw

        return draw(self._record, self._rule, self._mask, kind, top, ax)

    def save(self, path: PathLike) -> None:
        """Write the result as JSON. An earlier file is replaced whole or not at all."""
        with replacing(path) as scratch:
            scratch.write_text(self._to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "Screening":
        """Read what `save` wrote, onto the CPU."""
        return cls._from_json(Path(path).expanduser().read_bytes(), str(path))

    def __repr__(self) -> str:
        return display.as_text(self._headline(), self._record, self._mask, self.notes)

    def _repr_html_(self) -> str:
        return display.as_html(self._headline(), self._record, self._mask, self.notes)

    def _to_json(self) -> str:
        return to_json(self._record, self._rule, self._mask)

    @classmethod
    def _from_json(cls, text: str | bytes, source: str) -> "Screening":
        return cls._chosen(*from_json(text, source), quietly=True)

    def _headline(self) -> str:
        record, options = self._record, self._record.options
        route = f" ({options['route']})" if "route" in options else ""
        draws = f", {options['draws']} draws" if "draws" in options else ""
        kept = f", with {len(record.keep):,} always kept" if record.keep else ""
        rows = f"{record.n_rows:,} {'weighted rows' if options.get('weighted') else 'rows'}"
        rows += f" in {counted(options['clusters'], 'cluster')}" if "clusters" in options else ""
        rows += " over time" if options.get("series") else ""
        return (
            f"Screening: {int(self._mask.sum()):,} of {counted(len(record.names), 'feature')} "
            f"selected at {self._rule}{kept}\n{record.task}, {rows}, "
            f"{options['statistic']} statistic{route}, {options['test']} test{draws}\n"
            f"{self._scores()}"
        )

    def _scores(self) -> str:
        if (held_out := self._record.held_out) is None:
            return 'held-out score not measured: top_k="auto" does that'
        (best, top), size = held_out.best, like_size(self._mask, self._record.findings.ranking)
        measured = size in held_out.sizes and size == self._mask.sum()
        about = "" if measured else "about "
        return (
            f"held-out {held_out.measure} {about}{held_out.score(size):.3f}, "
            f"and at best {top:.3f} with {counted(best, 'feature')}"
        )

    def _remarks(self) -> list[str]:
        record, rule = self._record, self._rule
        method = [record.options.get(name) for name in ("statistic", "test", "knockoffs")]
        remarks = rule.remarks(
            record.findings, record.options, record.held_out, self._mask, self._filled,
            len(record.keep),
        )  # fmt: skip
        fragile = method == ["ridgeless", "calibrated", "gaussian, estimated covariance"]
        if fragile and rule.fdr is not None and is_wide(record.n_rows, len(record.names)):
            remarks.append(
                "With so many more columns than rows, the ridgeless statistic can far exceed its "
                "FDR if the columns are correlated. Use the default statistic, or pass covariance."
            )
        return remarks
