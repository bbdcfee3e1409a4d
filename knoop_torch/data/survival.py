"""Censored times: reading them as (event, time), and the baseline hazard that goes with a fit."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from knoop_torch.runtime.algebra import running_sums

_EVENT_NAME = re.compile(
    r"event|status|dead|death|died|deceased|observed|fail|relapse|churn|censor|arrest|^e$", re.I
)
_TIME_NAME = re.compile(
    r"time|duration|days|weeks?$|months|years|tenure|follow|surv|^t$", re.IGNORECASE
)
_CENSORED_NAME = re.compile(r"^(is_?)?censored$", re.IGNORECASE)


def as_event_and_time(values: Tensor, names: Sequence[str] = ()) -> Tensor:
    """Return two columns in the order (event, time). The event is the one of zeros and ones."""
    if values.shape[1] != 2:
        raise ValueError(
            f"task='survival' needs two columns, the event and the time, but y has "
            f"{values.shape[1]}. Pass both, as columns or as (event, time) records."
        )
    if (event := event_column(values, names)) is None:
        raise ValueError(
            "Neither column of y can be the event, which is 1 or True where it happened, and 0 or "
            "False where the time is censored. Recode it, or choose another task."
        )
    if names and _CENSORED_NAME.match(names[event]):
        raise ValueError(
            f"The column {names[event]!r} seems to mark censored rows, but the event must be 1 "
            "where it happened. Pass its opposite, or rename it if it is right."
        )
    if (values[:, 1 - event] < 0).any():
        raise ValueError("y holds negative times. Count them from the start of each row's risk.")
    return values[:, [event, 1 - event]]


def event_column(values: Tensor, names: Sequence[str] = ()) -> int | None:
    """Return which of two columns holds only zeros and ones, if any does."""
    binary = ((values == 0) | (values == 1) | values.isnan()).all(dim=0).tolist()
    if all(binary):
        return int(bool(names) and bool(_TIME_NAME.search(names[0])))
    return binary.index(True) if any(binary) else None


def looks_censored(values: Tensor, names: Sequence[str]) -> bool:
    """Tell whether two outputs seem, by their names and values, to be an event and its time."""
    if len(names) != 2 or (event := event_column(values, names)) is None:
        return False
    named = _EVENT_NAME.search(names[event]) and _TIME_NAME.search(names[1 - event])
    return bool(named) and not (values[:, 1 - event] < 0).any()


class RiskSets:
    """Who is still at risk at each time. Every tensor has one entry per row, in the rows' order."""

    def __init__(self, event: Tensor, time: Tensor, weights: Tensor | None = None) -> None:
        rising, self._order = time.contiguous().sort(stable=True)
        self.event = event.double()
        weights = torch.ones_like(self.event) if weights is None else weights.to(self.event)
        # With a largest weight of one, a weighted score's variance is about its Fisher information.
        weights = weights / weights.max()
        self.weights = weights * (weights @ self.event / (weights.square() @ self.event))
        self._first_tied = torch.searchsorted(rising, time.contiguous())
        self._last_tied = torch.searchsorted(rising, time.contiguous(), right=True) - 1

    def at_risk(self, risk: Tensor) -> Tensor:
        """Return S = Σ w·risk over the rows that last at least as long as each row."""
        falling = (self.weights * risk)[self._order].flip(0)
        return running_sums(falling).flip(0)[self._first_tied]

    def baseline(self, risk: Tensor) -> Tensor:
        """Return Breslow's cumulative hazard at each row's time: Σ w / S over events until then."""
        jumps = self.weights * self.event / self.at_risk(risk)
        return running_sums(jumps[self._order])[self._last_tied]

    def expected(self, predictor: Tensor) -> Tensor:
        """Return the number of events to expect of each row until its time, given log hazards."""
        risk = predictor.double().exp()
        return (risk * self.baseline(risk)).to(predictor)

    def deviance(self, predictor: Tensor) -> Tensor:
        """Return -2 times Cox's log partial likelihood."""
        predictor = predictor.double()
        each = self.at_risk(predictor.exp()).log() - predictor
        return 2 * (self.weights * self.event) @ each

    def martingale(self) -> Tensor:
        """Return the event less the Nelson-Aalen hazard. Its product with x is Cox's score at 0."""
        return self.event - self.expected(torch.zeros_like(self.event))
