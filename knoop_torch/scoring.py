"""When a screening also measures its held-out scores, and on which rows."""

from collections.abc import Callable

from torch import Tensor

from knoop_torch.data.dataset import Dataset, from_rows, needs_modelling
from knoop_torch.data.table import Table
from knoop_torch.inference import Inference
from knoop_torch.options import Options
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.selection import leftover
from knoop_torch.selection.judgement import FEWEST_ROWS, folds_needed, judge, learner_rank
from knoop_torch.selection.rules import Rule
from knoop_torch.selection.size import HeldOut
from knoop_torch.streams.sampling import sample_size, sampled

# A fold takes about as long as testing this many groups of the learner.
_GROUPS_PER_FOLD = 20
# Outside these bounds the screening is so quick, or the networks so large, that scores must be
# asked for.
_FEWEST_CELLS, _MOST_COLUMNS = 50_000, 10_000
# With more rows to a column, what is not discovered is too little to matter.
_ROWS_PER_COLUMN = 4


def scored_rows(table: Table, task: str, seed: int, most: int | None = None) -> Table:
    """Return the rows to score on: all, or a sample that keeps the rows of rare classes."""
    generator = make_generator(seed, "scored rows", table.values.device)
    size = most or sample_size(table.values.shape[1])
    return sampled(table, size, table.may_be_balanced(task), generator)


@stage("Looking for lost signal")
def is_worth_scoring(
    table: Table, data: Dataset, found: Inference, rule: Rule, options: Options
) -> bool:
    """Tell whether scores that nobody asked for come cheaply, or an FDR mask seems to need them."""
    if not options.checks_fit or options.tune or not _is_plain(table):
        return False
    (rows, width), task = table.values.shape, data.task
    if rows * width < _FEWEST_CELLS or rows < FEWEST_ROWS or width > _MOST_COLUMNS:
        return False
    if found.examined >= _GROUPS_PER_FOLD * folds_needed(rows, _classes(table, task)):
        return True
    if rule.fdr is None:
        return False
    mask = found.findings.q_values <= rule.fdr
    if found.signals and not mask.any():
        return True
    if mask.any() and rows > _ROWS_PER_COLUMN * width:
        return False
    few = _dataset(scored_rows(table, task, options.seed, leftover.MOST_ROWS), task)
    return few is not None and leftover.others_help(few, mask)


@stage("Scoring")
def held_out_scores(
    table: Table, task: str, found: Inference, rank: Callable[[Table], Tensor], seed: int
) -> HeldOut:
    """Score every size. `rank` screens a fold, where the learner cannot stand in for it."""
    data = _dataset(table, task) if len(table.values) >= FEWEST_ROWS else None
    if data is None:
        raise ValueError(
            f"Too few rows: top_k='auto' needs {FEWEST_ROWS}, and X and y must vary among the "
            f"{len(table.values):,} that it uses. Pass a number for top_k."
        )
    by_learner = found.route and _is_plain(table) and learner_rank(data, found.route == "linear")
    in_fold = by_learner or (lambda rows: rank(table.rows(rows)))
    return judge(data, _classes(table, task), in_fold, len(found.signals), seed)


def _is_plain(table: Table) -> bool:
    """Tell whether the learner alone can rank a fold, as nothing has to be adjusted for."""
    return not (table.schema.keep or needs_modelling(table))


def _classes(table: Table, task: str) -> Tensor | None:
    return table.target.classes()[1] if table.target.has_classes(task) else None


def _dataset(table: Table, task: str) -> Dataset | None:
    try:
        return from_rows(table, task)
    except ValueError:
        # The whole has passed these checks, so only the sample is constant.
        return None
