"""The result of a screening: `Screening`, its file, its text and its plots."""

from knoop_torch.result.screening import Screening, unpickle

__all__ = ["Screening", "unpickle"]

# Pickles name this module, wherever in it the code lives.
unpickle.__module__ = __name__
