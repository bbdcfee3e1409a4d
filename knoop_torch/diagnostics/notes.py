"""The notes on a screening: what was done to its table, and what the diagnostics found."""

from knoop_torch.data.dataset import Dataset
from knoop_torch.diagnostics.class_codes import codes_note
from knoop_torch.diagnostics.dependence import dependence_note
from knoop_torch.diagnostics.identifiers import identifier_note
from knoop_torch.diagnostics.interpolation import interpolation_note
from knoop_torch.diagnostics.leaks import leak_note
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import Method
from knoop_torch.selection.scoring import scored_rows
from knoop_torch.streams.sampling import sampled
from knoop_torch.streams.source import Source

# The rows that are sampled for the diagnostics of y.
_FEW_ROWS = 4000


@stage("Checking the rows")
def notes_on(source: Source, data: Dataset, found: Findings, method: Method) -> tuple[str, ...]:
    """Return each note once."""
    head, table, device = source.head, source.table, source.device
    notes: list[str | None] = [*data.notes()]
    notes += [note for part in (head, table) if part for note in part.notes]
    few, rows = None, data.rows or head
    guessed = (method.task, data.task) == ("auto", "regression")
    if rows and (guessed or (data.reduced and data.task != "classification")):
        generator = make_generator(0, "doubts", rows.values.device)
        few = sampled(rows, _FEW_ROWS, False, generator).to(device)
    notes.append(leak_note(data, few))
    notes.append(codes_note(few) if few and guessed else None)
    notes.append(identifier_note(head, data.schema.keep) if head else None)
    if not (table or head or data).facts.dependent:
        if data.rows and data.rows.target.has_classes(data.task):
            notes.append(interpolation_note(scored_rows(data, seed=0).to(device)))
        notes.append(dependence_note(head, data.task, device) if head else None)
    notes.append(_sample_note(source, data, found, method))
    return tuple(note for note in dict.fromkeys(notes) if note)


def _sample_note(source: Source, data: Dataset, found: Findings, method: Method) -> str | None:
    """Name the first work that has seen only some of the rows."""
    if source.table is None or data.rows is None:
        return None
    used = {}
    if not data.reduced or found.sampled:
        used["This screening"] = data.rows
    if method.top_k == "auto":
        used["top_k='auto'"] = scored_rows(data, method.seed)
    if method.top_k == "cv":
        used["Cross-validation"] = source.table
    for work, rows in used.items():
        if len(rows.values) + source.copies < source.n_rows:
            return (
                f"{work} needs the rows themselves, so it used a seeded sample of "
                f"{len(rows.values):,} of the {source.kind}'s {source.n_rows:,} rows."
            )
    return None
