"""Features for which it matters whether a cell is missing, and which so get a column for that."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.data.dataset import from_rows
from knoop_torch.data.preprocessing import in_order
from knoop_torch.data.repeats import row_hashes
from knoop_torch.data.scaling import standardise
from knoop_torch.data.table import Table
from knoop_torch.models.problem import Problem
from knoop_torch.models.search import fit_lines
from knoop_torch.models.terms import columns_in
from knoop_torch.runtime.messages import listing
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.runtime.sharing import once
from knoop_torch.streams.sampling import sample_size, sampled

# The fewest gaps, and filled cells, for an indicator. With fewer, any outlier would be a finding.
_FEWEST_CELLS = 3


def with_telling_gaps(table: Table, task: str, seed: int, device: torch.device) -> Table:
    """Add a column for missing cells where they matter."""
    table = with_gaps(table, plain := plain_gaps(table), recurring=True)
    sets = [s for s in telling_gaps(table, task, seed, device) if s[0] not in plain]
    for first, *others in ([table.schema.names[at] for at in alike] for alike in sets):
        fellows = f" It stands for {listing(others)} too, with the same gaps." if others else ""
        table = table.noting(
            f"Whether {first!r} is missing tells about y, so that is tested with its values."
            + fellows
        )
    return with_gaps(table, [alike[0] for alike in sets])


def plain_gaps(table: Table) -> list[int]:
    """Return the features with gaps that are covariates, or hold nothing else, as yes-or-blank."""
    if not (gappy := _gappy(table)):
        return []
    owners = table.schema.owners
    values = _columns(table.values, at := [c for c, owner in enumerate(owners) if owner in gappy])
    varies = values.nan_to_num(-torch.inf).amax(dim=0) > values.nan_to_num(torch.inf).amin(dim=0)
    varying = {owners[column] for column, does in zip(at, varies.tolist(), strict=True) if does}
    return [owner for owner in gappy if owner not in varying or owner in table.schema.keep]


def telling_gaps(table: Table, task: str, seed: int, device: torch.device) -> list[list[int]]:
    """Return sets of features that lack the same cells, where that clearly adds to a linear fit.

    The first of a set is the one that the fit uses most. A column for every feature with gaps
    would cost power where they are chance, and would hide a pattern that several features share.
    """
    if not _gappy(table):
        return []
    generator = make_generator(seed, "gaps", table.values.device)
    size = sample_size(table.values.shape[1])
    rows = in_order(sampled(table, size, False, generator)).to(device)
    try:
        problem = Problem(from_rows(rows, task))
    except ValueError:
        # Whatever is wrong with these rows is reported where they are screened.
        return []
    owners, gappy = problem.data.owners, _gappy(rows)
    lines = fit_lines(problem.rows, problem.data.covariates)
    leaders = [owners[column] for column in columns_in(lines.best_terms)]
    if not (features := [f for f in dict.fromkeys([*leaders, *owners]) if f in gappy]):
        return []
    gaps = _columns(rows.values, [gappy[feature] for feature in features]).isnan().float()
    patterns: dict[int, list[int]] = {}
    for at, pattern in enumerate(row_hashes(gaps.T).tolist()):
        patterns.setdefault(pattern, []).append(at)
    sets = list(patterns.values())
    found = problem.telling(standardise(gaps[:, [alike[0] for alike in sets]])[0])
    return [[features[at] for at in sets[pattern]] for pattern in found]


def with_gaps(table: Table, features: list[int], recurring: bool = False) -> Table:
    """Give each of these features a column that is 1 where its cell is missing."""
    if not features:
        return table
    at = tuple(table.schema.owners.index(feature) for feature in features)
    values = (once(_with_gaps) if recurring else _with_gaps)(table.values, at)
    return replace(table, values=values, schema=table.schema.with_columns(features))


def _with_gaps(values: Tensor, at: tuple[int, ...]) -> Tensor:
    gaps = _columns(values, at).isnan().to(values.dtype)
    values = torch.cat([values, gaps.to_sparse() if values.is_sparse else gaps], dim=1)
    return values.coalesce() if values.is_sparse else values


def _gappy(table: Table) -> dict[int, int]:
    """Return the features that have both some gaps and some cells, each with one of its columns."""
    return {table.schema.owners[column]: column for column in _gappy_columns(table.values)}


@once
def _gappy_columns(values: Tensor) -> list[int]:
    cells = values.values() if values.is_sparse else values
    if not cells.is_floating_point() or not cells.sum().isnan():
        return []
    if values.is_sparse:
        missing = values.indices()[1][cells.isnan()].bincount(minlength=values.shape[1])
    else:
        missing = cells.isnan().sum(dim=0)
    return (missing.minimum(len(values) - missing) >= _FEWEST_CELLS).nonzero()[:, 0].tolist()


def _columns(values: Tensor, at: Sequence[int]) -> Tensor:
    return values.index_select(1, torch.tensor(at, device=values.device)).to_dense()
