"""Estimating how the noise of the rows depends on each other, from what a fit leaves over."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from knoop_torch.data.facts import RowFacts
from knoop_torch.data.whitening import Innovations, Past, Reflection, Whitening
from knoop_torch.models.model import Model
from knoop_torch.runtime.memory import cells_at_once
from knoop_torch.runtime.precision import TINY_32
from knoop_torch.runtime.seeding import make_generator

# The χ² that one more lag must bring. It is low, as a needless lag costs almost no power.
_COST = 3.0
# A lag is tried if it is known for `_ROWS_PER_LAG` rows per step, and for `_FEWEST_ROWS` at least.
_ROWS_PER_LAG, _FEWEST_ROWS = 4, 10
# The longest single lag, their number, and the outputs on which they are chosen.
_LONGEST_LAG, _MOST_LAGS, _MOST_OUTPUTS = 64, 8, 4
# Against a series that its past predicts exactly, float32's rounding would pass for its noise.
_LEAST_VARIANCE = 1e-10
# The grid of log10 of the shared noise's variance over the rest's.
_RATIOS = (-4, 6, 101)


def fit_whitening(facts: RowFacts, residual: Tensor, leverage: Tensor | None) -> Whitening | None:
    """Return T for an `(outputs, rows)` residual, or None for unweighted, independent noise.

    `leverage` is that of the whitened rows in the fit that left the residual.
    """
    residual = residual - residual.mean(dim=1, keepdim=True)
    residual = residual / residual.std(dim=1, keepdim=True).clamp_min(TINY_32)
    innovations = None if facts.times is None else _autoregression(residual, facts.seats()[0])
    ones = torch.ones_like(residual[0])
    scale, reflection = ones, None
    if facts.clusters is not None and (numbers := facts.numbers()).any():
        direction, left = (innovations(v) if innovations else v for v in (ones, residual))
        reflection = Reflection(numbers.to(ones.device), direction)
        if (ratio := _shared_ratio(reflection, left, leverage)) > 0:
            scale = (1 + ratio * reflection.masses * reflection.firsts).rsqrt()
        else:
            reflection = None
    whitening = Whitening(scale, None, innovations, reflection)
    if whitening.mixes:
        # Scale T so that it keeps the variance of white noise.
        probe = ones.clone().normal_(generator=make_generator(0, "whitening", ones.device))
        whitening = replace(whitening, scale=scale * (probe.norm() / whitening(probe).norm()))
    if facts.weights is None:
        return whitening if whitening.mixes else None
    weights = (facts.weights / facts.weights.mean()).to(ones)
    if reflection is not None:
        weights = weights.lerp(reflection.sums.means(weights), reflection.firsts)
    roots = (weights / weights.mean()).clamp_min(TINY_32).sqrt()
    return replace(whitening, scale=whitening.scale * roots, roots=roots)


def _autoregression(residual: Tensor, seats: Tensor) -> Innovations | None:
    """Regress each row on its past: the means of the 1, 2, 4, ... rows before it, and single lags.

    The means hold a long memory in few slopes. The lags are for seasons and moving averages.
    """
    residual, seats = residual.double(), seats.to(residual.device).double()
    means = [Past(2**stage, True) for stage in range(_longest(seats).bit_length())]
    gains = [0.0, *accumulate(gain - _COST for _, _, gain in _stages(residual, seats, means))]
    means = means[: gains.index(max(gains))]
    if not (pasts := sorted([*means, *_lags(residual, seats, means)])):
        return None
    slopes, spreads = residual.new_zeros(len(pasts) + 1, len(pasts)), [residual.new_ones(())]
    for level, (own, spread, _) in enumerate(_stages(residual, seats, pasts), 1):
        slopes[level, :level] = own
        spreads.append(spread)
    levels = torch.bucketize(seats, seats.new_tensor([past.reach for past in pasts]), right=True)
    scale = 1 / torch.stack(spreads)[levels]
    return Innovations(pasts, slopes[levels].T.contiguous().float(), scale.float())


def _longest(seats: Tensor) -> int:
    """Return the furthest reach that enough rows have."""
    falling = seats.sort(descending=True).values[_FEWEST_ROWS - 1 :]
    affordable = (_FEWEST_ROWS + torch.arange(len(falling), device=falling.device)) // _ROWS_PER_LAG
    return int(falling.minimum(affordable).max()) if len(falling) else 0


def _stages(
    residual: Tensor, seats: Tensor, pasts: Sequence[Past]
) -> Iterator[tuple[Tensor, Tensor, float]]:
    """Fit the first 1, 2, ... pasts, each time on all the rows that have them.

    Yield the slopes, the innovation's spread, and the χ² that the last past has brought.
    """
    stacked = torch.stack([*(past.of(residual) for past in pasts), residual])
    for level, past in enumerate(pasts, 1):
        rows = seats >= past.reach
        factor = torch.linalg.cholesky(_moments(stacked[[*range(level), -1]], rows))
        slopes = torch.linalg.solve_triangular(
            factor[:-1, :-1].T, factor[-1, :-1, None], upper=True
        )
        gain = rows.sum() * (factor[-1, -2] / factor[-1, -1]).square().log1p()
        yield slopes[:, 0], factor[-1, -1], float(gain)


def _lags(residual: Tensor, seats: Tensor, means: Sequence[Past]) -> list[Past]:
    """Choose single lags by forward selection, given the means."""
    longest = min(_LONGEST_LAG, _longest(seats), int(seats.mean()))
    lags = [Past(reach, False) for reach in range(2, longest + 1)]
    means = [past for past in means if past.reach <= longest]
    residual, found = residual[:_MOST_OUTPUTS], []
    rows = seats >= longest
    left = _moments(torch.stack([*(past.of(residual) for past in (*means, *lags)), residual]), rows)
    for step in range(len(means) + min(_MOST_LAGS, len(lags))):
        at = step
        if step >= len(means):
            shares = (
                left[-1, :-1].square() / (left.diagonal()[:-1] + _LEAST_VARIANCE) / left[-1, -1]
            )
            share, at = float(shares.max()), int(shares.argmax())
            if int(rows.sum()) * share < _COST + 2 * math.log(len(lags)) or at < len(means):
                break
            found.append(lags[at - len(means)])
        left = left - left[at, :, None] * left[at] / left[at, at]
    return found


def _moments(stacked: Tensor, rows: Tensor) -> Tensor:
    """Return the mean products of `(count, outputs, rows)` values, over the outputs and `rows`."""
    used = (stacked * rows).flatten(1)
    moments = used @ used.T / (rows.sum() * stacked.shape[1])
    moments.diagonal().add_(_LEAST_VARIANCE)
    return moments


def _shared_ratio(reflection: Reflection, residual: Tensor, leverage: Tensor | None) -> float:
    """Return the likeliest θ, if a cluster's first row has 1 + θ·mass times the others' variance.

    With e the reflected rows and v their variances, it minimises n log Σ e² / v + Σ log v. A fit
    bends towards rows of leverage h, and a search for terms further: hence the 1 - h.
    """
    squares = (reflection(residual) / (1 if leverage is None else 1 - leverage)).square()
    firsts = reflection.firsts.nonzero()[:, 0]
    within = (squares @ (1 - reflection.firsts)).double()
    between, masses = squares[:, firsts].double(), reflection.masses[firsts].double()
    ratios = torch.logspace(*_RATIOS, dtype=masses.dtype, device=masses.device)
    ratios[0] = 0
    spreads = 1 + ratios[:, None] * masses
    totals = within[:, None] + between @ spreads.reciprocal().T
    # As in REML, the mean takes one cluster's degree of freedom.
    widths = spreads.log().sum(dim=1) * (1 - 1 / len(firsts))
    deviance = squares.shape[1] * totals.log().mean(dim=0) + widths
    least, at = deviance.min(dim=0)
    return float(ratios[at] * (deviance[0] - least > _COST / 3))


def inflation(model: Model) -> float:
    """Return by what factor the columns' scores vary more between units than the rows imply.

    That is Σ over columns and units of (Σ x r)², over the same for independent rows, Σ x². It is 1
    where chance can explain it, and else dependence that no whitening has removed.
    """
    if (units := model.rows.units) is None:
        return 1.0
    residual, columns, parts = model.unit_residual[:_MOST_OUTPUTS, None], model.rows.columns, []
    for block in columns.values.split(max(1, cells_at_once(columns.device) // residual.numel())):
        values = model.rows.seen(block, model.fitted.roots)
        parts.append((units(values * residual), units(values.square())))
    scores, masses = (torch.cat(part, dim=-2) for part in zip(*parts, strict=True))
    # A column's own effect moves all its units' scores alike.
    scores -= scores.sum(dim=2, keepdim=True) * masses / masses.sum(1, True).clamp_min(TINY_32)
    count = scores.shape[2]
    ratio = float(scores.square().sum() / masses.sum()) / len(scores) * count / max(1, count - 1)
    return ratio if ratio > 1.02 + 3 * math.sqrt(2 / scores[0].numel()) else 1.0
