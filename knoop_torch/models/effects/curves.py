"""The curves of a batch of components, their sizes in y's units, and the standard errors."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, product
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.models.basis_functions import ranks
from knoop_torch.models.effects.axes import Axis, binned, bins_along
from knoop_torch.models.effects.layout import Component
from knoop_torch.models.effects.outputs import Outputs
from knoop_torch.models.effects.record import Z_95
from knoop_torch.models.effects.refit import Refit
from knoop_torch.models.terms import Columns, Term
from knoop_torch.runtime.algebra import LabelSums, Segments
from knoop_torch.runtime.precision import EMPTY, TINY_64

# The digits that stored numbers keep, counted from the size of their standard deviation.
_DIGITS = 6


class Setting(NamedTuple):
    """What the components of some targets share. The `weights` of the rows add up to one, and have
    as a factor the `balance` that undoes a sample's favour for rare classes."""

    data: Dataset
    columns: Columns
    axes: Mapping[int, Axis]
    weights: Tensor
    balance: Tensor
    outputs: Outputs
    refit: Refit


class Curves(NamedTuple):
    """For each component, its `output`, whether its bins follow its own effect (`unordered`), the
    bins that are `lowest` and `highest`, the `size` between them with its `margin`, and its `z`.

    `rise` and `fall` are the largest ones along the ordered bins, as shares of the size. The curve
    `turns` if both exceed their standard errors, and `misfit` is the share of its variance that a
    monotone curve leaves. The rest has an entry for each bin.
    """

    output: Tensor
    unordered: Tensor
    lowest: Tensor
    highest: Tensor
    size: Tensor
    margin: Tensor
    z: Tensor
    rise: Tensor
    fall: Tensor
    turns: Tensor
    misfit: Tensor
    shown: Tensor
    points: Tensor
    values: Tensor
    margins: Tensor


class _Parts:
    """The parts of some components, one after another. `sums` adds them up by component."""

    def __init__(self, components: Sequence[Component], targets: Tensor, at: Setting) -> None:
        index, sizes = at.columns.index, [len(component.parts) for component in components]
        self.listed = [part for component in components for part in component.parts]
        self.sums, self._refit = Segments(sizes, targets.device), at.refit
        self.owner, self.place = index([
            [number for number, size in enumerate(sizes) for _ in range(size)],
            [part.place for part in self.listed],
        ])  # fmt: skip
        self.target = targets[self.owner]
        self.term = self.target * at.refit.size + self.place
        spans = (range(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True))
        self._left, self._right = index([pair for span in spans for pair in product(span, span)]).T
        self._pair_sums = Segments([size**2 for size in sizes], targets.device)

    def quadratic(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        """Return each component's vᵀMv, for its target's matrix and `(parts, count)` vectors."""
        entries = matrices.flatten(0, 1)[self.term[self._left], self.place[self._right]]
        return self._pair_sums(vectors[self._left] * vectors[self._right], entries).clamp_min(0)

    def values(self, at: Setting) -> Tensor:
        """Return each part on the rows: its factors less their means, times the rest's mean."""
        found = self._refit.values.flatten(0, 1).index_select(0, self.term)
        found -= (found @ at.weights)[:, None]
        split = {n: part for n, part in enumerate(self.listed) if part.rest or part.factors[1:]}
        if split:
            terms: dict[Term, int] = {(): 0}
            slots = [(part.rest, *part.factors, (), ())[:4] for part in split.values()]
            places = [[terms.setdefault(term, len(terms)) for term in own] for own in slots]
            factors, (rest, *own) = at.columns.factors([*terms]), at.columns.index(places).T
            means = factors @ at.weights
            factors[1:] -= means[1:, None]
            products = factors[own[0]] * factors[own[1]] * factors[own[2]] * means[rest, None]
            found[at.columns.index([*split])] = products - (products @ at.weights)[:, None]
        return found


def curves_of(components: Sequence[Component], targets: Tensor, at: Setting) -> Curves:
    """Measure components of the given targets."""
    parts, refit, outputs = _Parts(components, targets, at), at.refit, at.outputs
    coefficients, output = refit.coefficients[parts.target, :, parts.place], 0 * targets
    if coefficients.shape[1] > 1:
        moved = parts.quadratic(refit.spread, coefficients)
        # Classes compare by their chances, and other outputs in standard deviations.
        output = (moved * (outputs.spread.square() if outputs.shares[0] else 1)).argmax(dim=1)
    coefficients = coefficients.gather(1, output[parts.owner, None])[:, 0]
    values = parts.values(at)
    effects = parts.sums(values, coefficients.float())

    axes = [at.axes[component.features[0]] for component in components]
    bins, count, unordered = _bins(components, axes, effects, at)
    masses = _totals(torch.ones_like(effects), bins, count, at.weights)
    means = _totals(values, bins[parts.owner], count, at.weights) / masses[parts.owner].add(TINY_64)
    shown = masses > 0
    shown[:, -1] &= shown.new_tensor([axis.has_more for axis in axes])
    curve = parts.sums(means, coefficients)
    noise = refit.noise[targets, output, None]
    errors = (parts.quadratic(refit.covariance, means) * noise).sqrt() + EMPTY

    shifts = torch.cat([curve, curve - errors, curve + errors], dim=1)
    modelled = (
        outputs.average[targets, output, None] + outputs.slope[targets, output, None] * shifts
    )
    expected, averages = modelled, None
    if len(bent := (~outputs.linear[targets, output]).nonzero()[:, 0]):
        own = targets[bent], output[bent]
        averages = outputs.averaged(*own, refit.fitted[own], effects[bent], shifts[bent])
        modelled = modelled.index_copy(0, bent, averages.modelled)
        expected = expected.index_copy(0, bent, averages.expected)
    (modelled, *around), (expected, below, above) = (
        v.split(count, 1) for v in (modelled, expected)
    )

    lowest = modelled.where(shown, torch.inf).argmin(dim=1, keepdim=True)
    highest = modelled.where(shown, -torch.inf).argmax(dim=1, keepdim=True)
    contrast = torch.zeros_like(curve).scatter_(1, lowest, -1).scatter_(1, highest, 1)
    contrast *= lowest != highest
    gradient = (means * contrast[parts.owner]).sum(dim=1)
    duals = parts.sums(refit.duals.index_select(0, parts.term), gradient.float())
    excess = refit.design_effects(duals * at.balance.sqrt(), targets, output)[:, None].sqrt()
    error = (parts.quadratic(refit.covariance, gradient[:, None]) * noise).sqrt() * excess
    z = (curve * contrast).sum(dim=1).abs() / (error[:, 0] + EMPTY)

    # The delta method, with the slope of y at the two ends of the curve.
    slopes = (above - below).abs() / (2 * errors)
    variance = (error[:, 0] * (slopes * contrast.abs()).sum(dim=1) / 2).square()
    if averages:
        variance[bent] += averages.variance(contrast[bent])
    centre, spread = (part[targets, output, None] for part in (outputs.centre, outputs.spread))
    ends = torch.stack([(expected * contrast).sum(dim=1).clamp_min(0), Z_95 * variance.sqrt()], 1)
    size, margin = _rounded(ends * spread, spread).T
    ordered = (modelled, (around[1] - around[0]).abs() / 2 * excess, masses)
    rise, fall, turn, misfit = _trend(*(part[:, :-1] for part in ordered))
    whole = (modelled * contrast).sum(dim=1) + TINY_64

    first = at.columns.index([axis.columns[0] for axis in axes])
    points = _totals(at.columns.values[first], bins, count, at.weights) / masses.add(TINY_64)
    origin, unit = (
        part.to(points)[at.data.kept[first], None]
        for part in (at.data.scaling.mean, at.data.scaling.spread)
    )
    return Curves(
        output, unordered, lowest[:, 0], highest[:, 0], size, margin, z, rise / whole, fall / whole,
        turn > 0, misfit, shown,
        _rounded(origin + unit * points, 10 * unit), _rounded(centre + spread * expected, spread),
        _rounded(Z_95 * slopes * errors * excess * spread, spread),
    )  # fmt: skip


def _bins(
    components: Sequence[Component], axes: Sequence[Axis], effects: Tensor, at: Setting
) -> tuple[Tensor, int, Tensor]:
    """Return the rows' bins, their number, and where they follow the effect in place of the axis.

    They do so for an interaction, and for a feature of several columns whose axis accounts for less
    than half of its effect, such as a channel that acts by its spread.
    """
    bins, count = bins_along(axes, at.data, at.columns)
    joint = [len(component.features) > 1 for component in components]
    wide = [axis.has_more and own.via is None for axis, own in zip(axes, components, strict=True)]
    unordered = at.columns.index(joint).bool()
    if doubtful := [
        number for number, flags in enumerate(zip(joint, wide, strict=True)) if any(flags)
    ]:
        own, along = effects[some := at.columns.index(doubtful)], bins[some]
        masses, totals = (_totals(v, along, count, at.weights) for v in (own**0, own))
        shown = (totals.square() / masses.add(TINY_64)).sum(dim=1)
        unordered[some] |= 2 * shown < own.square() @ at.weights
        bins[some] = torch.where(unordered[some, None], binned(ranks(own)), along)
    return bins, count, unordered


def _totals(values: Tensor, bins: Tensor, count: int, weights: Tensor) -> Tensor:
    """Return the weighted sums of each of `(vectors, rows)` values in its own bins."""
    labels = bins + count * torch.arange(len(bins), device=bins.device)[:, None]
    sums = LabelSums(labels.flatten(), count * len(bins))
    return sums((values * weights).double().flatten()).view(-1, count)


def _trend(curve: Tensor, errors: Tensor, masses: Tensor) -> Tensor:
    """Return the `rise`, `fall`, `turn` and `misfit` of `Curves`, from the ordered bins."""
    signed, empty = torch.stack([curve, -curve]), masses == 0

    def before(values: Tensor) -> Tensor:
        return values.masked_fill(empty, -torch.inf).cummax(dim=-1).values

    swings = (signed + before(-signed)).masked_fill(empty, 0).amax(dim=-1)
    clear = (signed - errors + before(-signed - errors)).masked_fill(empty, 0).amax(dim=-1)
    # Midway between the highest value before and the lowest after lies the nearest rising curve.
    after = signed.masked_fill(empty, torch.inf).flip(-1).cummin(dim=-1).values.flip(-1)
    left = (signed - (before(signed) + after) / 2).masked_fill(empty, 0)
    mean = (curve * masses).sum(1, True) / (masses.sum(1, True) + TINY_64)
    whole = ((curve - mean).square() * masses).sum(dim=1) + TINY_64
    misfit = (left.square() * masses).sum(dim=-1).amin(dim=0) / whole
    return torch.stack([*swings, clear.amin(dim=0), misfit])


def _rounded(values: Tensor, spread: Tensor) -> Tensor:
    unit = 10 ** (_DIGITS - spread.clamp(1e-300, 1e300).log10().round())
    return (values * unit).round() / unit + 0
