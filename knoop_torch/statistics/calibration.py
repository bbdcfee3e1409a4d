"""From a model's z-scores to ones that hold for uneven noise, rare columns and skewed targets."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models.families import Logistic
from knoop_torch.models.model import Model
from knoop_torch.models.posterior import Regression
from knoop_torch.models.rows import Rows
from knoop_torch.models.search import is_two_valued
from knoop_torch.models.tails import histogram, saddlepoint
from knoop_torch.runtime.precision import EMPTY
from knoop_torch.statistics.loco import LeaveGroupOut

# The sandwich variance is shrunk towards the model's, which has the weight of these rows.
_PRIOR_ROWS = 4


def calibrated(model: Model, loco: LeaveGroupOut, blocks: Iterable[Rows]) -> Tensor:
    """Return the deletion's z with a sandwich variance and a saddlepoint tail, from the rows.

    A score is Σ a e, for the remainder a of the tested term and the leave-one-out residual e. Its
    variance is the model's, or Σ a² e², or that between units, whichever is most. Each output
    has its own, as a class varies only in the rows where it is likely.
    """
    z, regression = loco.z, loco.regression
    at = (z.square().mean(dim=1) > 1).nonzero()[:, 0]
    if not len(at):
        return z
    mixes = loco.remainders(at)
    sizes = (mixes * regression.norms @ regression.gram * mixes * regression.norms).sum(1, True)
    mixes = mixes * (regression.n_rows / sizes.clamp_min(EMPTY)).sqrt()
    sums: dict[str, Tensor] = {}
    for rows in blocks:
        for name, part in _sums(model, loco, rows, at, mixes).items():
            sums[name] = sums.get(name, 0) + part
    found = corrected(z[at], sums, loco.information[at], sizes, regression)
    return z.index_copy(0, at, found)


def corrected(
    z: Tensor, sums: dict[str, Tensor], information: Tensor, sizes: Tensor, regression: Regression
) -> Tensor:
    """Calibrate z by the `row_sums` of all rows. `sizes` are the remainders' sums of squares."""
    if "score" in sums:
        # The prior's part in the variance is what the information has beyond the remainder's.
        prior = (information - sizes).clamp_min(0) * regression.n_rows / sizes.clamp_min(EMPTY)
        z = sums["score"] / ((sums["variance"] + prior) * regression.inflation + EMPTY).sqrt()
    noise = sums["noise"] if regression.dispersed else sums["rows"]
    expected = sums["mass"] * noise / sums["rows"] + EMPTY
    ratio = torch.ones_like(expected)
    for name in ("units",) if "score" in sums else ("squares", "units"):
        if name in sums:
            count = sums["mass"].square() / (sums[f"{name} count"] + EMPTY)
            shown = sums[name] / expected / regression.inflation
            ratio = ratio.maximum(1 + (shown - 1) * count / (count + _PRIOR_ROWS))
    return saddlepoint(z / ratio.sqrt(), sums["weights"], sums["law"])


def _sums(
    model: Model, loco: LeaveGroupOut, rows: Rows, at: Tensor, mixes: Tensor
) -> dict[str, Tensor]:
    """Return the `row_sums` of one block."""
    posterior, regression = loco.posterior, loco.regression
    here, count = rows.around(loco.terms, model.coefficients), len(model.terms)
    change = regression.unscaled(posterior.coefficients, posterior.active)
    change = (change - pad(model.coefficients, (0, len(loco.terms) - count))).to(here.design)
    root = (posterior.root[:count, :count] / regression.norms[:count]).to(here.design)
    residual = regression.mix.to(change) @ (here.residual - change @ here.design)
    errors, lost = left_out(residual, root @ here.design[:count]), None
    if isinstance(rows.family, Logistic):
        lost = (loco.losses(at).to(change) - change) @ here.values
    return row_sums(rows, here.predictor, here.roots, mixes.to(change) @ here.design, errors, lost)


def left_out(residual: Tensor, frame: Tensor) -> Tensor:
    """Return each row's residual in a fit without it, given the F with FᵀF the hat matrix."""
    return residual / (1 - frame.square().sum(-2, True).clamp_max(0.999))


def row_sums(
    rows: Rows, predictor: Tensor, roots: Tensor | None, left: Tensor, errors: Tensor,
    lost: Tensor | None,
) -> dict[str, Tensor]:  # fmt: skip
    """Sum what the calibration needs of the remainders `left`, whose mean square is one.

    A logistic fit also gives what its predictor has `lost` without each test's group. Independent
    rows may have a batch of targets.
    """
    squares, noise = left.square(), errors.square().mean(-2, True)
    sums = {
        "rows": noise.new_tensor(noise.shape[-1]), "noise": noise.sum(-1, True),
        "mass": squares.sum(-1, True), "squares count": squares.norm(dim=-1, keepdim=True) ** 2,
        "squares": (squares @ noise.mT).maximum(squares @ _own_noise(rows, predictor, errors).mT),
    }  # fmt: skip
    if rows.units is not None:
        sums["units"] = sum(rows.units(left * e).square().sum(1, True) for e in errors) / len(
            errors
        )
        sums["units count"] = rows.units(squares).square().sum(1, True)
    if lost is not None and roots is not None:
        # Wald's test overlooks a term that separates the classes, and the score test does not.
        left, chance = left / roots, (predictor - lost).sigmoid()
        sums["score"] = (left * (rows.family.y - chance)).sum(-1, True)
        sums["variance"] = (left.square() * chance * (1 - chance)).sum(-1, True)
        errors = rows.family.y - predictor.sigmoid()
        left = left / left.square().mean(-1, True).sqrt().clamp_min(EMPTY)
    errors = errors / errors.square().mean(-1, True).sqrt().clamp_min(EMPTY)
    sums |= {"weights": histogram(left), "law": histogram(errors)}
    return {name: part.double() for name, part in sums.items()}


def _own_noise(rows: Rows, predictor: Tensor, errors: Tensor) -> Tensor:
    """Return each output's variance in each row: its squared error, or for a class p (1 - p).

    The errors of a rare class would take a column that marks it for uneven noise.
    """
    y, squares = rows.family.y, errors.square()
    if y.shape[-2] == 1 or rows.whitening or not is_two_valued(y.T):
        return squares
    low, high = y.aminmax(dim=1, keepdim=True)
    chance = ((predictor - low) / (high - low + EMPTY)).clamp(0, 1)
    variance = chance * (1 - chance) + 1e-6
    return variance * (squares.mean(1, True) / variance.mean(1, True))
