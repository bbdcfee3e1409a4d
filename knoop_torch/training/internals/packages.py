"""A clear error from the Trainer of `pytorch_lightning`, which has base classes of its own."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

_CHECKING = ("pytorch_lightning.utilities.compile", "pytorch_lightning.utilities.model_helpers")


def explain_the_other_package() -> None:
    """Extend the check that it makes, if it is loaded, just before it rejects an object."""
    for name in _CHECKING:
        module: Any = sys.modules.get(name)
        check = getattr(module, "_check_mixed_imports", None)
        if check is not None and not isinstance(check, partial):
            module._check_mixed_imports = partial(_check, check)


def _check(usual: Callable[[object], None], instance: object) -> None:
    if any(kind.__module__.startswith("knoop_torch.") for kind in type(instance).__mro__):
        raise TypeError(
            f"{type(instance).__name__} is built on the lightning package, which a Trainer from "
            "pytorch_lightning does not accept. Replace 'import pytorch_lightning as pl' with "
            "'import lightning.pytorch as pl': it is installed, and has the same names."
        )
    usual(instance)
