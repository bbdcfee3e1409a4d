"""Rows that were made up on the line between two others of their class, as SMOTE does."""

import torch
from torch import Tensor

from knoop_torch.data.scaling import standardise
from knoop_torch.data.table import Table
from knoop_torch.runtime.precision import TINY_32
from knoop_torch.runtime.sharing import once

# The rows that are probed, the neighbours of each, and the most columns that are compared.
_PROBES, _NEIGHBOURS, _MOST_COLUMNS = 128, 12, 256
# A row is between two others if the directions to them have this cosine, and it differs from each
# in these columns at least. Real rows on a grid are too, but then in every class.
_STRAIGHT, _FEWEST_COLUMNS = -1 + 2e-5, 3
# A class is oversampled with these hits and this share of its probes, if some other class has at
# most the last share of that rate.
_FEWEST_HITS, _SHARE, _CLEAN_SHARE = 4, 0.1, 0.1


def interpolation_note(table: Table) -> str | None:
    """Warn if one class has many interpolated rows, and another has next to none."""
    n_rows, width = table.values.shape
    if n_rows <= 2 * _NEIGHBOURS or width < _FEWEST_COLUMNS:
        return None
    at, between = _between(table.values)
    if between.sum() < _FEWEST_HITS:
        return None
    labels, codes, _ = table.target.classes()
    codes = codes.to(at.device)[at]
    hits, probes = (part.bincount(minlength=len(labels)) for part in (codes[between], codes))
    shares = hits / probes.clamp_min(1)
    worst, clean = int(hits.argmax()), shares[probes >= _FEWEST_HITS]
    if shares[worst] < _SHARE or not (clean <= _CLEAN_SHARE * shares[worst]).any():
        return None
    label = labels[worst]
    return (
        f"Many rows of the class {label if isinstance(label, str) else f'{label:g}'!r} are "
        "interpolated between two others, as by SMOTE. They depend on those, so the FDR does not "
        "hold. Screen before oversampling, with sample_weight if the classes are to be balanced."
    )


@once
def _between(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows that were probed, and which of them lie between two of their neighbours."""
    (n_rows, width), device = values.shape, values.device
    some = torch.arange(0, width, -(-width // _MOST_COLUMNS), device=device)
    rows = standardise(values.index_select(1, some))[0]
    at = torch.arange(0, n_rows, -(-n_rows // _PROBES), device=device)
    distances = torch.addmm(rows.square().sum(dim=1), rows[at], rows.T, alpha=-2)
    steps = rows[distances.topk(1 + _NEIGHBOURS, largest=False).indices] - rows[at, None]
    moves = (steps != 0).sum(dim=2, keepdim=True) >= _FEWEST_COLUMNS
    unit = steps / steps.norm(dim=2, keepdim=True).clamp_min(TINY_32) * moves
    return at, (unit @ unit.mT).amin(dim=(1, 2)) < _STRAIGHT
