"""Ordered target encoding: a category with very many levels becomes its levels' mean of y.

As in CatBoost (Prokhorenkova et al. 2018), a row's value comes from earlier rows alone. The score
of a useless category is then a martingale, with the variance that the test assumes. Cross-fitting
would count each pair of rows twice, and double that variance.

The mean is the posterior one under random effects. What it misses is then uncorrelated with all
earlier rows, so a related feature cannot take the credit for that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from knoop_torch.data.facts import RowFacts
from knoop_torch.data.scaling import standardise
from knoop_torch.models.families import LeastSquares
from knoop_torch.models.rows import Rows
from knoop_torch.models.search import fit_lines
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.precision import ROUNDING_32
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.streams.sampling import sample_size

# The blocks in which rows are encoded in turn. Pairs of rows within a block go unused.
_BLOCKS = 32
# The most outputs that are encoded, as each gives every category a column. More are projected down.
_MOST_OUTPUTS = 8
# The first pass encodes y, and each further one what the other features leave of it.
_PASSES = 3


def encoded(codes: Tensor, columns: Tensor, target: Tensor, facts: RowFacts, seed: int) -> Tensor:
    """Encode `(categories, rows)` codes as `(rows, categories, outputs)` means of a target.

    Rows with the code -1 get zero. The means are backfitted beside the lines of the table's other
    `columns`. Those and the target are standardised.
    """
    generator = make_generator(seed, "target encoding", CPU)
    blocks = [rows.to(target.device) for rows in _blocks(facts, len(target), generator)]
    if target.shape[1] > _MOST_OUTPUTS:
        target = _mixed(target, columns, generator)
    means = ordered_means(codes, target.T[:, None].expand(-1, len(codes), -1), blocks)
    for _ in range(_PASSES - 1):
        own = standardise(means.permute(2, 1, 0).flatten(1))[0]
        slopes = sparse_slopes(both := torch.cat([columns, own], dim=1), target)
        shape = len(codes), target.shape[1]
        effects = torch.einsum(
            "rce,oce->ocr",
            own.unflatten(1, shape),
            slopes[:, columns.shape[1] :].unflatten(1, shape),
        )
        means = ordered_means(codes, (target.T - slopes @ both.T)[:, None] + effects, blocks)
    return means.permute(2, 1, 0)


def ordered_means(codes: Tensor, targets: Tensor, blocks: Sequence[Tensor]) -> Tensor:
    """Return each row's shrunk mean of `(outputs, categories, rows)` targets in earlier blocks."""
    size, known = int(codes.max()) + 2, codes >= 0
    labels = codes + 1 + size * torch.arange(len(codes), device=codes.device)[:, None]
    centred = targets - (targets * known).sum(2, True) / known.sum(1, True).clamp_min(1)
    counted = torch.cat([torch.ones_like(targets[:1]), centred]) * known

    def sums(rows: Tensor | slice) -> Tensor:
        return LabelSums(labels[:, rows].flatten(), len(codes) * size)(
            counted[..., rows].flatten(1)
        )

    totals = sums(slice(None))
    penalty = _penalty(totals.unflatten(1, (len(codes), size)), counted[1:])
    means, earlier = torch.zeros_like(centred), torch.zeros_like(totals)
    for rows in blocks:
        own = earlier[:, labels[:, rows]]
        means[..., rows] = own[1:] / (own[0] + penalty[:, None])
        earlier += sums(rows)
    return means


def sparse_slopes(columns: Tensor, target: Tensor) -> Tensor:
    """Return the `(outputs, columns)` slopes of the lines that clearly matter in a sample."""
    sample = slice(None, None, -(-len(target) // sample_size(columns.shape[1])))
    values, outputs = columns[sample].T.contiguous(), target[sample].T.contiguous()
    model = fit_lines(Rows(Columns(values), LeastSquares(outputs)))
    chosen = set(model.chosen) - {()}
    places = [at for at, term in enumerate(model.terms) if term in chosen]
    slopes = outputs.new_zeros(len(outputs), len(values))
    slopes[:, [model.terms[at][0][0] for at in places]] = model.coefficients[:, places].to(slopes)
    return slopes


def _mixed(target: Tensor, columns: Tensor, generator: torch.Generator) -> Tensor:
    """Return fewer outputs: half of them what the other columns predict best, and half at random.

    Those that a category itself predicts best would be chosen by its noise.
    """
    fitted = (columns @ sparse_slopes(columns, target).T).double()
    best = torch.linalg.eigh(fitted.T @ fitted).eigenvectors[:, -_MOST_OUTPUTS // 2 :]
    others = torch.randn(best.shape, generator=generator, device=CPU)
    return standardise(target @ torch.cat([best.to(target), others.to(target)], dim=1))[0]


def _blocks(facts: RowFacts, n_rows: int, generator: torch.Generator) -> list[Tensor]:
    """Deal the rows out at random. Dependent ones stay together, lest they predict each other."""
    units = facts.units() if facts.dependent else torch.arange(n_rows, device=CPU)
    turns = torch.randperm(int(units.max()) + 1, generator=generator, device=CPU)[units] % _BLOCKS
    return list(turns.argsort(stable=True).split(turns.bincount().tolist()))


def _penalty(totals: Tensor, targets: Tensor) -> Tensor:
    """Return each category's likeliest ratio α of the noise's variance to that of a level's effect.

    With levels of m rows and sums s, the deviance is Σ log(1 + m/α) + n log(|y|² - Σ s² / (m + α)).
    """
    counts, squares = totals[0].double(), totals[1:].square().sum(dim=0).double()
    grid = torch.logspace(-1, 5, 25, dtype=torch.float64, device=targets.device)[:, None, None]
    whole = targets.square().sum(dim=(0, 2)).double()
    left = (whole - (squares / (counts + grid)).sum(dim=2)).maximum(ROUNDING_32 * whole)
    deviance = (counts / grid).log1p().sum(dim=2) + counts.sum(dim=1) * left.log()
    return grid.flatten()[deviance.nan_to_num().argmin(dim=0)].to(targets)
