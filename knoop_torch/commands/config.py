"""The settings of `knoop train`: their format, their defaults, and the data that they describe."""

import re
from argparse import ArgumentError
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal

from jsonargparse import ArgumentParser, set_parsing_settings
from jsonargparse._common import parsing_settings
from lightning import Trainer

from knoop_torch.commands.examples import digits_with_decoys, simulate
from knoop_torch.files.layout import Layout
from knoop_torch.options import OPTIONS
from knoop_torch.runtime.messages import check_version
from knoop_torch.training import GatedModel, TableDataModule

VERSION = 6
# One name or several. YAML reads some names as numbers.
Names = str | int | float | list[str | int | float]
# These options of `screen` follow from the data, the run's seed and the trainer.
_ELSEWHERE = ("task", "seed", "device")
_TRAINER_PARTS = (
    *(
        f"lightning.pytorch.{part}"
        for part in ("accelerators", "plugins", "profilers", "strategies")
    ),
    "lightning.fabric.plugins",
    "torch.distributed.algorithms.ddp_comm_hooks",
    "torch.distributed.fsdp",
    "torch.nn.modules",
)
_IMPORT_PATH = re.compile(r"(?<![\w./-])[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)+", re.ASCII)


@dataclass(frozen=True)
class Data(Layout):
    """A table file with the options of `TableDataModule`, or else a built-in `example`."""

    path: str | None = None
    target: str | list[str] | None = None
    example: Literal["simulation", "digits"] = "simulation"
    exclude: Names = field(default_factory=list)
    missing: Names = field(default_factory=list)  # type: ignore[assignment]
    categorical: Names = field(default_factory=list)  # type: ignore[assignment]
    task: str = OPTIONS["task"].default
    sample_weight: str | None = OPTIONS["sample_weight"].default
    clusters: str | None = OPTIONS["clusters"].default
    series: bool = OPTIONS["series"].default
    validation: float = 0.15
    test: float = 0.15
    batch_size: int = 64


def read_config(arguments: Sequence[str]) -> tuple[Any, str]:
    """Return the settings, and their text as YAML."""
    parser = ArgumentParser(prog="knoop train", exit_on_error=False)
    parser.add_argument("--config", action="config")
    parser.add_argument("--version", type=int, default=VERSION)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--network_seed", type=int | None, default=None)
    parser.add_argument("--out", type=str, default="runs")
    parser.add_argument("--patience", type=int, default=15)
    parser.add_class_arguments(Data, "data")
    parser.add_function_arguments(simulate, "simulation", skip={"seed"})
    for name, option in OPTIONS.items():
        if option.written and name not in _ELSEWHERE:
            parser.add_argument(f"--screen.{name}", type=option.written, default=option.default)
    parser.add_argument("--screen.enabled", type=bool, default=True)
    parser.add_argument("--screen.cache", type=str | None, default=None)
    derived = {"in_features", "outputs", "task", "network", "encoding"}
    parser.add_class_arguments(GatedModel, "model", skip=set(derived))
    parser.add_class_arguments(
        Trainer, "trainer", skip={"callbacks", "logger", "plugins", "default_root_dir"}
    )
    parser.set_defaults(
        {
            "simulation.rows": 400,
            "model.hidden": [128, 64],
            "trainer.max_epochs": 100,
            "trainer.devices": 1,
            "trainer.enable_model_summary": False,
            "trainer.log_every_n_steps": 1,
        }
    )
    try:
        with _importing_only(arguments):
            return _parsed(parser, arguments)
    except ArgumentError as error:
        if denied := re.search(r"Importing ('[^']*') is not allowed", str(error)):
            raise ValueError(
                f"The config names {denied[1]}, which is no part of Lightning's Trainer and could "
                "run any code. If you trust it, give that setting as a flag."
            ) from error
        raise ValueError(f"{error} See 'knoop train --print_config'.") from error


@contextmanager
def _importing_only(arguments: Sequence[str]) -> Iterator[None]:
    """Let a file name the parts of a Trainer, and whatever the user's own flags name."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    values = (value for flag, value in pairwise(words) if flag.startswith("--trainer."))
    typed = [name for value in values for name in _IMPORT_PATH.findall(value)]
    # The settings are global, and there is no call that takes one back.
    before = dict(parsing_settings)
    try:
        set_parsing_settings(
            import_path_denylist=["*"],
            import_path_allowlist=[*_TRAINER_PARTS, *typed],
            validate_subclass_spec_in_any=True,
            instantiate_subclass_spec_in_any=False,
        )
        yield
    finally:
        parsing_settings.update(before)


def _parsed(parser: ArgumentParser, arguments: Sequence[str]) -> tuple[Any, str]:
    config = parser.parse_args(list(arguments))
    check_version("The config", config.version, VERSION)
    # Later versions only add settings that have defaults, and further values of others.
    config.version = VERSION
    # The splits must follow these as well, so they are the data's wherever they are given.
    for name in ("sample_weight", "clusters", "series"):
        own, given = config.data[name], config.screen[name]
        if own and given and own != given:
            raise ValueError(f"data.{name} and screen.{name} differ. Give only data.{name}.")
        config.data[name], config.screen[name] = own or given, OPTIONS[name].default
    return parser.instantiate(config, instantiate_groups=False), parser.dump(
        config, skip_unset=False
    )


def load_data(config: Any) -> TableDataModule:
    """Read or make the table."""
    options = config.data.as_dict()
    table, target, example = map(options.pop, ("path", "target", "example"))
    if (table is None) != (target is None):
        raise ValueError("A table needs both --data.path FILE and --data.target NAME.")
    if table is None and example == "digits":
        table, target = digits_with_decoys(config.seed)
    elif table is None:
        table, target, _ = simulate(**config.simulation.as_dict(), seed=config.seed)
    return TableDataModule(table, target, seed=config.seed, **options)
