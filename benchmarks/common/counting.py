"""Counting what a computation would ask of a GPU, while it runs on the CPU."""

import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# These make the host wait: for a value, for the size of the result, or for a solver's status.
_READS = {
    "_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount", "_unique2",
    "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd",
}  # fmt: skip
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv"}
_REDUCTIONS = {
    "sum", "nansum", "mean", "var", "std", "std_mean", "linalg_vector_norm", "logsumexp", "amax",
    "amin", "aminmax", "max", "min", "argmax", "argmin", "any", "all", "count_nonzero",
}  # fmt: skip
# The usual counts of operations on an m by n matrix, as multiples of m·n·min(m, n).
_FACTORISATIONS = {
    "linalg_cholesky_ex": 1 / 3, "cholesky_inverse": 2 / 3, "_linalg_solve_ex": 2 / 3,
    "linalg_inv_ex": 2, "linalg_qr": 4, "linalg_lstsq": 4, "_linalg_eigh": 9, "_linalg_svd": 14,
}  # fmt: skip
_EIGENVALUES_ALONE = 4 / 3


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """Count "operations", "reads" by the host, and all "arithmetic" with its "float64" part."""
    counts: Counter[str] = Counter()
    with _Lists(counts), _Operations(counts):
        yield counts


@contextmanager
def holding() -> Iterator[Counter[str]]:
    """Count the bytes of the tensors made within: those that are "held" now, and the "most"."""
    sizes: Counter[str] = Counter()
    with _Storages(sizes):
        yield sizes


class Observer(TorchDispatchMode):
    """Sees the same operations in inference mode, which leaves composite ones whole, as outside."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self:
            output = op.decompose(*args, **kwargs or {})
        if output is NotImplemented:
            output = op(*args, **kwargs or {})
            self.observe(op, args, output)
        return output

    def observe(self, op: Any, args: Any, output: Any) -> None:
        """Take note of one operation."""
        raise NotImplementedError


class _Operations(Observer):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def observe(self, op: Any, args: Any, output: Any) -> None:
        name = op.overloadpacket.__name__.rstrip("_")
        by_mask = name in ("index", "index_put") and any(
            at is not None and at.dtype == torch.bool for at in args[1]
        )
        self.counts.update(operations=1, reads=int(name in _READS or by_mask))
        inputs, outputs = (
            [leaf for leaf in tree_leaves(part) if isinstance(leaf, Tensor)]
            for part in (args, output)
        )
        floats = [tensor for tensor in (*inputs, *outputs) if tensor.is_floating_point()]
        if floats and (work := _arithmetic(op, name, args, inputs, outputs)):
            double = any(tensor.dtype == torch.float64 for tensor in floats)
            self.counts.update(arithmetic=work, float64=work * double)


class _Storages(Observer):
    def __init__(self, sizes: Counter[str]) -> None:
        super().__init__()
        self.sizes = sizes

    def observe(self, op: Any, args: Any, output: Any) -> None:
        given, made = (
            {leaf.untyped_storage() for leaf in tree_leaves(part) if isinstance(leaf, Tensor)}
            for part in (args, output)
        )
        for storage in () if op._schema.is_mutable else made - given:
            self.sizes["held"] += storage.nbytes()
            weakref.finalize(storage, self.sizes.subtract, held=storage.nbytes())
        self.sizes["most"] = max(self.sizes["most"], self.sizes["held"])


class _Lists(TorchFunctionMode):
    """On the CPU, a tensor becomes a list without any operation."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts["reads"] += call in (Tensor.tolist, Tensor.numpy)
        return call(*args, **kwargs or {})


def _arithmetic(op: Any, name: str, args: Any, inputs: list[Tensor], outputs: list[Tensor]) -> int:
    """Estimate floating-point operations. Moving, sorting and drawing numbers count as none."""
    if name in _PRODUCTS:
        return 2 * outputs[0].numel() * inputs[-2].shape[-1]
    if name in ("linalg_solve_triangular", "cholesky_solve"):
        triangle = inputs[name == "cholesky_solve"]
        return (1 + (name == "cholesky_solve")) * outputs[0].numel() * triangle.shape[-1]
    if name in _FACTORISATIONS:
        alone = name == "_linalg_eigh" and args[2:] == (False,)
        factor = _EIGENVALUES_ALONE if alone else _FACTORISATIONS[name]
        return int(factor * inputs[0].numel() * min(inputs[0].shape[-2:]))
    if name in _REDUCTIONS or (torch.Tag.pointwise in op.tags and name != "clone"):
        return max(tensor.numel() for tensor in (*inputs, *outputs))
    return 0
