"""The results of `knoop screen --each`, as one long table."""

from collections.abc import Mapping

import pandas as pd

from knoop_torch.result.screening import Screening, rule_of
from knoop_torch.result.text import aligned
from knoop_torch.result.wording import level, printable
from knoop_torch.runtime.messages import counted, listing


def long_table(results: Mapping[str, Screening]) -> pd.DataFrame:
    """Return a row for each target and feature, each target's best first."""
    frames = [result.to_frame() for result in results.values()]
    return pd.concat(frames, keys=list(results), names=["target"]).reset_index("target")


def as_text(results: Mapping[str, Screening], longest_name: int) -> str:
    """Lay out the selected features of every target."""
    rows, empty = [["target", "feature", "q_value"]], []
    for name, result in results.items():
        frame = result.to_frame().query("selected")
        empty += [name] * frame.empty
        rows += [
            [printable(name, longest_name), printable(feature, longest_name), level(q)]
            for feature, q in frame[rows[0][1:]].itertuples(index=False)
        ]
    first = next(iter(results.values()))
    return "\n".join([
        f"Screening: {counted(len(results), 'target')} and {counted(len(first.mask), 'feature')}, "
        f"each target on its own at {rule_of(first)}",
        *(aligned(rows) if rows[1:] else ()),
        *([f"Nothing was selected for {listing(empty)}."] if empty else ()),
    ])  # fmt: skip
