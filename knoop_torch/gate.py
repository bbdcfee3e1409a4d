"""The layer that lets only the selected columns through."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from knoop_torch.data.arrays import as_tensor
from knoop_torch.result import Screening
from knoop_torch.runtime.messages import check_integer, check_version
from knoop_torch.screening import screen


class KnoopGate(nn.Module):
    """Zero the dropped columns of the last dimension, or remove them if `compact`.

    Dropped columns get zero gradient, and NaN in them goes no further. The state is the boolean
    `mask` alone, which is all False until the gate is fitted.

    >>> gate = KnoopGate.from_mask([True, False, True], compact=True)
    >>> gate(torch.tensor([[1.0, 2.0, 3.0]]))
    tensor([[1., 3.]])
    """

    # torch stores this beside the state, and hands it back on loading.
    _version = 1
    mask: Tensor
    _indices: Tensor

    def __init__(self, in_features: int, *, compact: bool = False) -> None:
        super().__init__()
        self.in_features, self.compact = check_integer("in_features", in_features, 1), compact
        self.register_buffer("mask", torch.zeros(self.in_features, dtype=torch.bool))
        self.register_buffer("_indices", torch.zeros(0, dtype=torch.long), persistent=False)
        # A Python number, as a test on a tensor would break compiling and export.
        self._kept = 0

    @classmethod
    def from_mask(cls, mask: Any, *, compact: bool = False) -> Self:
        """Build a gate from one boolean per column, on that mask's device."""
        mask = as_tensor(mask, "mask")
        if mask.ndim != 1 or not len(mask) or not ((mask == 0) | (mask == 1)).all():
            raise ValueError(
                "mask must hold one boolean for each column, not indices or scores. Its shape is "
                f"{tuple(mask.shape)} and its dtype {mask.dtype}."
            )
        return cls(len(mask), compact=compact).to(mask.device)._keep(mask.bool())

    @classmethod
    def from_screening(cls, result: Screening, *, compact: bool = False) -> Self:
        """Build a gate that keeps what `result` selected."""
        if not isinstance(result, Screening):
            raise TypeError(f"Expected a Screening, not {type(result).__name__}: see from_mask.")
        return cls.from_mask(result.mask, compact=compact)

    def fit(self, X: Any, y: Any = None, **screen_options: Any) -> Self:
        """Screen the data, keep what is selected, and return the gate."""
        if getattr(X, "ndim", 0) == 2:
            self._check_width(X.shape[1])
        return self._keep(screen(X, y, **screen_options).mask)

    @property
    def fitted(self) -> bool:
        """Whether the gate has a mask."""
        return self._kept > 0

    @property
    def out_features(self) -> int:
        """The width of the output. A compact gate knows it only once it is fitted."""
        if not self.compact:
            return self.in_features
        self._check_fitted()
        return self._kept

    def forward(self, x: Tensor) -> Tensor:
        """Map `(..., in_features)` to `(..., out_features)`."""
        self._check_fitted()
        self._check_width(x.shape[-1] if x.ndim else 0)
        if self.compact:
            return x.index_select(-1, self._indices)
        return x.masked_fill(~self.mask, 0)

    def extra_repr(self) -> str:
        state = f"kept={self._kept}" if self._kept else "not fitted"
        return f"in_features={self.in_features}, compact={self.compact}, {state}"

    def _keep(self, mask: Tensor) -> Self:
        self._check_width(len(mask))
        if not mask.any():
            raise ValueError(
                "The selection is empty, so the gate would pass no features. Raise fdr, set "
                'min_features, or use top_k="auto" to keep what predicts held-out rows.'
            )
        self._adopt(mask)
        return self

    def _adopt(self, mask: Tensor) -> None:
        # Tensors made in inference mode could not be used in training afterwards.
        with torch.inference_mode(False):
            self.mask = mask.to(self.mask.device, torch.bool, copy=True)
            self._indices = self.mask.nonzero()[:, 0]
        self._kept = len(self._indices)

    def _check_fitted(self) -> None:
        if not self._kept:
            raise UnfittedError(
                "This KnoopGate is not fitted. Call gate.fit(X, y), build it with from_screening, "
                "load a fitted gate's state, or add KnoopCallback to the Trainer."
            )

    def _check_width(self, width: int) -> None:
        if width != self.in_features:
            raise ValueError(
                f"The gate was built for {self.in_features} features, but the input's width is "
                f"{width}. Pass all the columns, in the last dimension and in their first order."
            )

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *args: Any, **kwargs: Any
    ) -> None:
        check_version("The gate's state", local_metadata.get("version", 1), self._version)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args, **kwargs)
        if not self.mask.is_meta:
            self._adopt(self.mask)


class UnfittedError(ValueError, RuntimeError):
    """A gate was used before it had a mask: bad input to some callers, bad state to others."""
