"""From a model's z-scores to ones that hold for uneven noise, rare columns and skewed targets."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models.families import Logistic
from knoop_torch.models.model import Model
from knoop_torch.models.rows import Linearised, Rows
from knoop_torch.models.search import is_two_valued
from knoop_torch.models.tails import histogram, saddlepoint
from knoop_torch.runtime.precision import EMPTY
from knoop_torch.statistics.deletion import Deletion

# The variance that the rows show is shrunk towards the model's, which counts as this many rows.
_PRIOR_ROWS = 4


def calibrated(model: Model, deletion: Deletion, blocks: Iterable[Rows]) -> Tensor:
    """Return the deletion's z with a sandwich variance and a saddlepoint tail, from the rows.

    A score is Σ a e, for the remainder a of the tested term and the leave-one-out residual e. Its
    variance is the model's, or Σ a² e², or that between units, whichever is most. Each output
    has its own, as a class varies only in the rows where it is likely.
    """
    z, regression = deletion.z, deletion.regression
    at = (z.square().mean(dim=1) > 1).nonzero()[:, 0]
    if not len(at):
        return z
    mixes = deletion.remainders(at)
    sizes = (mixes * regression.norms @ regression.gram * mixes * regression.norms).sum(1, True)
    mixes = mixes * (regression.n_rows / sizes.clamp_min(EMPTY)).sqrt()
    sums: dict[str, Tensor] = {}
    for rows in blocks:
        for name, part in _sums(model, deletion, rows, at, mixes).items():
            sums[name] = sums.get(name, 0) + part
    if "score" in sums:
        # The prior's part in the variance is what the information has beyond the remainder's.
        prior = (
            (deletion.information[at] - sizes).clamp_min(0)
            * regression.n_rows
            / sizes.clamp_min(EMPTY)
        )
        found = sums["score"] / ((sums["variance"] + prior) * regression.inflation + EMPTY).sqrt()
    else:
        found = z[at]
    noise = sums["noise"] if regression.dispersed else sums["rows"]
    expected = sums["mass"] * noise / sums["rows"] + EMPTY
    ratio = torch.ones_like(expected)
    for name in ("units",) if "score" in sums else ("squares", "units"):
        if name in sums:
            count = sums["mass"].square() / (sums[f"{name} count"] + EMPTY)
            shown = sums[name] / expected / regression.inflation
            ratio = ratio.maximum(1 + (shown - 1) * count / (count + _PRIOR_ROWS))
    found = saddlepoint(found / ratio.sqrt(), sums["weights"], sums["law"])
    return z.index_copy(0, at, found)


def _sums(
    model: Model, deletion: Deletion, rows: Rows, at: Tensor, mixes: Tensor
) -> dict[str, Tensor]:
    """Return one block's part in all that `calibrated` needs."""
    posterior, regression = deletion.posterior, deletion.regression
    here, count = rows.around(deletion.terms, model.coefficients), len(model.terms)
    change = regression.unscaled(posterior.coefficients, posterior.active)
    change = (change - pad(model.coefficients, (0, len(deletion.terms) - count))).to(here.design)
    root = (posterior.root[:count, :count] / regression.norms[:count]).to(here.design)
    leverage = (root @ here.design[:count]).square_().sum(dim=0).clamp_max(0.999)
    errors = regression.mix.to(change) @ (here.residual - change @ here.design) / (1 - leverage)
    left = mixes.to(change) @ here.design
    squares, noise = left.square(), errors.square().mean(dim=0)
    sums = {
        "rows": noise.new_tensor(len(noise)), "noise": noise.sum(), "mass": squares.sum(1, True),
        "squares": (squares @ noise[:, None]).maximum(squares @ _own_noise(rows, here, errors).T),
        "squares count": squares.norm(dim=1, keepdim=True) ** 2,
    }  # fmt: skip
    if rows.units is not None:
        sums["units"] = sum(rows.units(left * e).square().sum(1, True) for e in errors) / len(
            errors
        )
        sums["units count"] = rows.units(squares).square().sum(1, True)
    if isinstance(rows.family, Logistic):
        # Wald's test overlooks a term that separates the classes, and the score test does not.
        left = mixes.to(change) @ here.values
        lost = deletion.losses(at).to(change) - change
        chance = (here.predictor - lost @ here.values).sigmoid()
        sums["score"] = (left * (rows.family.y - chance)).sum(1, True)
        sums["variance"] = (left.square() * chance * (1 - chance)).sum(1, True)
        errors = rows.family.y - here.predictor.sigmoid()
        left = left / left.square().mean(1, True).sqrt().clamp_min(EMPTY)
    errors = errors / errors.square().mean(1, True).sqrt().clamp_min(EMPTY)
    sums |= {"weights": histogram(left), "law": histogram(errors)}
    return {name: part.double() for name, part in sums.items()}


def _own_noise(rows: Rows, here: Linearised, errors: Tensor) -> Tensor:
    """Return each output's variance in each row: its squared error, or for a class p (1 - p).

    The errors of a rare class would take a column that marks it for uneven noise.
    """
    y, squares = rows.family.y, errors.square()
    if len(y) == 1 or rows.whitening or not is_two_valued(y.T):
        return squares
    low, high = y.aminmax(dim=1, keepdim=True)
    chance = ((here.predictor - low) / (high - low + EMPTY)).clamp(0, 1)
    variance = chance * (1 - chance) + 1e-6
    return variance * (squares.mean(1, True) / variance.mean(1, True))
