"""A clear error from the Trainer of `pytorch_lightning`, which rejects our modules unexplained."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from knoop_torch.runtime.evaluation import replaced

_CHECKING = ("pytorch_lightning.utilities.compile", "pytorch_lightning.utilities.model_helpers")
_CHECK = "_check_mixed_imports"
_patches = ExitStack()


def explain_the_other_package() -> None:
    """If it is loaded, extend the check before its rejection, until some fit starts."""
    stop_explaining()
    for module in map(sys.modules.get, _CHECKING):
        if check := getattr(module, _CHECK, None):
            _patches.enter_context(replaced(module, _CHECK, partial(_check, check)))


def stop_explaining() -> None:
    """Put the package's own check back."""
    _patches.close()


def _check(usual: Callable[[object], None], instance: object) -> None:
    if any(kind.__module__.startswith("knoop_torch.") for kind in type(instance).__mro__):
        raise TypeError(
            f"{type(instance).__name__} is built on the lightning package, which a Trainer from "
            "pytorch_lightning does not accept. Replace 'import pytorch_lightning as pl' with "
            "'import lightning.pytorch as pl': it is installed, and has the same names."
        )
    usual(instance)
