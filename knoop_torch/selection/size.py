"""How well the leading features predict held-out rows, and how many of them to keep."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

MEASURES = ("R2", "pseudo-R2")
# A size is as good as the best within one standard error, but at most within this share of its
# loss.
_TOLERANCE = 0.03
# A score is clearly worse at `_CLEAR_ERRORS` standard errors. A mask must also lose `_CLEAR_SHARE`
# of the best loss to be warned of.
_CLEAR_ERRORS, _CLEAR_SHARE = 2.0, 0.05


class Standing(NamedTuple):
    """A mask's held-out `score`, and the standard `error` of its gap to the best.

    Unless it was `measured`, the score is that of as many leading features, which are other ones.
    """

    score: float
    error: float
    measured: bool = True
    interpolated: bool = False


@dataclass(frozen=True)
class Scored:
    """The `score` of one set of `features`, with the standard error of its gap to the best."""

    features: tuple[int, ...]
    score: float
    standard_error: float


@dataclass(frozen=True)
class HeldOut:
    """The score at each number of leading features, from none to all.

    A score is the share of the loss without any feature that they remove: the squared error for
    R2, and the log loss for pseudo-R2. `standard_errors` are of its difference from the best.
    `signals` is the number of features that clearly add something in a fit to all rows. If
    the signal is `dense`, the scores from that size on are those of ridge regressions.
    `selection` has the score of the mask that was asked for, if its rule was an FDR.
    """

    measure: str
    sizes: tuple[int, ...]
    scores: tuple[float, ...]
    standard_errors: tuple[float, ...]
    signals: int
    dense: bool = False
    selection: Scored | None = None

    @property
    def best(self) -> tuple[int, float]:
        """The size with the best score, and that score."""
        return max(zip(self.sizes[1:], self.scores[1:], strict=True), key=lambda pair: pair[1])

    @property
    def predicts(self) -> bool:
        """Whether some size clearly does better than no feature.

        On noise, two rows that agree by chance each predict the other, which doubles the variance.
        """
        error = self.standard_errors[0] * (1 if self.signals else 2**0.5)
        return self.best[1] > _CLEAR_ERRORS * error

    @property
    def size(self) -> int:
        """The smallest size that is as good as the best, and drops no signal if that can be.

        A dense signal gets the best size itself, as each of its features adds too little to show.
        """
        if self.dense:
            return self.best[0]
        if (top := self.best[1]) <= _CLEAR_ERRORS * self.standard_errors[0]:
            return max(1, self.signals)
        good = [
            size
            for size, score, error in zip(
                self.sizes, self.scores, self.standard_errors, strict=True
            )
            if size and top - score <= min(error, _TOLERANCE * (1 - top))
        ]
        return next((size for size in good if size >= self.signals), good[-1])

    def score(self, size: int) -> float:
        """Return the score at any size, along a straight line between those that were measured."""
        return self._between(self.scores, size)

    def of(self, mask: Tensor, ranking: Tensor) -> Standing:
        """Return what is known of a mask's score."""
        features = tuple(mask.nonzero()[:, 0].tolist())
        if self.selection and self.selection.features == features:
            return Standing(self.selection.score, self.selection.standard_error)
        size = len(features)
        error, leads = self._between(self.standard_errors, size), bool(mask[ranking[:size]].all())
        return Standing(self.score(size), error, leads, size not in self.sizes)

    def loses(self, standing: Standing, size: int) -> bool:
        """Tell whether a mask of this size clearly predicts worse than `top_k="auto"` would."""
        top = self.best[1]
        margin = max(_CLEAR_ERRORS * standing.error, _CLEAR_SHARE * (1 - top))
        # A mask that is as large can only do worse by holding other features.
        differs = size < min(self.best[0], self.size) or self.score(size) > standing.score
        return self.predicts and differs and top - standing.score > margin

    def _between(self, values: tuple[float, ...], size: int) -> float:
        at = min(max(1, bisect_left(self.sizes, size)), len(self.sizes) - 1)
        share = min(1, (size - self.sizes[at - 1]) / (self.sizes[at] - self.sizes[at - 1]))
        return values[at - 1] + share * (values[at] - values[at - 1])
