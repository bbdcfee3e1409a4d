"""Effects in plain values, as a result stores them."""

from dataclasses import dataclass

DIRECTIONS = ("rises", "falls", "mixed")
# The normal quantile for an interval of 95%.
Z_95 = 1.96
# A class, the name of an output, or None for the only one.
Output = str | int | float | None


@dataclass(frozen=True)
class Effect:
    """A feature's partial dependence: the expected y `values` at some `points`, ± `margins`.

    Points are the feature's values, or the names of its levels. Those of a feature without either
    are None, and stand for its rows in rising order of their effect. `size` is the distance from
    the `lowest` point to the `highest`, within `low` and `high`. A group's member that the
    model does without is shown `via` one that it uses.
    """

    feature: int
    output: Output
    direction: str
    size: float
    low: float
    high: float
    lowest: int
    highest: int
    points: tuple[float | str | None, ...]
    values: tuple[float, ...]
    margins: tuple[float, ...]
    via: int | None = None


@dataclass(frozen=True)
class Interaction:
    """How far y ranges with what some features do together, beyond the sum of their own effects."""

    features: tuple[int, ...]
    output: Output
    size: float
    low: float
    high: float


@dataclass(frozen=True)
class Effects:
    """The effects of the selected and the leading features, and all interactions."""

    features: tuple[Effect, ...]
    interactions: tuple[Interaction, ...]
