"""The sparse linear fit that the default starts from."""

import math
from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from knoop_torch.learner.adequacy import is_adequate
from knoop_torch.learner.omission import Omissions
from knoop_torch.learner.outcome import is_two_valued
from knoop_torch.learner.scores import chi_square_surprise
from knoop_torch.learner.search import learn_line
from knoop_torch.learner.terms import Columns

# The knockoffs can select more signals than this by themselves.
_MOST_CLEAR, _CLEAR_LEVEL = 3, 0.01


class Line:
    """A sparse linear `fit` of some columns."""

    def __init__(self, columns: Columns, target: Tensor) -> None:
        self.fit, self._target = learn_line(columns, target), target

    @cached_property
    def adequate(self) -> bool:
        """Whether Gaussian knockoffs can judge the fit."""
        return is_adequate(self.fit, is_two_valued(self._target))

    def leading_p_values(self, groups: Sequence[int], n_groups: int) -> Tensor:
        """Test the few groups that look clearest, given a group for each column. The rest get 1.

        The group of a column that is not tested is -1.
        """
        fit, given = self.fit, len(self.fit.columns.base)
        found = chi_square_surprise(fit.worth(), fit.outputs)[given:]
        top = found.topk(min(_MOST_CLEAR, len(found)))
        clear = top.indices[top.values > math.log(n_groups / _CLEAR_LEVEL)].tolist()
        surprises = found.new_zeros(n_groups)
        if tested := {groups[fit.terms[given + at][0][0]] for at in clear} - {-1}:
            omissions = Omissions(fit)
            for group in tested:
                members = [column for column, owner in enumerate(groups) if owner == group]
                surprises[group] = omissions.without(members).surprise
        return surprises.clamp_min(0).neg().exp()
