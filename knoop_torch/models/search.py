"""Finding the model in rounds: scan for candidates, and choose among them by their Gram matrix."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.knockoffs.design import whitened
from knoop_torch.models import scans
from knoop_torch.models.basis_functions import BASES, COARSE, FIXED, RANK, VALUE, ranks, sides
from knoop_torch.models.families import Family, LeastSquares, Logistic, SingleIndex
from knoop_torch.models.heteroscedasticity import grows_with_rows, weighted_by_size
from knoop_torch.models.model import Model, Penalties, for_outputs, newton, unfitted_link, with_link
from knoop_torch.models.posterior import LEAST_NOISE
from knoop_torch.models.rows import Rows
from knoop_torch.models.stepwise import excess_kurtosis, heaviness_of, select
from knoop_torch.models.terms import Columns, Term, curves, distinct, line, parts
from knoop_torch.runtime.precision import EMPTY
from knoop_torch.runtime.progress import track

ROUNDS = 6
# The candidates of each kind in a round's short list, with whose length its time grows.
LINES, CURVES, PARENTS, PAIRS, TRIPLES = 384, 96, 24, 40, 12
# The leading columns for which every basis function is listed, and the products listed per parent.
LEADERS, OFFSPRING = 8, 3
# Updates of the priors: in a fit of the lines, in a round of the search, and before the test.
LINE_STEPS, ROUND_STEPS, SETTLING_STEPS = 5, 3, 6
# The χ² that a link must bring. It has six degrees of freedom.
_LINK_PENALTY = 20
# A χ² is clearly significant if it exceeds the largest that chance gives by this margin.
CLEAR_MARGIN = 10


def fit_model(
    columns: Columns, target: Tensor, covariates: Sequence[int] = (), hints: Sequence[int] = ()
) -> Model:
    """Fit a standardised `(rows, outputs)` target in independent rows of equal weight."""
    return settled(search(Rows(columns, family_of(target)), covariates, hints=hints))


def family_of(target: Tensor, logistic: bool = True) -> Family:
    """Choose for a standardised target. Very many outputs give way to their leading components."""
    if logistic and target.shape[1] == 1 and is_two_valued(target):
        return Logistic((target > 0).T.float())
    many = target.shape[1] > len(target) / 8
    return LeastSquares((whitened(target, len(target)) if many else target).T.contiguous())


def is_two_valued(target: Tensor) -> bool:
    """Tell whether every output takes two values."""
    return bool(((target == target.amin(dim=0)) | (target == target.amax(dim=0))).all())


def search(
    rows: Rows, covariates: Sequence[int] = (), rounds: int = ROUNDS, hints: Sequence[int] = ()
) -> Model:
    """Fit lines, then any curves, products and link. `hints` are columns that seem to matter.

    Noise that grows with the size of a row's values makes that weighted least squares.
    """
    model = _first_round(rows, covariates, hints)
    numbers = rows.family.quadratic and not is_two_valued(rows.family.y.T)
    if numbers and not rows.whitening and grows_with_rows(model.rows, model.fitted.predictor):
        for _ in range(3):
            rows = weighted_by_size(model, rows)
            model = fit_lines(rows, covariates)
        model = _grown(model, hints)
    for _ in track(range(rounds - 1 if model.bends else 0), "Learning curves and interactions"):
        before, model = set(model.chosen), _grown(model, hints)
        if len(set(model.chosen) - before) <= len(before) // 12:
            break
    return model


def fit_lines(rows: Rows, covariates: Sequence[int] = ()) -> Model:
    """Fit the lines alone. Those of a wide table are listed in turns."""
    model = Model.empty(rows, covariates)
    for _ in range(1 if rows.columns.width <= LINES else 2):
        model = _refit(model, [], LINE_STEPS)
    return model


def rows_needed(count: int, width: int) -> float:
    """Return the 2k log(p / k) rows that it takes to tell k columns among p (Donoho and Tanner)."""
    return 2 * max(1, count) * math.log(width / max(1, count))


def settled(model: Model) -> Model:
    """Give the lines the priors of expectation propagation, which the test needs.

    Among strongly correlated columns the updates can oscillate, and drop a signal with all its
    relatives. Each of those would then test significant, so updates go on until no line is missed.
    """
    model = _refit(model, [], SETTLING_STEPS, means=True)
    for _ in range(SETTLING_STEPS):
        if not misses_a_line(model.moments, model.rows.columns.n_rows):
            break
        model = _refit(model, [], 1, means=True)
    return model


def misses_a_line(moments: Tensor, n_rows: int) -> Tensor:
    """Tell from a residual's coarse moments whether some column clearly predicts it.

    A score's χ² is at most n for each output, so it is judged as the likelihood ratio.
    """
    gains, outputs = scans.coarse_gains(moments)[0][..., VALUE], moments.shape[-1] - 2
    ratio = -n_rows * outputs * (-gains.amax(dim=-1) / n_rows / outputs).clamp_min(-1).log1p()
    return ratio > for_outputs(
        ratio.new_tensor(2 * math.log(gains.shape[-1]) + CLEAR_MARGIN), outputs
    )


def normal_scores(y: Tensor) -> Tensor:
    """Return the standardised normal quantiles of the ranks of `(outputs, rows)` values."""
    scores = (2 * ranks(y.flatten(0, -2)).view_as(y) - 1).erfinv()
    return (scores - scores.mean(-1, True)) / scores.std(-1, correction=0, keepdim=True).add(EMPTY)


def _first_round(rows: Rows, covariates: Sequence[int], hints: Sequence[int]) -> Model:
    """Fit a skewed or heavy-tailed y by its normal scores, unless it fits as well as it is."""
    model, y = _grown(fit_lines(rows, covariates), hints), rows.family.y
    if not rows.family.quadratic or is_two_valued(y.T):
        return model
    if looks_normal(y, scores := normal_scores(y)):
        return model
    other = _grown(fit_lines(replace(rows, family=LeastSquares(scores)), covariates), hints)
    return model if fits_as_it_is(_mean(model), y, _mean(other), scores) else other


def looks_normal(y: Tensor, scores: Tensor) -> Tensor:
    """Tell whether a standardised target, or each of a batch, is close to its normal scores."""
    return (scores * y).mean(dim=(-2, -1)) >= 0.99


def fits_as_it_is(fitted: Tensor, y: Tensor, fitted_scores: Tensor, scores: Tensor) -> Tensor:
    """Tell whether the fit of y is as good as that of its normal scores."""
    # A fit to a few wild values explains much of the variance, but none of the ranks.
    plain, ranked = _explained(fitted, y), _explained(normal_scores(fitted), scores)
    of_scores = _explained(fitted_scores, scores)
    return (plain > of_scores - 0.02) & (ranked > of_scores / 2 + 0.03)


def _mean(model: Model) -> Tensor:
    return model.rows.family.mean(model.fitted.predictor)


def _explained(fitted: Tensor, y: Tensor) -> Tensor:
    return torch.cosine_similarity(fitted - fitted.mean(-1, True), y, dim=-1).square().mean(dim=-1)


def _refit(
    model: Model, listed: Sequence[Term], steps: int, penalties: Penalties | None = None,
    means: bool = False,
) -> Model:  # fmt: skip
    terms = distinct(model.terms, _best_lines(model), listed)
    regression, here = model.regression(terms)
    heaviness = None
    if regression.dispersed:
        heaviness = heaviness_of(excess_kurtosis(here.design), here.residual)
    model = select(model, terms, regression, steps, penalties, means, heaviness)
    if model.rows.family.quadratic:
        return model
    if not model.separated and not (free := newton(model)).separated:
        return free
    place = {term: at for at, term in enumerate(terms)}
    at = model.rows.columns.index([place[term] for term in model.terms])
    return newton(replace(model, separated=True), regression.norms[at])


def _best_lines(model: Model) -> list[Term]:
    rows, columns = model.rows, model.rows.columns
    if columns.width <= 2 * LINES:
        return [line(column) for column in range(columns.width)]
    values = rows.seen(columns.values, model.fitted.roots)
    gains = (values @ model.unit_residual.T).norm(dim=1) / (values.norm(dim=1) + EMPTY)
    return [line(column) for column in gains.topk(LINES).indices.tolist()]


def _grown(model: Model, hints: Sequence[int]) -> Model:
    """Take one round. The first may find that a link does better than any curves."""
    penalties = Penalties(model, hints)
    grown = _refit(model, _short_list(model, penalties, hints), ROUND_STEPS, penalties)
    rows, family = model.rows, model.rows.family
    if model.bends or not family.quadratic or len(family.y) > 1 or is_two_valued(family.y.T):
        return grown
    if not calls_for_link(rows, model.fitted.predictor, model.unit_residual):
        return grown
    bent = with_link(rows, model.fitted.predictor)
    linked = _refit(newton(replace(model, rows=bent)), [], LINE_STEPS)
    return linked if _description(linked) + _LINK_PENALTY < _description(grown) else grown


def calls_for_link(rows: Rows, predictor: Tensor, residual: Tensor) -> Tensor:
    """Tell whether a spline of the predictor explains enough of its unit residual."""
    basis = rows.seen(unfitted_link(rows.family.y, predictor).basis(predictor))
    straight, bends = torch.linalg.qr(basis.double().mT).Q.tensor_split([2], dim=-1)
    residual = residual.double()
    residual = residual - residual @ straight @ straight.mT
    gains = (residual @ bends).square() / (residual.square() @ bends.square()).clamp_min(1)
    return gains.sum(dim=(-2, -1)) > _LINK_PENALTY


def _description(model: Model) -> float:
    """Return the model's extended BIC: -2 log likelihood, plus the penalties of its terms."""
    rows, penalties, family = model.rows, Penalties(model), model.rows.family
    noise = (rows.loss(model.fitted.predictor) / rows.columns.n_rows).clamp_min(LEAST_NOISE)
    scale = family.scale if isinstance(family, SingleIndex) else 1
    uneven = 2 * torch.as_tensor(scale, device=noise.device).float().log().mean()
    penalty = sum(map(penalties, curves(model.terms))) + len(penalties.used) * (
        4 + penalties.newcomer
    )
    return rows.columns.n_rows / rows.inflation * float(noise.log() + uneven) + penalty


def best_bases(gains: Tensor, count: int) -> list[Term]:
    """List the best curve of the best columns, from `(columns, COARSE)` gains net of costs."""
    best, bases = gains[:, RANK:].max(dim=1)
    top = best.topk(min(count, len(best))).indices
    return [((c, s),) for c, s in torch.stack([top, RANK + bases[top]], dim=1).tolist()]


def _short_list(model: Model, penalties: Penalties, hints: Sequence[int]) -> list[Term]:
    """List candidates from a coarse scan of all columns and pairs, and a fine one of a few."""
    rows, columns, residual = model.rows, model.rows.columns, model.unit_residual
    roots, used = model.fitted.roots, columns.index(sorted(penalties.used))
    costs = residual.new_full((columns.width,), penalties.newcomer).index_fill_(0, used, 0)
    gains = torch.maximum(*scans.coarse_gains(model.moments))
    gains = gains - gains.new_tensor([basis.cost for basis in BASES[:COARSE]]) - costs[:, None]
    priority = (gains.amax(dim=1) + model.largest_wald).index_fill_(
        0, columns.index(hints), math.inf
    )
    working_set = scans.WorkingSet(columns, priority)
    gradients, weights = rows.unseen(_leading_outputs(residual), roots), rows.weights(roots)
    if rows.family.dispersed and not rows.whitening:
        # Robust weights, or a term that singles out a few large residuals would lead.
        weights = weights * (1 + residual.square().mean(dim=0)) / 2
    parents, fees = _parents(model), costs[working_set.at]
    leaders = [column for column in working_set.members[:LEADERS] if column in penalties.used]
    return [
        *best_bases(gains, CURVES),
        *(((c, s),) for c in leaders for s in range(RANK, FIXED)),
        *working_set.products([()], gradients[:, None], weights, fees, scans.WORKING_SET),
        *(
            working_set.products(parents, gradients[:, None], weights, fees, OFFSPRING)
            if parents
            else ()
        ),
        *scans.both_kinds(scans.best_pairs(columns, priority, gradients, weights, costs, PAIRS)),
        *scans.both_kinds(working_set.triples(gradients, weights, fees, TRIPLES)),
    ]


def _parents(model: Model) -> list[Term]:
    """Return the terms to extend by a factor: the best ones, their parts, and their variants."""
    found: list[Term] = []
    for term in model.best_terms[:PARENTS]:
        for part in (term, *parts([term])):
            alike = [((c, s),) for c, basis in part for s in (*sides(basis), RANK)]
            found += alike if len(part) == 1 else [part]
    return [term for term in distinct(found) if 0 < len(term) < 3][:PARENTS]


def _leading_outputs(residual: Tensor) -> Tensor:
    """Return the first three principal components, on which products are looked for."""
    if len(residual) <= 3:
        return residual
    return torch.linalg.eigh((residual @ residual.T).double())[1][:, -3:].T.to(residual) @ residual
