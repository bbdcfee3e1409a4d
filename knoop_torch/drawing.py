"""Drawing the knockoffs of a data set as the options say, and weighing each draw."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.table import Table
from knoop_torch.data.whitening import Whitening
from knoop_torch.knockoffs.adjustment import Adjustment, adjusted
from knoop_torch.knockoffs.copies import Population, gaussian_designs, sampled_design
from knoop_torch.knockoffs.design import Design
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.options import Options
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import derive_seed
from knoop_torch.selection.findings import Tests, run_tests
from knoop_torch.statistics.base import Evidence, column_leads

# A whitening is fitted to the same rows, and leaves a little dependence. With a right model of it
# the FDR comes out just at its level, so this factor leaves room for a model that is not.
_DEPENDENCE_MARGIN = 1.3

Weigh = Callable[[Design, int], Evidence]


class Knockoffs:
    """The columns that get knockoffs, with their law and their groups."""

    dependent = False

    def __init__(
        self, data: Dataset, options: Options, adjustment: Adjustment | None = None,
        grouping: Grouping | None = None,
    ) -> None:  # fmt: skip
        self.data, self._options, self._adjustment = data, options, adjustment
        self._population = law = Population(
            data.columns, data.n_rows, data.scaling, data.kept, options.covariance
        )
        self.grouping = grouping or Grouping(data, law.rows, options.groups, law.known)

    @classmethod
    def for_line(cls, data: Dataset, whitening: Whitening | None, options: Options) -> "Knockoffs":
        """Take the columns as a linear statistic needs them."""
        left, adjustment = adjusted(data, whitening)
        knockoffs = cls(left, options, adjustment)
        knockoffs.dependent = bool(whitening and whitening.mixes)
        return knockoffs

    def on(self, data: Dataset) -> "Knockoffs":
        """Take the features' own columns in place of adjusted ones, and keep the groups."""
        if data is self.data:
            return self
        knockoffs = Knockoffs(data, self._options, grouping=self.grouping.on(data))
        knockoffs.dependent = self.dependent
        return knockoffs

    def explained(self, data: Dataset) -> frozenset[int]:
        """Return the features of the whole data that the covariates have left nothing of."""
        if not data.schema.keep:
            return frozenset()
        return frozenset(data.owners) - {*self.data.owners, *data.schema.keep}

    def draw(self, weigh: Weigh, table: Table | None = None, rough: bool = False) -> list[Evidence]:
        """Weigh each draw, holding one at a time. See `estimated_model` for `rough`."""
        data, options, groups = self.data, self._options, self.grouping.of_columns

        def by_sampler(seed: int) -> Design:
            assert table is not None and options.sampler is not None
            return sampled_design(data, table.values, options.sampler, groups, options.layers, seed)

        design_for: Callable[[int], Design] = by_sampler
        if options.sampler is None:
            design_for = gaussian_designs(
                data, self._population, groups, options.copies, self.grouping.related,
                self._adjustment, rough,
            )  # fmt: skip

        def one(seed: int) -> Evidence:
            evidence = weigh(design := design_for(seed), seed)
            if evidence.lead is None:
                evidence = replace(evidence, lead=column_leads(design))
            free = self.grouping.free
            return evidence if free is None else evidence.of_groups(free)

        later = [derive_seed(options.seed, f"draw {draw}") for draw in range(1, options.draws)]
        seeds = [options.seed, *later]
        return [one(seed) for seed in (track(seeds, "Drawing knockoffs") if later else seeds)]

    def test(self, evidences: list[Evidence]) -> Tests:
        """Test the groups, with a margin if the dependence of the rows had to be estimated."""
        tests = run_tests(evidences, self._options.test)
        if not self.dependent:
            return tests
        return replace(tests, q_values=(_DEPENDENCE_MARGIN * tests.q_values).clamp_max(1))

    def tested(self, p_values: Tensor) -> Tensor:
        """Drop the covariates from a value for each group."""
        free = self.grouping.free
        return p_values if free is None else p_values[free.to(p_values.device)]
