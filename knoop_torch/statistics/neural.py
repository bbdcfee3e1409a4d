from dataclasses import dataclass

from knoop_torch.statistics.base import Statistic


@dataclass(frozen=True)
class Neural(Statistic):
    name = "neural"
