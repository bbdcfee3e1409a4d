"""The layer that lets only the selected features through."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor, nn

from knoop_torch.data.arrays import as_tensor
from knoop_torch.result.screening import Screening, axis_of
from knoop_torch.runtime.devices import restored
from knoop_torch.runtime.messages import check_integer, check_version, warn
from knoop_torch.screening import screen

# From 2 on, a pickle names the device of its mask. From 3 on, it has `dim`.
PICKLE_VERSION = 3
_RESIZED = (
    "The mask of this KnoopGate has changed in size. Call eval or train on the module after such a "
    "change, and export it again."
)


class KnoopGate(nn.Module):
    """Zero the dropped features along the axis `dim`, or remove them if `compact`.

    Dropped features get zero gradient, and NaN in them goes no further. The state is the boolean
    `mask` alone, which is all False until the gate is fitted. The gate follows it however it is
    changed. On an accelerator a call makes the host wait only after such a change.

    >>> gate = KnoopGate.from_mask([True, False, True], compact=True)
    >>> gate(torch.tensor([[1.0, 2.0, 3.0]]))
    tensor([[1., 3.]])
    >>> KnoopGate.from_mask([True, False, True], compact=True, dim=1)(torch.ones(8, 3, 5, 5)).shape
    torch.Size([8, 2, 5, 5])
    """

    # torch stores this beside the state, and hands it back on loading.
    _version = 1
    mask: Tensor
    # The mask that was last read, and the count of writes to it by then.
    _read = None

    def __init__(self, in_features: int, *, compact: bool = False, dim: int = -1) -> None:
        super().__init__()
        self.in_features, self.compact = check_integer("in_features", in_features, 1), compact
        self.dim = check_integer("dim", dim)
        self.register_buffer("mask", torch.zeros(self.in_features, dtype=torch.bool))
        # The mask's sum when it was last read, for graphs, which cannot read it.
        self._kept = 0

    @classmethod
    def from_mask(cls, mask: Any, *, compact: bool = False, dim: int = -1) -> Self:
        """Build a gate from one boolean per feature, on that mask's device."""
        mask = as_tensor(mask, "mask")
        if mask.ndim != 1 or not len(mask) or not ((mask == 0) | (mask == 1)).all():
            raise ValueError(
                "mask must hold one boolean for each column, not indices or scores. Its shape is "
                f"{tuple(mask.shape)} and its dtype {mask.dtype}."
            )
        gate = cls(len(mask), compact=compact).to(mask.device)
        # Set apart, since a subclass's constructor need not take it.
        gate.dim = check_integer("dim", dim)
        set_mask(gate, mask)
        return gate

    @classmethod
    def from_screening(
        cls, result: Screening, *, compact: bool = False, dim: int | None = None
    ) -> Self:
        """Build a gate that keeps what `result` selected, by default on the axis it screened."""
        if not isinstance(result, Screening):
            raise TypeError(f"Expected a Screening, not {type(result).__name__}: see from_mask.")
        gate = cls.from_mask(result.mask, compact=compact)
        gate.dim = axis_of(result) if dim is None else check_integer("dim", dim)
        return gate

    def fit(self, X: Any, y: Any = None, **screen_options: Any) -> Self:
        """Screen the data along the gate's axis, keep what is selected, and return the gate."""
        dim, shape = screen_options.setdefault("dim", self.dim), list(getattr(X, "shape", ()))
        if dim != self.dim and abs(dim - self.dim) != len(shape):
            raise ValueError(f"The gate has dim={self.dim}. Pass dim to KnoopGate, not to fit.")
        if len(shape) == 2:
            # A matrix with one column for each feature suits a gate on any axis.
            screen_options["dim"] = -1
        if len(shape) > 1:
            check_shape(self.in_features, screen_options["dim"], shape)
            warn_of_unclear_axis(self.dim, shape)
        set_mask(self, screen(X, y, **screen_options).mask)
        return self

    @property
    def fitted(self) -> bool:
        """Whether the gate has a mask."""
        return self._count() > 0

    @property
    def out_features(self) -> int:
        """The width of the output. A compact gate knows it only once it is fitted."""
        if not self.compact:
            return self.in_features
        check_fitted(self.fitted)
        return self._count()

    def forward(self, x: Tensor) -> Tensor:
        """Map `in_features` along `dim` to `out_features`."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only this form)
            if not isinstance(x, torch.fx.Proxy):
                if not (self._seems_unchanged() or self._recount()):
                    return _gated_unread(x, self.mask, self.compact, self.dim, self._kept)
                warn_of_unclear_axis(self.dim, x.shape)
                if not self.mask.is_cpu:
                    return _gated_on_device(x, self.mask, self.compact, self.dim, self._kept)
        return _gated(x, self.mask, self.compact, self.dim)

    def train(self, mode: bool = True) -> Self:
        """Set the mode, and take note of the mask for a graph that may be traced next."""
        self._recount()
        return super().train(mode)

    def extra_repr(self) -> str:
        state = f"kept={self._count()}" if self.fitted else "not fitted"
        axis = "" if self.dim == -1 else f"dim={self.dim}, "
        return f"in_features={self.in_features}, compact={self.compact}, {axis}{state}"

    def _count(self) -> int:
        if torch.jit.is_scripting():
            return int(self.mask.sum())
        else:  # noqa: RET505 (as above)
            self._recount()
            return self._kept

    def _seems_unchanged(self) -> bool:
        """Tell, without waiting for an accelerator, whether the last count still holds there."""
        mask = self.mask
        if mask.is_cpu or _is_recording(mask) or not self._kept or self._read is None:
            return False
        return self._read[0] is mask and self._read[1] == _writes(mask)

    def _recount(self) -> bool:
        """Read the mask's sum, and tell whether that was possible."""
        if _is_recording(self.mask):
            return False
        # A mask has no single sum on the meta device, or under vmap.
        with suppress(RuntimeError):
            self._kept = int(self.mask.count_nonzero())
            self._read = self.mask, _writes(self.mask)
            return True
        return False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move with the module, but let neither `to_empty` nor `type` make up a mask."""
        before = self.mask
        super()._apply(fn, recurse)
        if self.mask is not before:
            known = torch.zeros_like(self.mask) if before.is_meta else before
            self.mask = known.to(self.mask.device, torch.bool)
            self._recount()
        return self

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *args: Any, **kwargs: Any
    ) -> None:
        check_version("The gate's state", local_metadata.get("version", 1), self._version)
        if self.mask.is_inference():
            _adopt(self, self.mask)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args, **kwargs)
        if local_metadata.get("assign_to_params_buffers"):
            _adopt(self, self.mask)
        self._recount()

    def __getstate__(self) -> dict[str, Any]:
        """Hold the mask on the CPU, so that a pickle opens on a machine without its device."""
        state, mask = super().__getstate__() | {"_read": None}, self.mask
        if mask.is_cpu or mask.is_meta:
            return state | {"_pickled": (PICKLE_VERSION, None)}
        buffers = self._buffers | {"mask": mask.cpu()}
        return state | {"_buffers": buffers, "_pickled": (PICKLE_VERSION, str(mask.device))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, device = state.pop("_pickled", (1, None))
        check_version("The pickled gate", version, PICKLE_VERSION)
        super().__setstate__({"dim": -1} | state)
        if device is not None:
            self.mask = restored(self.mask, device)
        # A pickle may hold this buffer, which only repeats the mask.
        self._buffers.pop("_indices", None)
        self._non_persistent_buffers_set.discard("_indices")


class UnfittedError(ValueError, RuntimeError):
    """A gate was used before it had a mask: bad input to some callers, bad state to others."""


def set_mask(gate: KnoopGate, mask: Tensor) -> None:
    """Give a gate a copy of a selection, which must have its width and not be empty."""
    check_shape(gate.in_features, -1, [len(mask)])
    if not mask.any():
        raise ValueError(
            "The selection is empty, so the gate would pass no features. Raise fdr, set "
            'min_features, or use top_k="auto" to keep what predicts held-out rows.'
        )
    _adopt(gate, mask if gate.mask.is_meta else mask.to(gate.mask.device))


def check_fitted(fitted: bool) -> None:
    """Raise for a gate that has no mask."""
    if not fitted:
        raise UnfittedError(
            "This KnoopGate is not fitted. Call gate.fit(X, y), build it with from_screening, "
            "load a fitted gate's state, or add KnoopCallback to the Trainer, ahead of any "
            "callback that uses the gate in its setup."
        )


def check_shape(in_features: int, dim: int, shape: list[int]) -> None:
    """Raise unless an input has the width that a gate was built for, on that gate's axis."""
    if not -len(shape) <= dim < len(shape):
        raise ValueError(
            f"The gate has dim={dim}, but its input has no such axis: the shape is {shape}. Set "
            "dim to the axis that lists the features."
        )
    if shape[dim] != in_features:
        raise ValueError(
            f"The gate was built for {in_features} features, but the input's width is "
            f"{shape[dim]} along dim={dim}, in the shape {shape}. Pass all the features in their "
            "first order, and set dim to the axis that lists them, such as dim=1 for channels."
        )


def warn_of_unclear_axis(dim: int, shape: Sequence[int]) -> None:
    """Warn if the last axis, which is the default, cannot be told from that of channels."""
    if dim == -1 and len(shape) > 2 and shape[1] == shape[-1]:
        warn(
            f"The features are taken from the last axis, but axis 1 has {shape[1]} entries too. "
            f"For channels or tokens, pass dim=1. If the last is right, pass dim={len(shape) - 1}."
        )


def _adopt(gate: KnoopGate, mask: Tensor) -> None:
    # A tensor made in inference mode could not be loaded into or broadcast afterwards.
    with torch.inference_mode(False):
        gate.mask = mask.to(torch.bool, copy=True)
    gate._recount()


def _is_recording(mask: Tensor) -> bool:
    """Tell whether a graph is being built, in which no value can be read."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return mask.is_cuda and torch.cuda.is_current_stream_capturing()


def _writes(mask: Tensor) -> int:
    """Return torch's count of the writes to a tensor, which one from inference mode lacks."""
    return 0 if mask.is_inference() else mask._version


def _masked(x: Tensor, mask: Tensor, dim: int) -> Tensor:
    return x.masked_fill(~mask.view([-1] + [1] * (x.ndim - 1 - dim % x.ndim)), 0)


@torch.fx.wrap
def _gated(x: Tensor, mask: Tensor, compact: bool, dim: int = -1) -> Tensor:
    positions = mask.nonzero()[:, 0]
    check_fitted(positions.numel() > 0)
    check_shape(mask.shape[0], dim, list(x.shape))
    return x.index_select(dim, positions) if compact else _masked(x, mask, dim)


def _gated_on_device(x: Tensor, mask: Tensor, compact: bool, dim: int, kept: int) -> Tensor:
    """Return `_gated` with no wait for the device, where the mask last had `kept` columns.

    A broadcast or a write through `.data` is not counted, so the device finds the positions anew
    and checks their number.
    """
    check_fitted(kept > 0)
    check_shape(mask.shape[0], dim, list(x.shape))
    if not compact:
        torch._assert_async(mask.any(), _RESIZED)
        return _masked(x, mask, dim)
    torch._assert_async(mask.sum() == kept, _RESIZED)
    return x.index_select(dim, mask.view(torch.uint8).argsort(descending=True, stable=True)[:kept])


def _gated_unread(x: Tensor, mask: Tensor, compact: bool, dim: int, kept: int) -> Tensor:
    """Return `_gated` in fixed shapes, without reading the mask, which has `kept` columns."""
    check_fitted(kept > 0)
    check_shape(mask.shape[0], dim, list(x.shape))
    if torch.compiler.is_compiling():
        torch._assert_async(mask.sum() == kept if compact else mask.sum() > 0, _RESIZED)
    if not compact:
        return _masked(x, mask, dim)
    earliness = torch.arange(mask.shape[0], 0, -1, device=mask.device)
    positions = (mask * earliness).topk(kept).indices
    # ONNX and vmap have no assertions, so there a mask of another size leads out of range.
    return x.index_select(dim, positions.masked_fill(mask.sum() != kept, mask.shape[0]))
