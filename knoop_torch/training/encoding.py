"""How a table's columns and target become a network's numbers, kept as plain values."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from knoop_torch.data.frames import Column, encode_frame
from knoop_torch.data.names import find_columns
from knoop_torch.data.scaling import Scaling, check_finite, standardise
from knoop_torch.data.table import Schema
from knoop_torch.data.targets import Label, Target
from knoop_torch.runtime.messages import check_version

VERSION = 2


@dataclass(frozen=True)
class Encoding:
    """The columns with their scaling, and the target's `classes` or else its own scaling.

    The classes of an ordinal target are in their order. A `censored` one is not scaled.
    """

    columns: list[Column]
    mean: list[float]
    spread: list[float]
    classes: list[Label] | None
    target_mean: list[float]
    target_spread: list[float]
    censored: bool = False

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, columns: list[Column], target: Target, classes: list[Label] | None
    ) -> "Encoding":
        """Learn the scaling from training rows."""
        _, features = standardise(encode_frame(frame, columns), Schema.of(columns))
        _, outputs = standardise(target.values)
        return cls(
            columns, features.mean.tolist(), features.spread.tolist(),
            classes, outputs.mean.tolist(), outputs.spread.tolist(), target.kind == "survival",
        )  # fmt: skip

    def to_dict(self) -> dict[str, Any]:
        """Return what `from_dict` reads, in values that load without unpickling."""
        return {"version": VERSION, **asdict(self)}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Encoding":
        """Read a stored encoding."""
        fields = dict(fields)
        check_version("The table's encoding", fields.pop("version", None), VERSION)
        columns = [Column(**c | {"levels": tuple(c["levels"])}) for c in fields.pop("columns")]
        return cls(columns, **fields)

    @property
    def schema(self) -> Schema:
        """Which input column each of the network's inputs comes from."""
        return Schema.of(self.columns)

    def features(self, frame: pd.DataFrame) -> Tensor:
        """Encode and scale a frame whose columns are in the order of `columns`."""
        values = encode_frame(frame, self.columns)
        check_finite(values, self.schema)
        return _scaling(self.mean, self.spread).apply(values)

    def aligned(self, frame: pd.DataFrame, needed: Sequence[int]) -> pd.DataFrame:
        """Find the `needed` columns by name. The others become missing, and need not be there."""
        names = [column.name for column in self.columns]
        repeats = (
            [names[:at].count(names[at]) for at in needed] if len(set(names)) < len(names) else None
        )
        found = find_columns([names[at] for at in needed], list(map(str, frame.columns)), repeats)
        chosen = frame.iloc[:, found].set_axis(list(needed), axis=1)
        return chosen.reindex(columns=range(len(names)))

    def targets(self, target: Target) -> Tensor:
        """Return class numbers, or float32 `(rows, outputs)` in standard units and NaN if missing.

        For survival they are the event and the time.
        """
        if self.censored:
            return target.values.float()
        if self.classes is None:
            scaled = _scaling(self.target_mean, self.target_spread).apply(target.values)
            return scaled.masked_fill_(target.values.isnan(), torch.nan)
        labels, codes, _ = target.classes()
        return torch.tensor([self.classes.index(label) for label in labels])[codes]

    def predictions(self, outputs: Tensor) -> np.ndarray:
        """Turn a network's outputs into labels, values in the target's units, or log hazards."""
        outputs = outputs.cpu().double()
        if self.censored:
            return outputs[:, 0].numpy()
        if self.classes is not None:
            labels = [int(c) if not isinstance(c, str) and c % 1 == 0 else c for c in self.classes]
            return np.array(labels)[outputs.argmax(dim=1).numpy()]
        scaling = _scaling(self.target_mean, self.target_spread)
        return (outputs * scaling.spread + scaling.mean).squeeze(1).numpy()


def _scaling(mean: list[float], spread: list[float]) -> Scaling:
    centre, width = torch.tensor([mean, spread], dtype=torch.float64)
    return Scaling(centre, width, 0 * centre)
