"""`knoop predict`."""

import os
import pickle
import stat
import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd
import torch

from knoop_torch.commands.shared import check_distinct, file_options
from knoop_torch.files.layout import Layout
from knoop_torch.files.writing import (
    check_writable,
    is_text_format,
    with_text,
    write_table,
    write_text,
)
from knoop_torch.runtime.files import replacing
from knoop_torch.runtime.messages import escaped, warn
from knoop_torch.runtime.progress import reporting, stage
from knoop_torch.training import GatedModel
from knoop_torch.training.predictions import predictions


def run(options: Namespace) -> None:
    """Print or write one prediction for each row of the file."""
    check_distinct([options.file, options.checkpoint], [options.out] if options.out else [])
    out = Path(options.out) if options.out else None
    if out:
        check_writable(out)
    model, layout = _load(options.checkpoint), Layout(**file_options(options))
    spelled = out is None or is_text_format(out)
    with reporting(None), stage("Predicting"):
        found = predictions(
            model, options.file, options.keep, options.probabilities, layout, spelled
        )
        table = found.table(options.probabilities)
        if out:
            with replacing(out) as scratch:
                write_table(table, scratch)
    if not out:
        _print(table)


def _print(table: pd.DataFrame) -> None:
    """Escape control characters unless the output is a file, as a pipe can end in a terminal."""
    allowed = "" if sys.stdout.isatty() else "\t\n"

    def shown(text: str) -> str:
        if (safe := escaped(text, allowed)) != text:
            warn("Control characters were printed as escapes. Pass --out FILE to keep them.")
        return safe

    write_text(table if _prints_to_a_file() else with_text(table, shown), sys.stdout, ",", "\n")


def _prints_to_a_file() -> bool:
    try:
        return stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
    except (OSError, ValueError):
        return False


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
