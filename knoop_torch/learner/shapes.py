"""The functions of one column that the learner builds on: lines, curves, hinges and steps."""

import math

import torch
from torch import Tensor

# Knots are ranks, and crowd the tails, where skewed columns hold most of their range.
_TAIL = (0.005, 0.012, 0.025, 0.045, 0.07, 0.11, 0.16, 0.22, 0.29, 0.36, 0.43)
STEPS = (*_TAIL, 0.5, *(1 - knot for knot in reversed(_TAIL)))
# A hinge changes little with its knot, so fewer will do. The V is the one in the middle.
_HINGES = (0.05, 0.15, 0.3, 0.7, 0.85, 0.95)

# Shapes are numbered: five smooth ones, the hinges, then the steps. The first `COARSE` serve to
# look over all columns. Numbers from `COUNT` on are the steps again, seen from their other side.
VALUE, RANK, VEE, WAVE, NORMAL_SCORE = range(5)
COARSE, SMOOTH = 3, 5
FIRST_STEP = SMOOTH + len(_HINGES)
COUNT = FIRST_STEP + len(STEPS)
# The share of a test's level that each shape gets. They add up to more than one, since tests of
# neighbouring knots are nearly the same test.
LOG_PRIOR = tuple(map(math.log, (0.25, 0.35, 0.1, 0.03, 0.1) + (0.02,) * (COUNT - SMOOTH)))
# A step is a hinge so steep that it is at its ceiling within one rank.
_STEEP = 1e9
# Work goes in blocks of so many cells, which bounds the temporaries on a large table.
_CELLS_AT_ONCE = 2**20


def ranks(values: Tensor) -> Tensor:
    """Return each value's rank within its row of a matrix, in (0, 1). Ties share their mean."""
    count = values.shape[1]
    result = torch.empty(values.shape, dtype=torch.float32, device=values.device)
    step = max(1, _CELLS_AT_ONCE // count)
    for block, place in zip(values.split(step), result.split(step), strict=True):
        rising, order = block.sort(dim=1)
        first = last = torch.arange(count, device=values.device).float().expand_as(rising)
        starts = rising != rising.roll(1, 1)
        if not starts.all():
            last = count - 1 - (first * starts.roll(-1, 1).flip(1)).cummax(dim=1).values.flip(1)
            first = (first * starts).cummax(dim=1).values
        place.scatter_(1, order, (first + last + 1) / (2 * count))
    return result


def smooth_shape(shape: int, values: Tensor, rank: Tensor) -> Tensor:
    """Return one smooth shape of `(columns, rows)` centred values and their ranks u, centred.

    They are the value, u, the V |u - ½|, the wave cos 3πu, and the normal score erf⁻¹(2u - 1).
    """
    if shape == VALUE:
        return values
    if shape == NORMAL_SCORE:
        curve = (2 * rank - 1).erfinv()
    elif shape == WAVE:
        curve = (3 * math.pi * rank).cos()
    else:
        curve = rank - 0.5 if shape == RANK else (rank - 0.5).abs()
    return curve - curve.mean(dim=1, keepdim=True)


def knotted_shapes(numbers: list[int], rank: Tensor, out: Tensor | None = None) -> Tensor:
    """Return these hinges and steps, for ranks that broadcast to `(numbers, rows)`.

    Each is slope · (rank - knot) cut to [0, 1], and so zero on the larger side of its knot. They
    are the bulk of all shapes, and are formed in place to save three copies.
    """
    knots = [(*_HINGES, *STEPS)[number % COUNT - SMOOTH] for number in numbers]
    sides = [
        1 if (knot >= 0.5) == (n < COUNT) else -1 for knot, n in zip(knots, numbers, strict=True)
    ]
    slopes = [s * (_STEEP if n >= FIRST_STEP else 1) for s, n in zip(sides, numbers, strict=True)]
    knot, slope = rank.new_tensor([knots, slopes])[..., None]
    return torch.sub(rank, knot, out=out).mul_(slope).clamp_(0, 1)


def first_shapes(values: Tensor, rank: Tensor, count: int) -> Tensor:
    """Map `(columns, rows)` values and ranks to their first shapes, `(columns, count, rows)`."""
    shapes = values.new_empty(len(values), count, values.shape[1])
    for shape in range(min(count, SMOOTH)):
        shapes[:, shape] = smooth_shape(shape, values, rank)
    if count > SMOOTH:
        knotted_shapes([*range(SMOOTH, count)], rank[:, None], out=shapes[:, SMOOTH:])
    return shapes


def other_side(step: int) -> int:
    """Return the number of the step that is 1 where this one is 0."""
    return step + COUNT if step < COUNT else step - COUNT
