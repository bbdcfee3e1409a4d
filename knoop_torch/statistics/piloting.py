"""Choosing, from a stream's first rows, the terms that the default will need of all the others."""

from knoop_torch.data.dataset import from_sample
from knoop_torch.data.scaling import standardise
from knoop_torch.data.table import Table
from knoop_torch.models.basis_functions import Distribution
from knoop_torch.models.pilot import Pilot, renumbered
from knoop_torch.models.rows import Rows
from knoop_torch.models.search import best_bases, family_of, search, settled
from knoop_torch.models.terms import Columns, curves, distinct, parts
from knoop_torch.runtime.devices import host_tensor
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics.crt import ConditionalTest

# The columns whose best curve is summed over the stream, beside the model's terms and controls.
_CURVES = 64


@stage("Fitting the first rows")
def pilot_for(table: Table, task: str) -> Pilot:
    """Fit some rows by least squares. If they cannot be fitted, only the lines are summed."""
    with full_precision(table.values.device):
        values, scaling = standardise(table.values)
        values = values.T.contiguous()
        distribution = Distribution.of(values)
        if (data := from_sample(table, task)) is None:
            return Pilot([], {}, scaling, distribution)
        columns = Columns(values[data.kept], distribution[data.kept](values[data.kept]))
        model = settled(search(Rows(columns, family_of(data.target, logistic=False))))
        test, numbers = ConditionalTest(model), dict(enumerate(data.kept.tolist()))
        controls = test.controls(host_tensor(data.owners).unique(return_inverse=True)[1].tolist())
    terms = distinct(
        model.terms, parts(model.terms), best_bases(test.gains, _CURVES), *controls.values()
    )
    controls = {numbers[column]: renumbered(found, numbers) for column, found in controls.items()}
    return Pilot(renumbered(curves(terms), numbers), controls, scaling, distribution)
