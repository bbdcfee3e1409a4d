"""Features for which it matters whether a cell is missing, and which so get a column for that."""

from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.data.arrangement import in_order
from knoop_torch.data.dataset import from_rows
from knoop_torch.data.repeats import row_hashes
from knoop_torch.data.scaling import standardise
from knoop_torch.data.table import Table
from knoop_torch.models.problem import Problem
from knoop_torch.models.search import fit_lines
from knoop_torch.models.terms import columns_in
from knoop_torch.runtime.messages import listing
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.streams.sampling import sample_size, sampled

# With fewer gaps, or fewer filled cells, any outlier among them would be a finding.
_FEWEST_CELLS = 3


def with_telling_gaps(table: Table, task: str, seed: int, device: torch.device) -> Table:
    """Add a column for missing cells where they matter."""
    table = with_gaps(table, plain := plain_gaps(table))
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
    values = _columns(table, at := [c for c, owner in enumerate(owners) if owner in gappy])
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
    gaps = _columns(rows, [gappy[feature] for feature in features]).isnan().float()
    patterns: dict[int, list[int]] = {}
    for at, pattern in enumerate(row_hashes(gaps.T).tolist()):
        patterns.setdefault(pattern, []).append(at)
    sets = list(patterns.values())
    found = problem.telling(standardise(gaps[:, [alike[0] for alike in sets]])[0])
    return [[features[at] for at in sets[pattern]] for pattern in found]


def with_gaps(table: Table, features: list[int]) -> Table:
    """Give each of these features a column that is 1 where its cell is missing."""
    if not features:
        return table
    gaps = _columns(table, [table.schema.owners.index(feature) for feature in features]).isnan()
    gaps = gaps.to(table.values.dtype)
    values = torch.cat([table.values, gaps.to_sparse() if table.values.is_sparse else gaps], dim=1)
    values = values.coalesce() if values.is_sparse else values
    return replace(table, values=values, schema=table.schema.with_columns(features))


def _gappy(table: Table) -> dict[int, int]:
    """Return the features that have both some gaps and some cells, each with one of its columns."""
    values = table.values
    cells = values.values() if values.is_sparse else values
    if not cells.is_floating_point() or not cells.sum().isnan():
        return {}
    if values.is_sparse:
        missing = values.indices()[1][cells.isnan()].bincount(minlength=values.shape[1])
    else:
        missing = cells.isnan().sum(dim=0)
    some = (missing.minimum(len(values) - missing) >= _FEWEST_CELLS).nonzero()[:, 0]
    return {table.schema.owners[column]: column for column in some.tolist()}


def _columns(table: Table, at: list[int]) -> Tensor:
    return table.values.index_select(1, torch.tensor(at, device=table.values.device)).to_dense()
