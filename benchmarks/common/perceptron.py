"""The network by which masks are compared: `GatedModel`'s default, in a plain and quick loop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.common.tables import standardised

_TEST, _VALIDATION = 0.25, 0.2
_BATCH, _MOST_EPOCHS, _PATIENCE = 256, 200, 12
# One wild test row would otherwise decide a whole comparison.
_CLIP = 6


@dataclass(frozen=True)
class Split:
    """The rows that selectors and the network may see, and the test rows."""

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, y: np.ndarray, seed: int) -> "Split":
        """Hold out a quarter of the rows. Whole numbers in y are classes."""
        y = y.astype(float) if y.dtype.kind == "f" else np.unique(y, return_inverse=True)[1]
        order = np.random.default_rng([seed, 1]).permutation(len(X))
        test, seen = np.split(order, [round(_TEST * len(X))])
        return cls(X[seen], y[seen], X[test], y[test])

    @property
    def classes(self) -> int:
        """The number of classes, or 0 for numbers."""
        return 0 if self.y.dtype.kind == "f" else int(max(self.y.max(), self.y_test.max())) + 1

    @property
    def task(self) -> str:
        """The task, as `screen` names it."""
        return "classification" if self.classes else "regression"


class Training:
    """A new network for the columns at `kept`, with the split's rows as tensors."""

    def __init__(self, split: Split, kept: np.ndarray, seed: int) -> None:
        kept = np.sort(kept)
        self.X, self.X_test = (
            torch.tensor(part, dtype=torch.float32).clamp(-_CLIP, _CLIP)
            for part in standardised(split.X[:, kept], split.X_test[:, kept])
        )
        if split.classes:
            self.y, self.y_test = torch.tensor(split.y), torch.tensor(split.y_test)
        else:
            scaled = standardised(split.y, split.y_test)
            self.y, self.y_test = (torch.tensor(part).float()[:, None] for part in scaled)
        self._criterion = nn.CrossEntropyLoss() if split.classes else nn.MSELoss()
        torch.manual_seed(seed)
        self.network = nn.Sequential(
            nn.Linear(len(kept), 128), nn.ReLU(), nn.Dropout(0.1),
            nn.Linear(128, 64), nn.ReLU(), nn.Dropout(0.1),
            nn.Linear(64, split.classes or 1),
        )  # fmt: skip

    def loss(self, X: Tensor, y: Tensor) -> Tensor:
        """Return the squared error or the log loss."""
        return self._criterion(self.network(X), y)

    def run(self, objective: Callable[[Tensor, Tensor], Tensor], epochs: int) -> Iterator[float]:
        """Train until the validation loss stops falling, and yield it whenever it is the least."""
        X, y, network = self.X, self.y, self.network
        optimiser = torch.optim.AdamW(network.parameters(), 3e-3, weight_decay=1e-2, fused=True)
        held, best, waited = round(_VALIDATION * len(X)), np.inf, 0
        for _ in range(epochs):
            network.train()
            for rows in (held + torch.randperm(len(X) - held)).split(min(_BATCH, len(X) // 8)):
                optimiser.zero_grad()
                objective(X[rows], y[rows]).backward()
                optimiser.step()
            network.eval()
            waited += 1
            if (checked := self.loss(X[:held], y[:held]).item()) < best:
                best, waited = checked, 0
                yield best
            if waited == _PATIENCE:
                break


def network_loss(split: Split, kept: np.ndarray, seed: int) -> float:
    """Train on the columns at `kept`, and return the test loss at the best validation loss."""
    training = Training(split, kept, seed)
    improvements = training.run(training.loss, _MOST_EPOCHS)
    return [training.loss(training.X_test, training.y_test).item() for _ in improvements][-1]
