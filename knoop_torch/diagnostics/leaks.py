"""Target leakage: features that are copies of y."""

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset, from_sample
from knoop_torch.data.scaling import standardise
from knoop_torch.data.table import Table
from knoop_torch.models.basis_functions import ranks
from knoop_torch.runtime.messages import listing
from knoop_torch.runtime.precision import EMPTY, ROUNDING_32

# The R² with y from which a feature is a copy, and the fewest rows at which that is no chance.
_COPY, _FEWEST_ROWS = 0.998, 20
# The columns most correlated with y are compared by rank too, which shows a monotone copy: their
# number, and the R² that the best must have.
_RANKED, _WORTH_RANKING = 4, 0.05


def leak_note(data: Dataset, sample: Table | None) -> str | None:
    """Name the features that copy an output, rise or fall with it, or are a code for the class.

    Tall data has only its moments, so its ranks come from a `sample` of its rows.
    """
    found = _copies(data)
    if data.reduced and data.task != "classification" and sample:
        few = from_sample(sample, data.task)
        found |= _copies(few) if few else set()
    if not found:
        return None
    names = [data.schema.names[at] for at in sorted(found)]
    return (
        f"X seems to hold a copy of y: {listing(names)}. Beside it no other feature adds "
        "anything. Drop it, unless it is really known before y is."
    )


def _copies(data: Dataset) -> set[int]:
    if data.n_rows < _FEWEST_ROWS:
        return set()
    target = data.target
    if data.event_and_time is not None:
        target = standardise(data.event_and_time.to(target))[0]
    products = (target.T @ data.columns).double() / data.n_rows
    shares = products.square().amax(dim=0)
    if data.task == "classification" and target.shape[1] > 1:
        inner = (target.T @ target).double() / data.n_rows
        inner.diagonal().add_(ROUNDING_32)
        shares = (torch.linalg.solve(inner, products) * products).sum(dim=0)
    best = shares.topk(min(_RANKED, len(shares)))
    if not data.reduced and data.task != "classification" and best.values[0] > _WORTH_RANKING:
        by_rank = _by_rank(data.columns[:, best.indices], target)
        shares = shares.scatter(0, best.indices, best.values.maximum(by_rank))
    return {data.owners[column] for column in (shares > _COPY).nonzero()[:, 0].tolist()}


def _by_rank(columns: Tensor, target: Tensor) -> Tensor:
    centred = ranks(torch.cat([columns, target], dim=1).T.contiguous()) - 0.5
    unit = centred / centred.norm(dim=1, keepdim=True).clamp_min(EMPTY)
    own, theirs = unit.split([columns.shape[1], target.shape[1]])
    return (own @ theirs.T).double().square().amax(dim=1)
