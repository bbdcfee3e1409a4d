"""`knoop predict`."""

import pickle
import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd
import torch

from knoop_torch.commands.shared import check_distinct, file_options
from knoop_torch.files.writing import guarded, write_table
from knoop_torch.runtime.files import replacing
from knoop_torch.training import GatedModel


def run(options: Namespace) -> None:
    """Print or write one prediction for each row of the file."""
    check_distinct([options.file, options.checkpoint], [options.out] if options.out else [])
    values = _load(options.checkpoint).predict(options.file, **file_options(options))
    table = pd.DataFrame(values).add_prefix("prediction_")
    table = table.set_axis(["prediction"], axis=1) if values.ndim == 1 else table
    if options.out:
        with replacing(Path(options.out)) as scratch:
            write_table(table, scratch)
    else:
        guarded(table).to_csv(sys.stdout, index=False, lineterminator="\n")


def _load(path: str) -> GatedModel:
    """Load tensors and plain values only. Lightning's own loader can call what a file names."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        model = GatedModel(**checkpoint["hyper_parameters"])
        model.on_load_checkpoint(checkpoint)
        model.load_state_dict(checkpoint["state_dict"])
    except (pickle.UnpicklingError, RuntimeError, LookupError, EOFError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a checkpoint of a GatedModel. Pass the model.ckpt "
            "that 'knoop train' wrote."
        ) from error
    return model
