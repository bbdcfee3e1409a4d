"""One pass of float64 moments, which add across blocks of rows and across processes."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from knoop_torch.data.arrays import first_observed

# The Gram matrix grows by at least so many indicators, so that it is seldom copied.
_LEAST_GROWTH = 8


class Moments:
    """The Gram matrix of `[1, columns, indicators]`, kept about an origin inside the data.

    The origin is each column's first value, so a large mean costs no accuracy. Indicators are 0/1
    columns added when first needed: one per class, and one per column with missing cells. The
    latter let missing cells be filled with the mean after the pass, when the mean is known.
    """

    def __init__(self, width: int, device: torch.device) -> None:
        self.width = width
        self.origin = torch.full((width,), torch.nan, dtype=torch.float64, device=device)
        self.gram = self.origin.new_zeros(1 + width, 1 + width)
        self._positions: dict[Hashable, int] = {}

    def add(
        self, parts: Sequence[Tensor], classes: Sequence[Hashable], codes: Tensor | None
    ) -> None:
        """Add rows, as matrices side by side on any device. `codes` are places in `classes`."""
        block = self.gram.new_empty(len(parts[0]), 1 + self.width)
        block[:, 0] = 1
        values = block[:, 1:]
        for part, place in zip(parts, values.split([p.shape[1] for p in parts], 1), strict=True):
            place.copy_(part)
        keys: list[Hashable] = []
        indicators = []
        if codes is not None:
            keys += [("class", label) for label in classes]
            indicators.append(codes[:, None] == torch.arange(len(classes), device=codes.device))
        if block.sum().isnan():
            missing = values.isnan()
            first = first_observed(values, missing)
            self.origin = torch.where(self.origin.isnan(), first, self.origin)
            values.sub_(self.origin).masked_fill_(missing, 0)
            gappy = missing.any(dim=0).nonzero()[:, 0]
            keys += [("missing", column) for column in gappy.tolist()]
            indicators.append(missing[:, gappy])
        else:
            self.origin = torch.where(self.origin.isnan(), values[0], self.origin)
            values.sub_(self.origin)
        if not keys:
            self.gram[: 1 + self.width, : 1 + self.width].addmm_(block.T, block)
            return
        block = torch.cat([block, *(part.to(block) for part in indicators)], dim=1)
        at = self._index([*range(1 + self.width), *map(self._position, keys)])
        self.gram[at[:, None], at] += block.T @ block

    def totals(self) -> tuple[Tensor, Tensor]:
        """Return each column's number of observed cells, and their sum."""
        observed = self._observed()[0]
        return observed, self.gram[0, 1 : 1 + self.width] + observed * self.origin.nan_to_num()

    def centred(self, mean: Tensor, classes: Sequence[Hashable], shares: Tensor) -> Tensor:
        """Return the Gram matrix of the columns about `mean`, and of classes about `shares`."""
        at = self._index([self._position(("class", label)) for label in classes])
        shift = mean - self.origin.nan_to_num()

        def centre(gram: Tensor) -> Tensor:
            columns = gram[:, 1 : 1 + self.width] - self._observed(gram) * shift
            return torch.cat([columns, gram[:, at] - gram[:, :1] * shares], dim=1)

        return centre(centre(self.gram).T)

    def _observed(self, gram: Tensor | None = None) -> Tensor:
        """Return the inner products with each column's "is observed" indicator."""
        gram = self.gram[:1] if gram is None else gram
        products = gram[:, :1].repeat(1, self.width)
        gaps = {
            j: self._positions[k]
            for j in range(self.width)
            if (k := ("missing", j)) in self._positions
        }
        products[:, self._index(list(gaps))] -= gram[:, self._index(list(gaps.values()))]
        return products

    def _position(self, key: Hashable) -> int:
        if key not in self._positions:
            self._positions[key] = 1 + self.width + len(self._positions)
            if self._positions[key] >= len(self.gram):
                room = max(_LEAST_GROWTH, len(self._positions))
                self.gram = torch.nn.functional.pad(self.gram, (0, room, 0, room))
        return self._positions[key]

    def _index(self, positions: list[int]) -> Tensor:
        return torch.tensor(positions, dtype=torch.long, device=self.gram.device)
