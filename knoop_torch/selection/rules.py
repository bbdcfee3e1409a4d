"""The rule that turns findings into a mask. The command line reads it before torch is loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from knoop_torch.runtime.messages import check_integer, check_share, counted
from knoop_torch.selection import DEFAULT_FDR

if TYPE_CHECKING:
    from torch import Tensor

    from knoop_torch.selection.findings import Findings


def _level(name: str, value: Any) -> float | None:
    return None if value is None else check_share(name, value)


def _top_k(name: str, value: Any) -> int | str | None:
    if not isinstance(value, str):
        return None if value is None else check_integer(name, value, 1)
    if value not in ("auto", "cv"):
        raise ValueError(f"{name} must be a number of features, 'auto' or 'cv', not {value!r}.")
    return value


CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "fdr": _level,
    "top_k": _top_k,
    "p_value": _level,
    "min_features": lambda name, value: check_integer(name, value, 0),
}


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
        given |= {"min_features": min_features} | ({} if names else {"fdr": DEFAULT_FDR})
        return cls(**{name: CHECKS[name](name, value) for name, value in given.items()})

    def __str__(self) -> str:
        name = "fdr" if self.fdr is not None else "top_k" if self.top_k is not None else "p_value"
        return f"{name}={getattr(self, name)!r}"

    def check_width(self, n_features: int) -> None:
        """Raise if more features are asked for than exist."""
        if isinstance(self.top_k, int) and self.top_k > n_features:
            raise ValueError(
                f"top_k={self.top_k}, but X has only {counted(n_features, 'feature')}. Lower it."
            )

    def apply(self, findings: "Findings") -> tuple["Tensor", int]:
        """Return the mask, and how many of its features are there only for `min_features`.

        Those in `keep` are in it under any rule: they lead the ranking, with levels of zero.
        """
        ranking = findings.ranking
        self.check_width(len(ranking))
        if self.fdr is not None:
            mask = findings.q_values <= self.fdr
        elif self.p_value is not None:
            mask = findings.p_values <= self.p_value
        else:
            size = max(len(findings.keep), self._size(findings))
            mask = (ranking.argsort() < size) & findings.tested
        if not self.min_features:
            return mask, 0
        spare = (findings.tested & ~mask)[ranking]
        added = spare & (spare.cumsum(0) <= self.min_features - mask.sum())
        return mask | added.scatter(0, ranking, added), int(added.sum())

    def _size(self, findings: "Findings") -> int:
        if isinstance(self.top_k, int):
            return self.top_k
        if (measured := findings.curve if self.top_k == "cv" else findings.held_out) is None:
            raise ValueError(f"{self} needs the data: call screen(X, y, {self}).")
        return measured.size
