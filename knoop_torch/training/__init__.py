"""Lightning: a callback that fits gates, a gated model, and a data module for tables."""

from knoop_torch.training.callback import KnoopCallback
from knoop_torch.training.data import TableDataModule
from knoop_torch.training.model import GatedModel

__all__ = ["GatedModel", "KnoopCallback", "TableDataModule"]
