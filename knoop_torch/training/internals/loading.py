"""Loading a checkpoint without building any class that it names."""

import inspect
from typing import Any


def building_nothing(base: Any) -> Any:
    """Return a `load_from_checkpoint` for a subclass of Lightning's `base`.

    Lightning hands the hyperparameters to the `_instantiator` that a file names, which builds every
    `class_path` among them. It also unpickles anything from a URL, unless it is told not to.
    """

    def load_from_checkpoint(cls: type, /, *args: Any, **kwargs: Any) -> Any:
        """Load as Lightning does, but take the hyperparameters as plain values."""
        safe = {"_instantiator": None} | (
            {} if "weights_only" in kwargs or args[4:] else {"weights_only": True}
        )
        return base.load_from_checkpoint.__func__(cls, *args, **safe | kwargs)

    # Lightning's kind of class method refuses to be called on an instance.
    return type(inspect.getattr_static(base, "load_from_checkpoint"))(load_from_checkpoint)
