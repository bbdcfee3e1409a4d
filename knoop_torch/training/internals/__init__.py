"""Every use of Lightning's private names. A masking gate works without any of them."""

import sys
from typing import Any

# The releases of Lightning with whose private names this package has been tested.
KNOWN_RELEASES = ("2.6",)


def unknown_release(trainer: Any) -> str | None:
    """Return the version of the trainer's Lightning, unless it is a known one."""
    packages = {kind.__module__.partition(".")[0] for kind in type(trainer).__mro__}
    name = "pytorch_lightning" if "pytorch_lightning" in packages else "lightning"
    version: str = sys.modules[name].__version__
    return None if ".".join(version.split(".")[:2]) in KNOWN_RELEASES else version


def is_one_of(instance: object, *kinds: str) -> bool:
    """Tell whether an object descends from a class of such a name, in either Lightning package."""
    return any(kind.__name__ in kinds for kind in type(instance).__mro__)
