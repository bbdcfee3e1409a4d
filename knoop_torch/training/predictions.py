"""From a user's table to a network's inputs, and from its outputs to a table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from knoop_torch.data.names import find_columns, listed_names
from knoop_torch.files.layout import Layout
from knoop_torch.files.reading import read_every_row
from knoop_torch.gate import check_fitted
from knoop_torch.runtime.devices import host_tensor
from knoop_torch.training.encoding import Encoding
from knoop_torch.training.tables import as_frame

_ROWS_AT_ONCE = 4096


def predictions(
    model: Any,
    table: object,
    keep: Sequence[str],
    probabilities: bool,
    layout: Layout,
    spelled: bool = False,
) -> "Predictions":
    """Run a `GatedModel` on every row of a file, frame or matrix.

    If `spelled`, labels and kept cells are text as their files had it, such as 1.0 or TRUE.
    """
    if model.hparams["encoding"] is None:
        raise ValueError("This model has no table encoding. Build it with GatedModel.for_data.")
    check_fitted(model.gate.fitted)
    encoding = Encoding.from_dict(model.hparams["encoding"])
    if probabilities and encoding.classes is None:
        raise ValueError(
            f"Probabilities are for classes, and this model's task is {model.task}. Leave that "
            "option out, or train with the task 'classification'."
        )
    needed = host_tensor(encoding.schema.owners)[model.gate.mask.cpu()].unique().tolist()
    features, kept = _read_inputs(table, encoding, needed, keep, layout, spelled)
    features, training = features.to(next(model.parameters())), model.training
    try:
        with torch.no_grad():
            outputs = torch.cat([model.eval()(rows) for rows in features.split(_ROWS_AT_ONCE)])
    finally:
        model.train(training)
    outputs = outputs.reshape(len(features), -1 if len(features) else model.outputs)
    return Predictions(encoding, outputs.cpu(), kept, spelled)


def _read_inputs(
    table: object,
    encoding: Encoding,
    needed: Sequence[int],
    keep: Sequence[str],
    layout: Layout,
    spelled: bool,
) -> tuple[Tensor, pd.DataFrame]:
    """Return the scaled features of every row, and the columns to `keep`."""
    if isinstance(table, str | os.PathLike):
        columns = [encoding.columns[at] for at in needed]
        categories = [column.name for column in columns if column.kind == "category"]
        layout = replace(layout, missing=[*encoding.missing, *layout.missing])
        found = read_every_row(table, layout, [c.name for c in columns], categories, keep)
        frame, kept = found.frame, found.typed if spelled else found.typed_values()
        kept = kept.reset_index(drop=True)
    else:
        names = list(map(str, (frame := as_frame(table, layout)).columns))
        kept = frame.iloc[:, find_columns(listed_names(keep, names), names)]
    return encoding.features(encoding.aligned(frame, needed), watched=needed), kept


@dataclass(frozen=True)
class Predictions:
    """A network's `(rows, outputs)` for a table, with the columns that were `kept` from it."""

    encoding: Encoding
    outputs: Tensor
    kept: pd.DataFrame
    spelled: bool

    def values(self) -> np.ndarray:
        """Return labels, values in the target's units, or log hazards."""
        return self.encoding.predictions(self.outputs)

    def table(self, probabilities: bool) -> pd.DataFrame:
        """Return the kept columns, the predictions, and on request each class's probability."""
        values, names = self.values(), self.encoding.class_names
        if self.spelled and names:
            values = np.array(names, dtype=object)[self.outputs.argmax(dim=1).numpy()]
        if values.ndim == 1:
            columns = {"prediction": values}
        else:
            columns = {f"prediction_{at}": column for at, column in enumerate(values.T)}
        if probabilities:
            shares = self.outputs.double().softmax(dim=1).numpy().T
            columns |= {f"probability_{n}": share for n, share in zip(names, shares, strict=True)}
        kept = self.kept.loc[:, ~self.kept.columns.duplicated()]
        kept = kept.rename(columns=lambda name: f"{name} (input)" if name in columns else name)
        both = [kept.reset_index(drop=True), pd.DataFrame(columns)]
        return pd.concat(both, axis=1).set_axis(kept.index)
