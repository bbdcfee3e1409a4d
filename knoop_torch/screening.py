"""The whole pipeline: inputs, knockoffs, statistic, selection, result."""

from dataclasses import replace
from typing import Any

import torch

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.intake import Declared, read_table
from knoop_torch.data.table import Table
from knoop_torch.inference import Inference, infer
from knoop_torch.knockoffs.recursion import Sampler
from knoop_torch.options import Options, read_device
from knoop_torch.preparation import prepared, standardised
from knoop_torch.record import Record
from knoop_torch.result import Screening
from knoop_torch.runtime.memory import keep_freed_memory
from knoop_torch.runtime.messages import warn
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.progress import reporting, stage
from knoop_torch.scoring import held_out_scores, is_worth_scoring, scored_rows
from knoop_torch.selection.cross_validation import cross_validate
from knoop_torch.selection.doubts.identifiers import identifier_note
from knoop_torch.selection.doubts.interpolation import interpolation_note
from knoop_torch.selection.doubts.leaks import leak_note
from knoop_torch.selection.doubts.neighbours import dependence_note
from knoop_torch.selection.rules import Rule
from knoop_torch.statistics.custom import CustomStatistic
from knoop_torch.streams.batches import Batches, as_batches
from knoop_torch.streams.ranks import from_first_rank, world_size
from knoop_torch.streams.reading import Stream, read_stream
from knoop_torch.streams.shard import Plan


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
    keep: Any = None,
    sample_weight: Any = None,
    clusters: Any = None,
    series: bool = False,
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
    otherwise. Dependent rows must be declared. `top_k`, `min_features` and the paper's test carry
    no guarantee.

    Args:
        X: `(rows, features)` as a tensor, array, sparse matrix or data frame. Without y, an
            iterable of `(X, y)` batches, whose third item may map "sample_weight", "clusters" and
            "time" to their rows'. Under `torch.distributed`, every rank passes its own.
        y: `(rows,)` numbers or labels, `(rows, outputs)` numbers that may be partly missing, or
            (event, time) records.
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
        task: "regression", "classification", "ordinal", "survival", or "auto" to tell from y.
        keep: Names or positions of covariates: always selected, adjusted for, and not tested.
        sample_weight: One weight for each row, or the name of a column of X. Only ratios count.
        clusters: One label for each row, or a column's name. Rows that share one are dependent.
        series: Whether the rows are in time order, within each cluster if there are any.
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
        statistic, test, layers, task, groups, covariance, sampler, tune, cv_model, seed, draws,
        keep,
    )  # fmt: skip
    declared, home = Declared(sample_weight, clusters, series), read_device(device)
    keep_freed_memory()
    with reporting(progress), stage("Screening"):
        if y is None:
            record = _from_stream(as_batches(X, declared), declared, rule, options, home)
        else:
            table = read_table(X, y, task, declared)
            rule.check_width(len(table.schema.names))
            whole = Stream(table, None, len(table.values), home or table.values.device, table)
            record = _record(whole, "table", rule, options)
    for note in record.notes:
        warn(note)
    return Screening._chosen(record, rule)


def _from_stream(
    batches: Batches, declared: Declared, rule: Rule, options: Options, device: torch.device | None
) -> Record:
    """Read on every rank, screen on the first, and share the record."""
    sample = options.needs_rows or options.checks_fit or isinstance(rule.top_k, str)
    plan = Plan(
        options.task, options.copies, options.seed, sample, not options.needs_rows,
        options.check_size, options.balanced, declared,
    )  # fmt: skip
    stream = read_stream(batches, plan, device)

    def work() -> Record:
        record = _record(stream, "stream", rule, options)
        return record.to("cpu") if world_size() > 1 else record

    return from_first_rank(work).to(stream.device)


def _record(source: Stream, noun: str, rule: Rule, options: Options) -> Record:
    """Screen all the rows of a table or stream, or what is left of a long one."""
    device, curve, held_out = source.device, None, None
    with full_precision(device):
        table, data, rows = prepared(source, options)
        in_folds = replace(options, task=data.task)

        def rank(fold: Table) -> torch.Tensor:
            return infer(*standardised(fold, in_folds, device), in_folds).findings.ranking

        found, used = infer(data, rows, options), {}
        if table is not None and rows is not None:
            if not data.reduced or found.n_rows < data.n_rows:
                used["This screening"] = len(rows.values)
            if rule.top_k == "auto" or is_worth_scoring(rows, data, found, rule, options):
                scored = scored_rows(rows, data.task, options.seed).to(device)
                held_out = held_out_scores(scored, data.task, found, rank, options.seed)
                used |= {"top_k='auto'": len(scored.values)} if rule.top_k == "auto" else {}
            if options.tune:
                used["Cross-validation"] = len(table.values)
                most = int(found.findings.tested.sum())
                curve = cross_validate(
                    table, data.task, rank, most, options.cv_model, options.seed, device
                )
        notes = [*data.notes(), *_notes(source.head, table, rows, data, device)]
    copies = len(source.table.values) - len(table.values) if source.table and table else 0
    if work := next((w for w, count in used.items() if count + copies < source.n_rows), None):
        notes.append(
            f"{work} needs the rows themselves, so it used a seeded sample of {used[work]:,} of "
            f"the {noun}'s {source.n_rows:,} rows."
        )
    facts = table.facts if table else data.facts
    n_rows = len(rows.values) if rows and not data.reduced else data.n_rows
    return Record(
        found.findings, data.schema.names, data.task, n_rows, options.record(found.route, facts),
        _left_out(data, found), tuple(notes), curve, held_out, data.schema.keep,
    )  # fmt: skip


@stage("Checking the rows")
def _notes(
    head: Table | None, table: Table | None, rows: Table | None, data: Dataset, device: torch.device
) -> list[str]:
    """Return what was done to the table, and every doubt about it. `head` has its own order."""
    notes: list[str | None] = [note for part in (head, table) if part for note in part.notes]
    notes.append(leak_note(data))
    notes.append(identifier_note(head, data.schema.keep) if head else None)
    if not (table or head or data).facts.dependent:
        if rows and rows.target.has_classes(data.task):
            notes.append(interpolation_note(scored_rows(rows, data.task, 0).to(device)))
        notes.append(dependence_note(head, data.task, device) if head else None)
    return [note for note in dict.fromkeys(notes) if note]


def _left_out(data: Dataset, found: Inference) -> dict[int, str]:
    untested = (~found.findings.tested).nonzero()[:, 0].tolist()
    reasons = data.left_out() | dict.fromkeys(found.explained, "follows from those in keep")
    return {at: reasons.get(at, "constant in the sample") for at in untested}
