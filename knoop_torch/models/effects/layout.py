"""The terms to refit for a target's effects, and which of them make up each effect.

This is a functional ANOVA of the model. With every factor written as its mean plus a deviation, a
term splits into one part for each set of its features. A single feature's parts add up to its
partial dependence, and those of several features to their interaction.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.models.basis_functions import SMOOTH
from knoop_torch.models.effects.axes import Axis
from knoop_torch.models.model import Model
from knoop_torch.models.posterior import FLAT
from knoop_torch.models.rows import Rows
from knoop_torch.models.terms import Term, line, parts
from knoop_torch.models.totals import Totals

# A bend that is not significant can still bias a size. So the refit gives a feature all its smooth
# basis functions, with a prior variance of this share of its χ².
_BEND_SHARE = 0.25
# The most features that get those basis functions, and the rows that each needs.
_MOST_BENT, _ROWS_FOR_A_BEND = 64, 20
# The most columns to add to the model's terms, since the time grows as their cube.
MOST_ADDED = 1000


@dataclass(frozen=True)
class Fit:
    """What is kept of a target's model: its `predictor`, and the χ² `gains` of its chosen terms."""

    data: Dataset
    rows: Rows
    predictor: Tensor
    gains: Mapping[Term, float]
    totals: Totals | None = None

    @classmethod
    def of(cls, data: Dataset, model: Model, totals: Totals | None = None) -> "Fit":
        """Take a model of the data's columns, with the totals of any further rows."""
        gains = dict(zip(model.terms, model.gain.tolist(), strict=True))
        chosen = {term: gains[term] for term in model.chosen}
        return cls(data, model.rows, model.fitted.predictor, chosen, totals)


class Request(NamedTuple):
    """The `features` to describe, best first, the `evidence` of any discoveries among them as a χ²,
    every feature's group, and the `signals`, which clearly add something to all other features."""

    features: Sequence[int]
    evidence: Mapping[int, float]
    groups: Sequence[int]
    signals: Collection[int]


class Part(NamedTuple):
    """The term at a `place`, as the factors of each of some features, and the `rest`."""

    place: int
    factors: tuple[Term, ...]
    rest: Term


class Component(NamedTuple):
    """One feature's effect, or an interaction. See `Effect` for `via`."""

    features: tuple[int, ...]
    parts: Sequence[Part]
    via: int | None = None


class Layout:
    """The `terms` with their prior `variances` in units of the noise, and the `components`.

    A term of variance zero is no part of the model. Its slope is the one that it would get if it
    alone were added, so that describing more features changes nothing for the others.
    """

    def __init__(
        self, fit: Fit, request: Request, axes: Mapping[int, Axis], owners: Sequence[int]
    ) -> None:
        self._owners, groups = owners, request.groups
        wanted = [feature for feature in request.features if feature in axes]
        gains, strength = self._without_repeats(fit.gains, request), dict[int, float]()
        for term, gain in gains.items():
            for feature in self._features(term):
                strength[feature] = strength.get(feature, 0) + gain
        used, overlooked = {groups[feature] for feature in strength}, []
        for feature in (f for f in wanted if f in request.evidence and groups[f] not in used):
            used.add(groups[feature])
            overlooked.append(feature)
            strength[feature] = request.evidence[feature]

        priors = dict.fromkeys([(), *gains, *parts(gains)], FLAT)
        priors |= {line(axes[f].columns[0]): FLAT for f in overlooked if not axes[f].columns[1:]}
        strongest = sorted(strength, key=strength.__getitem__, reverse=True)
        numbers = (f for f in dict.fromkeys([*overlooked, *strongest]) if not axes[f].levels)
        bent = {*[*numbers][: min(_MOST_BENT, fit.rows.columns.n_rows // _ROWS_FOR_A_BEND)]}
        for feature in strongest:
            first, *others = axes[feature].columns
            bases = [((first, basis),) for basis in range(SMOOTH if feature in bent else 1)]
            for term in (*bases, *map(line, others)):
                priors.setdefault(term, min(FLAT, 1 + _BEND_SHARE * strength[feature]))
        room = len(priors) + MOST_ADDED
        for feature in (f for f in wanted if groups[f] not in used):
            if len(priors) + len(axes[feature].columns) <= room:
                priors |= dict.fromkeys(map(line, axes[feature].columns), 0)

        self.terms = [term for term in priors if not fit.totals or term in fit.totals.place]
        self.variances = [priors[term] for term in self.terms]
        self._places: dict[tuple[int, ...], list[int]] = {}
        for place, term in enumerate(self.terms):
            own = sorted(self._features(term))
            for features in (c for size in (1, 2, 3) for c in combinations(own, size)):
                self._places.setdefault(features, []).append(place)
        members: dict[int, list[int]] = {}
        for feature in strongest:
            members.setdefault(groups[feature], []).append(feature)

        self.components = [self._component(features) for features in self._places if features[1:]]
        for feature in wanted:
            if (feature,) in self._places:
                self.components.append(self._component((feature,)))
            elif fellows := members.get(groups[feature]):
                places = sorted({at for fellow in fellows for at in self._places[fellow,]})
                shared = [self._part(place, [fellows]) for place in places]
                self.components.append(Component((feature,), shared, fellows[0]))

    def _without_repeats(self, gains: Mapping[Term, float], request: Request) -> dict[Term, float]:
        """Members of a group that add nothing to each other would split its effect at random.

        So a group keeps its signals, or else its best-ranked member.
        """
        seats = {feature: seat for seat, feature in enumerate(request.features)}
        used = sorted({f for term in gains for f in self._features(term)})
        kept = {feature for feature in used if feature in request.signals}
        served = {request.groups[feature] for feature in kept}
        for feature in sorted(used, key=lambda feature: seats.get(feature, len(seats))):
            kept |= set() if request.groups[feature] in served else {feature}
            served.add(request.groups[feature])
        return {term: gain for term, gain in gains.items() if self._features(term) <= kept}

    def _features(self, term: Term) -> set[int]:
        return {self._owners[column] for column, _ in term}

    def _component(self, features: tuple[int, ...]) -> Component:
        each = [[feature] for feature in features]
        return Component(features, [self._part(place, each) for place in self._places[features]])

    def _part(self, place: int, sets: Sequence[Collection[int]]) -> Part:
        term = self.terms[place]
        factors = tuple(tuple(f for f in term if self._owners[f[0]] in own) for own in sets)
        return Part(place, factors, tuple(f for f in term if not any(f in own for own in factors)))
