"""What the subcommands have in common."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from knoop_torch.files.layout import Layout


def file_options(options: Namespace) -> dict[str, Any]:
    """Pick out the flags that describe the table file."""
    return {field.name: getattr(options, field.name) for field in fields(Layout)}


def check_distinct(inputs: Sequence[str], outputs: Sequence[str]) -> None:
    """Raise if an output would overwrite an input or another output."""
    seen = [Path(name).expanduser().resolve() for name in inputs]
    for name in outputs:
        path = Path(name).expanduser().resolve()
        if path in seen or (path.exists() and any(p.exists() and path.samefile(p) for p in seen)):
            raise ValueError(f"{name} is already an input or an output. Choose another name.")
        seen.append(path)
