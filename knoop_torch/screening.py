"""The whole pipeline: inputs, knockoffs, statistic, selection, result."""

from dataclasses import replace
from typing import Any

import torch

from knoop_torch.data.batches import Batches, as_batches
from knoop_torch.data.dataset import Dataset, from_rows, from_tall_rows, reduced_rows
from knoop_torch.data.ranks import from_first_rank, world_size
from knoop_torch.data.sampling import in_canonical_order, sample_size, sampled
from knoop_torch.data.shard import Plan
from knoop_torch.data.streams import read_stream
from knoop_torch.data.table import Table, read_table
from knoop_torch.inference import infer
from knoop_torch.knockoffs.recursion import Sampler
from knoop_torch.options import Options, read_device
from knoop_torch.record import Record
from knoop_torch.result import Screening
from knoop_torch.runtime.messages import warn
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.progress import reporting
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.scoring import held_out_scores, is_worth_scoring, scored_rows
from knoop_torch.selection.cross_validation import cross_validate
from knoop_torch.selection.rules import Rule
from knoop_torch.statistics.auto import Auto
from knoop_torch.statistics.custom import CustomStatistic


def screen(
    X: Any,
    y: Any = None,
    *,
    fdr: float | None = None,
    top_k: int | str | None = None,
    min_features: int = 0,
    statistic: str | CustomStatistic = "auto",
    test: str = "calibrated",
    layers: int = 3,
    draws: int = 1,
    task: str = "auto",
    groups: Any = "auto",
    covariance: Any = None,
    sampler: Sampler | None = None,
    cv_model: Any = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Screening:
    """Find the columns of X that matter for y.

    With the calibrated test, the expected share of useless groups among those selected is at most
    `fdr`. That is exact for independent Gaussian rows with the given `covariance`, and approximate
    otherwise. `top_k`, `min_features` and the paper's test carry no guarantee.

    Args:
        X: `(rows, features)` as a tensor, array, sparse matrix or data frame. Without y, an
            iterable of `(X, y)` batches; under `torch.distributed`, every rank passes its own.
        y: `(rows,)` numbers or labels, or `(rows, outputs)` numbers.
        fdr: The false discovery rate. It is 0.1 unless this or `top_k` is given.
        top_k: Keep this many of the best-ranked features, or "auto" for the fewest that let a
            network predict held-out rows as well as any number does, which suits training. "cv"
            chooses the number for a linear model or `cv_model`.
        min_features: Fill a smaller selection up from the ranking.
        statistic: "auto" is linear where that is adequate, and else finds curves, steps and
            interactions. Or "reweighted", "ridgeless", "neural", an object of their classes, or a
            function from the `(rows, copies, features)` design and y to `(copies, features)`.
        test: "calibrated", or "paper" for Algorithm 3 with Benjamini-Hochberg.
        layers: Each feature gets `2**layers - 1` knockoff copies.
        draws: How many knockoff draws to aggregate, for a selection that hardly moves with `seed`.
        task: "regression", "classification", or "auto" to tell from y.
        groups: "auto" tests as one what cannot be told apart. Or None, or a label per feature.
        covariance: The true covariance of X, where it is known.
        sampler: A function from a matrix to one knockoff of it, in place of Gaussian knockoffs.
        cv_model: For `top_k="cv"`: an object with `fit` and `predict`, or a function from
            `(X_train, y_train, X_test, y_test)` to an error. By default ridge or logistic.
        seed: One seed gives one result on one device.
        device: Where to work and leave the result. By default where X is. Tall data goes there in
            blocks, and may be larger than the device.
        progress: Whether to show progress bars. By default on long work in a terminal or notebook.

    >>> X = torch.randn(500, 30, generator=torch.Generator().manual_seed(0))
    >>> sorted(screen(X, X[:, 3] - X[:, 7], top_k=2).selected_names)
    ['x3', 'x7']
    """
    rule = Rule.checked(fdr, top_k, None, min_features)
    tune = rule.top_k == "cv"
    options = Options.checked(
        statistic, test, layers, task, groups, covariance, sampler, tune, cv_model, seed, draws
    )
    home = read_device(device)
    with reporting(progress):
        if y is None:
            record = _from_stream(as_batches(X), rule, options, home)
        else:
            table = read_table(X, y, task)
            rule.check_width(len(table.schema.names))
            record = _record(table, None, None, rule, options, home or table.values.device)
    for note in record.notes:
        warn(note)
    return Screening._chosen(record, rule)


def _from_stream(
    batches: Batches, rule: Rule, options: Options, device: torch.device | None
) -> Record:
    """Read on every rank, screen on the first, and share the record."""
    sample = options.needs_rows or options.checks_fit or isinstance(rule.top_k, str)
    plan = Plan(
        options.task, options.copies, options.seed, sample, not options.needs_rows,
        options.check_size, options.balanced,
    )  # fmt: skip
    stream = read_stream(batches, plan, device)

    def work() -> Record:
        record = _record(stream.table, stream.reduced, stream.n_rows, rule, options, stream.device)
        return record.to("cpu") if world_size() > 1 else record

    return from_first_rank(work).to(stream.device)


def _record(
    table: Any, reduced: Dataset | None, streamed: int | None, rule: Rule, options: Options,
    device: torch.device,
) -> Record:  # fmt: skip
    """Screen a table. Of so many `streamed` rows it may be a sample, beside `reduced`."""
    data, rows = (reduced, table) if reduced else _prepare(table, options, device)
    in_folds = replace(options, task=data.task)

    def rank(fold: Table) -> torch.Tensor:
        return infer(*_prepare(fold, in_folds, device), in_folds).findings.ranking

    with full_precision(device):
        found, curve, held_out = infer(data, rows, options), None, None
        used = {"This screening": found.n_rows}
        if rule.top_k == "auto" or is_worth_scoring(rows, data.task, found, rule, options):
            scored = scored_rows(rows, data.task, options.seed).to(device)
            held_out = held_out_scores(scored, data.task, found, rank, options.seed)
            used |= {"top_k='auto'": len(scored.values)} if rule.top_k == "auto" else {}
        if options.tune:
            used["Cross-validation"] = len(table.values)
            most = int(found.findings.tested.sum())
            curve = cross_validate(
                table, data.task, rank, most, options.cv_model, options.seed, device
            )
    untested = (~found.findings.tested).nonzero()[:, 0].tolist()
    left_out = dict.fromkeys(untested, "constant in the sample") | data.left_out()
    notes, n_rows = data.notes(), streamed or len(table.values)
    if work := next((work for work, count in used.items() if count < n_rows), None):
        notes.append(
            f"{work} needs the rows themselves, so it used a seeded sample of {used[work]:,} of "
            f"the {'stream' if streamed else 'table'}'s {n_rows:,} rows."
        )
    return Record(
        found.findings, data.schema.names, data.task, data.n_rows, options.record(found.route),
        left_out, tuple(notes), curve, held_out,
    )  # fmt: skip


def _prepare(table: Table, options: Options, device: torch.device) -> tuple[Dataset, Table]:
    """Standardise a table on `device`, or reduce it if it is tall. Also return rows to look at.

    Rows go over only once they are known to fit. All of a tall table's stay where they are.
    """
    rows, width = table.values.shape
    most = reduced_rows(options.copies, width, table.target.values.shape[1])
    size = max(most, sample_size(width))
    generator = make_generator(options.seed, "sample", table.values.device)
    with full_precision(device):
        if rows <= most or options.needs_rows:
            if isinstance(options.statistic, Auto) and options.covariance is not None:
                table = sampled(table, size, False, generator)
            options.check_size(len(table.values), width, device)
            table = table.to(device)
            return from_rows(table, options.task), table
        options.check_size(most, width, device)
        data = from_tall_rows(table, options.task, device)
        if options.checks_fit:
            classes = data.task == "classification" and table.target.values.shape[1] == 1
            table = in_canonical_order(sampled(table, size, classes, generator).to(device))
        return data, table
