"""The whole pipeline: inputs, knockoffs, statistic, selection, result."""

from dataclasses import replace
from typing import Any

import torch

from knoop_torch.data.batches import Batches, as_batches
from knoop_torch.data.dataset import Dataset, from_rows, from_tall_rows, reduced_rows
from knoop_torch.data.ranks import from_first_rank, world_size
from knoop_torch.data.shard import Plan
from knoop_torch.data.streams import read_stream
from knoop_torch.data.table import Table, read_table
from knoop_torch.knockoffs.copies import Population, gaussian_design, sampled_design
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.knockoffs.recursion import Sampler
from knoop_torch.options import Options, read_device
from knoop_torch.record import Record
from knoop_torch.result import Screening
from knoop_torch.runtime.messages import warn
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.progress import reporting
from knoop_torch.selection.cross_validation import cross_validate
from knoop_torch.selection.findings import Findings, conclude
from knoop_torch.selection.rules import Rule
from knoop_torch.statistics.base import column_leads
from knoop_torch.statistics.custom import CustomStatistic, custom_evidence


def screen(
    X: Any,
    y: Any = None,
    *,
    fdr: float | None = None,
    top_k: int | str | None = None,
    min_features: int = 0,
    statistic: str | CustomStatistic = "reweighted",
    test: str = "calibrated",
    layers: int = 3,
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
        top_k: Keep this many of the best-ranked features, or "cv" to cross-validate the number.
        min_features: Fill a smaller selection up from the ranking.
        statistic: "reweighted", "ridgeless", "neural", an object of their classes, or a
            function from the `(rows, copies, features)` design and y to `(copies, features)`.
        test: "calibrated", or "paper" for Algorithm 3 with Benjamini-Hochberg.
        layers: Each feature gets `2**layers - 1` knockoff copies.
        task: "regression", "classification", or "auto" to tell from y.
        groups: "auto" tests near-duplicates as one. Or None, or one label per feature.
        covariance: The true covariance of X, where it is known.
        sampler: A function from a matrix to one knockoff of it, in place of Gaussian knockoffs.
        cv_model: For `top_k="cv"`: an object with `fit` and `predict`, or a function from
            `(X_train, y_train, X_test, y_test)` to an error. By default ridge or logistic.
        seed: One seed gives one result on one device.
        device: Where to work and leave the result. By default where X is.
        progress: Whether to show progress bars. By default on long work in a terminal or notebook.

    >>> X = torch.randn(500, 30, generator=torch.Generator().manual_seed(0))
    >>> sorted(screen(X, X[:, 3] - X[:, 7], top_k=2).selected_names)
    ['x3', 'x7']
    """
    rule = Rule.checked(fdr, top_k, None, min_features)
    tune = rule.top_k == "cv"
    options = Options.checked(
        statistic, test, layers, task, groups, covariance, sampler, tune, cv_model, seed
    )
    home = read_device(device)
    with reporting(progress):
        if y is None:
            record = _from_stream(as_batches(X), options, home)
        else:
            table = read_table(X, y, task, home)
            rule.check_width(len(table.schema.names))
            record = _record(_prepare(table, options), table, options)
    for note in record.notes:
        warn(note)
    return Screening._chosen(record, rule)


def _from_stream(batches: Batches, options: Options, device: torch.device | None) -> Record:
    """Read on every rank, screen on the first, and share the record."""
    sample, moments = options.needs_rows or options.tune, not options.needs_rows
    plan = Plan(options.task, options.copies, options.seed, sample, moments, options.check_size)
    stream = read_stream(batches, plan, device)

    def work() -> Record:
        table: Any = stream.table
        record = _record(stream.reduced or _prepare(table, options), table, options)
        record = replace(record, notes=(*record.notes, *stream.notes()))
        return record.to("cpu") if world_size() > 1 else record

    return from_first_rank(work).to(stream.device)


def _record(data: Dataset, table: Table | None, options: Options) -> Record:
    """Screen a data set. The table has its rows, or a sample, for the steps that need any."""
    in_folds = replace(options, task=data.task)

    def rank(fold: Table) -> torch.Tensor:
        return _find(_prepare(fold, in_folds), fold, in_folds).ranking

    with full_precision(data.columns.device):
        findings, curve = _find(data, table, options), None
        if options.tune and table is not None:
            most = int(findings.tested.sum())
            curve = cross_validate(table, data.task, rank, most, options.cv_model, options.seed)
    names, left_out, notes = data.schema.names, data.left_out(), tuple(data.notes())
    return Record(findings, names, data.task, data.n_rows, options.record(), left_out, notes, curve)


def _prepare(table: Table, options: Options) -> Dataset:
    rows, width = table.values.shape
    most = reduced_rows(options.copies, width, table.target.values.shape[1])
    tall = rows > most and not options.needs_rows
    options.check_size(most if tall else rows, width, table.values.device)
    with full_precision(table.values.device):
        return (from_tall_rows if tall else from_rows)(table, options.task)


def _find(data: Dataset, table: Table | None, options: Options) -> Findings:
    population = Population(data.columns, data.n_rows, data.scaling, options.covariance)
    grouping = Grouping(data, population.rows, options.groups)
    if options.sampler is not None and table is not None:
        design = sampled_design(
            data, table.values, options.sampler, grouping.of_columns, options.layers, options.seed
        )
    else:
        design = gaussian_design(
            data, population, grouping.of_columns, options.copies, options.seed
        )
    if options.built_in:
        evidence = options.built_in._evidence(design, options.seed, options.test == "calibrated")
    else:
        evidence = custom_evidence(options.statistic, design, data, options.seed)
    lead = column_leads(design) if evidence.lead is None else evidence.lead
    return conclude(evidence, options.test, grouping, lead)
