"""Drawing the knockoffs of a data set as the method says, and weighing each draw."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.whitening import Whitening
from knoop_torch.knockoffs.adjustment import Adjustment, adjusted
from knoop_torch.knockoffs.copies import Population, gaussian_designs, sampled_design
from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import derive_seed
from knoop_torch.runtime.sharing import once
from knoop_torch.statistics.base import Evidence, column_leads
from knoop_torch.statistics.method import Method

Weigh = Callable[[Design, int], Evidence]


@once
def _law(_: Tensor, *, data: Dataset, method: Method) -> tuple[Population, Grouping]:
    law = Population(data.columns, data.n_rows, data.scaling, data.kept, method.covariance)
    return law, Grouping(data, law.rows, method.groups, law.known)


class Knockoffs:
    """The columns that get knockoffs, with their law and their groups.

    Their rows are `dependent` if a whitening had to mix them.
    """

    dependent = False

    def __init__(
        self, data: Dataset, method: Method, adjustment: Adjustment | None = None,
    ) -> None:  # fmt: skip
        self.data, self._method, self._adjustment = data, method, adjustment
        self._population, self.grouping = _law(data.columns, data=data, method=method)

    @classmethod
    def for_line(cls, data: Dataset, whitening: Whitening | None, method: Method) -> "Knockoffs":
        """Take the columns as a linear statistic needs them."""
        left, adjustment = adjusted(data, whitening)
        knockoffs = cls(left, method, adjustment)
        knockoffs.dependent = bool(whitening and whitening.mixes)
        return knockoffs

    def explained(self, data: Dataset) -> frozenset[int]:
        """Return the features of the whole data that the covariates have left nothing of."""
        if not data.schema.keep:
            return frozenset()
        return frozenset(data.owners) - {*self.data.owners, *data.schema.keep}

    def draw(self, weigh: Weigh) -> list[Evidence]:
        """Weigh each draw, holding one at a time."""
        data, method, groups = self.data, self._method, self.grouping.of_columns

        def by_sampler(seed: int) -> Design:
            assert data.rows is not None and method.sampler is not None
            return sampled_design(
                data, data.rows.values, method.sampler, groups, method.layers, seed
            )

        design_for: Callable[[int], Design] = by_sampler
        if method.sampler is None:
            design_for = gaussian_designs(
                data, self._population, groups, method.copies, self.grouping.related,
                self._adjustment, method.draws,
            )  # fmt: skip

        def one(seed: int) -> Evidence:
            evidence = weigh(design := design_for(seed), seed)
            if evidence.lead is None:
                evidence = replace(evidence, lead=column_leads(design))
            free = self.grouping.free
            return evidence if free is None else evidence.of_groups(free)

        later = [derive_seed(method.seed, f"draw {draw}") for draw in range(1, method.draws)]
        seeds = [method.seed, *later]
        return [one(seed) for seed in (track(seeds, "Drawing knockoffs") if later else seeds)]

    def tested(self, p_values: Tensor) -> Tensor:
        """Drop the covariates from a value for each group."""
        free = self.grouping.free
        return p_values if free is None else p_values[free]
