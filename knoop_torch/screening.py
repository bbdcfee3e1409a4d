"""The whole pipeline, stage by stage."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import torch

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.features import Described
from knoop_torch.data.intake import Declared, read_table
from knoop_torch.data.preprocessing import without_copies
from knoop_torch.data.table import Table
from knoop_torch.diagnostics.notes import notes_on
from knoop_torch.knockoffs.recursion import Sampler
from knoop_torch.models.summaries import summarised, without_wide_features
from knoop_torch.options import OPTIONS, as_code, checked
from knoop_torch.result.repeating import provenance
from knoop_torch.result.screening import Screening, selected
from knoop_torch.runtime.devices import working_device
from knoop_torch.runtime.factorisations import checked_at_the_end
from knoop_torch.runtime.memory import explaining_shortage
from knoop_torch.runtime.messages import as_notes, warn
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.progress import reporting, stage
from knoop_torch.selection.cross_validation import cross_validate
from knoop_torch.selection.default import ClosedForm
from knoop_torch.selection.drawn import DrawnKnockoffs
from knoop_torch.selection.effects import with_effects
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import Method
from knoop_torch.selection.rules import Rule
from knoop_torch.selection.scoring import held_out_scores, is_worth_scoring
from knoop_torch.statistics.auto import Auto
from knoop_torch.statistics.custom import CustomStatistic
from knoop_torch.streams.batches import as_batches
from knoop_torch.streams.plan import Plan
from knoop_torch.streams.ranks import from_first_rank, world_size
from knoop_torch.streams.reading import read_stream
from knoop_torch.streams.source import Source, standardised

SHORTAGE = (
    "Free some memory, or screen fewer rows or columns at a time. If X is on a GPU, move it to the "
    "CPU: with device='cuda' a tall X goes over in blocks, and device='cpu' needs none."
)


def screen(
    X: Any,
    y: Any = None,
    *,
    dim: int | None = None,
    fdr: float | None = None,
    top_k: int | str | None = None,
    min_features: int = 0,
    statistic: str | CustomStatistic = "auto",
    test: str = "calibrated",
    layers: int = 3,
    draws: int = 1,
    task: str = "auto",
    categorical: Any = None,
    feature_names: Any = None,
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
        X: `(rows, features)` as a tensor, array, sparse matrix or data frame, or a tuple or dict
            of several arrays. Without y, an iterable of `(X, y)` batches, whose third item may map
            "sample_weight", "clusters" and "time" to their rows'. Under `torch.distributed`, every
            rank passes its own.
        y: `(rows,)` numbers or labels, `(rows, outputs)` numbers that may be partly missing, or
            (event, time) records.
        dim: The axis that lists the features, if X has more than two. A feature is then a whole
            slice, such as a channel, a token or a sensor's window.
        fdr: The false discovery rate. It is 0.1 unless this or `top_k` is given.
        top_k: Keep this many of the best-ranked features, or "auto" for the fewest that let a
            network predict held-out rows as well as any number does, which suits training. "cv"
            chooses the number for a linear model or `cv_model`.
        min_features: Fill a smaller selection up from the ranking.
        statistic: "auto" fits lines, curves, steps and interactions, and draws knockoffs only with
            `covariance` or `sampler`. Or "reweighted", "ridgeless", "neural", an object of their
            classes, or a function from the `(rows, copies, features)` design and y to
            `(copies, features)`.
        test: "calibrated", or "paper" for Algorithm 3 with Benjamini-Hochberg.
        layers: Each feature gets `2**layers - 1` knockoff copies, where they are drawn.
        draws: How many knockoff draws to aggregate, for a selection that hardly moves with `seed`.
        task: "regression", "classification", "ordinal", "survival", or "auto" to tell from y.
        categorical: Names or positions of the columns that hold category codes. Among several
            inputs, a matrix of integers beside floats does so anyway.
        feature_names: A name for each feature of an X that has none.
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
    call = Call.of(locals())
    with call.running():
        if y is None:
            source = read_stream(as_batches(X, call.plan.declared), call.plan, call.work_on)
            findings = on_first_rank(partial(call.run, source), source.device)
        else:
            table = read_table(X, y, task, call.plan.declared)
            call.rule.check_width(len(table.schema.names))
            findings = call.run(source := Source.of(table, call.work_on))
    return call.result(findings, source)


@dataclass(frozen=True)
class Call:
    """The checked options of a screening, with the `device` that was asked for.

    `arguments` has those that are not at their defaults, as code.
    """

    rule: Rule
    method: Method
    plan: Plan
    device: torch.device | None
    progress: bool | None
    arguments: Mapping[str, str]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Call":
        """Take the arguments of `screen`. Those that are left out have their defaults."""
        rule, options = checked({name: o.default for name, o in OPTIONS.items()} | dict(arguments))
        estimated = options["covariance"] is None and options["sampler"] is None
        kind = (
            ClosedForm if estimated and isinstance(options["statistic"], Auto) else DrawnKnockoffs
        )
        method = kind(**{field.name: options[field.name] for field in fields(Method)})
        features = Described(arguments.get("dim"), options["feature_names"], options["categorical"])
        weights, clusters = options["sample_weight"], options["clusters"]
        plan = method.plan(Declared(weights, clusters, options["series"], features=features))
        return cls(rule, method, plan, options["device"], options["progress"], as_code(arguments))

    @property
    def work_on(self) -> torch.device | None:
        """The device to work on, or None for X's own."""
        return self.device and working_device(self.device)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show the progress of the work within, and explain a shortage of memory."""
        shortage = explaining_shortage("The screening", SHORTAGE)
        with shortage, reporting(self.progress), stage("Screening"):
            yield

    def run(self, source: Source) -> Findings:
        """Take the rows as they were read through all stages."""
        with full_precision(source.device):
            return checked_at_the_end(lambda: self.findings(preprocessed(source, self.method)))

    def result(self, findings: Findings, source: Source) -> Screening:
        """Apply the rule, and warn of every note."""
        for note in findings.notes:
            warn(note)
        return selected(findings, self.rule, self.device or source.home)

    def findings(self, source: Source) -> Findings:
        """Standardise the `preprocessed` rows, and test the features."""
        with stage("Preparing the columns"):
            data = standardised(source, self.plan, self.method.keep)
        with as_notes() as notes:
            found = self.described(source, data, self.method.infer(data))
        found = replace(found, notes=(*notes, *found.notes))
        return with_effects([found], self.rule, source.counts)[0]

    def described(self, source: Source, data: Dataset, found: Findings) -> Findings:
        """Add the validation curves, the options and the notes."""
        rule, method, plan = self.rule, self.method, replace(self.plan, task=data.task)

        def rank(fold: Table) -> torch.Tensor:
            return method.infer(standardised(Source.of(fold, source.device), plan)).ranking

        if rule.top_k == "auto" or is_worth_scoring(data, found, method, rule):
            found = replace(found, held_out=held_out_scores(data, found, rule, rank, method.seed))
        if rule.top_k == "cv" and source.table is not None:
            most, model = int(found.tested.sum()), method.cv_model
            curve = cross_validate(
                source.table, data.task, rank, most, model, method.seed, source.device
            )
            found = replace(found, curve=curve)
        options = method.record(found.route, (source.table or data).facts)
        if any(data.schema.shapes) and (dim := plan.declared.features.dim) is not None:
            options["dim"] = int(dim)
        options |= provenance(source.device, self.arguments)
        if (rows := source.table or source.head) and rows.target.names:
            options["target"] = [*rows.target.names]
        return replace(found, options=options, notes=notes_on(source, data, found, method))


@stage("Preparing the columns")
def preprocessed(source: Source, method: Method) -> Source:
    """Apply what was declared, count copied rows once, summarise wide features, and mark gaps."""
    if source.table is None:
        return source
    table = without_copies(method.accepted(source.table))
    if table.schema.has_wide_features:
        table = summarised(table, method.task, method.seed)
        in_order = source.kind == "table"
        head = table if in_order else source.head and without_wide_features(source.head)
        source = replace(source, head=head)
    return source.with_table(method.with_gaps(table, source.device))


def on_first_rank(work: Callable[[], Findings], device: torch.device) -> Findings:
    """Every rank has read its share of a stream. One screens it, and all get the findings."""
    return from_first_rank(lambda: work().to("cpu") if world_size() > 1 else work()).to(device)
