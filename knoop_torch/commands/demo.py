"""`make demo`: the same network on digits among decoys, with and without the gate."""

import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from knoop_torch.commands.config import load_data, read_config
from knoop_torch.commands.train import fit_and_test
from knoop_torch.training import KnoopCallback


def run(arguments: Sequence[str]) -> None:
    """Train twice under the settings of `knoop train`, and print what the gate changes."""
    config, _ = read_config(
        ["--data.example=digits", "--trainer.enable_progress_bar=false", *arguments]
    )
    data = load_data(config)
    callback = KnoopCallback(seed=config.seed, **config.screen.as_dict())
    print(f"Digits: 64 pixels and {data.in_features - 64} decoys. Training twice ...", flush=True)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Screening left out")
        _, gated = fit_and_test(config, data, Path(folder, "gated"), callback)
        _, plain = fit_and_test(config, data, Path(folder, "plain"), KnoopCallback(enabled=False))
    kept = callback.screening.selected_names if callback.screening else []
    print(f"features kept:                  {len(kept)} of {data.in_features}")
    print(f"decoys kept:                    {sum(name.startswith('decoy') for name in kept)}")
    print(f"test accuracy without the gate: {plain['test_accuracy']:.3f}")
    print(f"test accuracy with the gate:    {gated['test_accuracy']:.3f}")


if __name__ == "__main__":
    # The work is too small to gain from threads, and on busy cores they wait for each other.
    torch.set_num_threads(1)
    run(sys.argv[1:])
