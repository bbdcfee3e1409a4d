"""When a screening also measures its held-out scores, and on which rows."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.data.dataset import Dataset, from_sample, needs_modelling
from knoop_torch.data.table import Table
from knoop_torch.runtime.algebra import gram
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.runtime.sharing import once
from knoop_torch.selection.default import ClosedForm
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import Method
from knoop_torch.selection.rules import Rule
from knoop_torch.selection.size import HeldOut
from knoop_torch.selection.validation_curve import FEWEST_ROWS, model_rank, validation_curve
from knoop_torch.streams.sampling import sample_size, sampled

# Scores are not measured unasked below these cells or above these columns, where they would take
# far longer than the screening.
_FEWEST_CELLS, _MOST_COLUMNS = 50_000, 10_000
# Beyond these rows per column, a mask that is not empty seldom loses signal.
_ROWS_PER_COLUMN = 4
# The rows of the residual check, whose time grows as their cube.
MOST_ROWS = 1000
# Prior variances over the noise's: of each kept column's effect, and of all other columns' sum.
_KEPT, _OTHERS = 1.0, 1.0
# The gain in leave-one-out error that triggers the validation curve. It is a little below the loss
# that is warned of, which the curve then decides.
_CLEAR_SHARE = 0.04


def scored_rows(data: Dataset, seed: int, most: int | None = None) -> Table:
    """Return the rows to score on: all, or a sample that keeps the rows of rare classes."""
    table = data.rows
    assert table is not None
    generator = make_generator(seed, "scored rows", table.values.device)
    size = most or sample_size(table.values.shape[1])
    return sampled(table, size, table.may_be_balanced(data.task), generator)


@stage("Looking for lost signal")
def is_worth_scoring(data: Dataset, found: Findings, method: Method, rule: Rule) -> bool:
    """Tell whether an FDR mask seems to lose signal, which only the scores can confirm."""
    table, task = data.rows, data.task
    if not isinstance(method, ClosedForm) or table is None or not _is_plain(table):
        return False
    rows, width = table.values.shape
    if rows * width < _FEWEST_CELLS or rows < FEWEST_ROWS or width > _MOST_COLUMNS:
        return False
    if rule.fdr is None:
        return False
    mask = found.q_values <= rule.fdr
    if found.signals and not mask.any():
        return True
    if mask.any() and rows > _ROWS_PER_COLUMN * width:
        return False
    few = from_sample(scored_rows(data, method.seed, MOST_ROWS), task)
    return few is not None and residual_check(few, mask)


@stage("Scoring")
def held_out_scores(
    data: Dataset, found: Findings, rule: Rule, rank: Callable[[Table], Tensor], seed: int
) -> HeldOut:
    """Score every size, and an FDR mask. `rank` screens a fold that the model alone cannot."""
    table = scored_rows(data, seed).to(data.columns.device)
    scored = from_sample(table, data.task) if len(table.values) >= FEWEST_ROWS else None
    if scored is None:
        raise ValueError(
            f"Too few rows: top_k='auto' needs {FEWEST_ROWS}, and X and y must vary among the "
            f"{len(table.values):,} that it uses. Pass a number for top_k."
        )
    by_model = found.route and _is_plain(table) and model_rank(scored, found.route == "linear")
    in_fold = by_model or (lambda rows: rank(table.rows(rows)))
    mask = None if rule.fdr is None else rule.apply(found)[0]
    return validation_curve(
        scored, _classes(table, data.task), in_fold, len(found.signals), seed, mask
    )


def _is_plain(table: Table) -> bool:
    """Tell whether the model alone can rank a fold, as nothing has to be adjusted for."""
    return not (table.schema.keep or needs_modelling(table))


def _classes(table: Table, task: str) -> Tensor | None:
    return table.target.classes()[1] if table.target.has_classes(task) else None


def residual_check(data: Dataset, mask: Tensor) -> bool:
    """Tell whether a ridge regression on all features beats one on the mask's, leaving one out."""
    kept = _KEPT**0.5 * pad(data.columns[:, mask[data.owners]].double(), (0, 1), value=1)
    target = data.target.double()
    without, whole = (loo_error(kept, target, p) for p in (None, _precision(data.columns)))
    return bool(whole < (1 - _CLEAR_SHARE) * without)


@once
def _precision(columns: Tensor) -> Tensor:
    """Return the inverse covariance of the rows under the noise and all columns' small effects."""
    covariance = gram(columns).double() * (_OTHERS / columns.shape[1])
    covariance.diagonal().add_(1)
    return torch.cholesky_inverse(torch.linalg.cholesky(covariance))


def loo_error(columns: Tensor, target: Tensor, precision: Tensor | None = None) -> Tensor:
    """Return the mean squared error of predicting each row from the rest: (K⁻¹y)ᵢ / K⁻¹ᵢᵢ.

    K is UUᵀ for the `columns` U, plus the inverse of the `precision`, by default the identity.
    Woodbury's identity gives K⁻¹ without another factorisation of the rows' size.
    """
    if columns.shape[1] > len(columns):
        columns = torch.linalg.qr(columns.T).R.T
    both = torch.cat([columns, target], dim=1)
    both = both if precision is None else (both.T @ precision).T
    solved, solved_target = both.tensor_split([columns.shape[1]], dim=1)
    inner = columns.T @ solved
    inner.diagonal().add_(1)
    half = torch.linalg.solve_triangular(torch.linalg.cholesky(inner), solved.T, upper=False)
    diagonal = (1 if precision is None else precision.diagonal()) - half.square().sum(dim=0)
    return ((solved_target - half.T @ (half @ target)) / diagonal[:, None]).square().mean()
