import copy

import pytest
import torch

from knoop_torch import KnoopGate
from tests.helpers import SAMPLES, normal

MASK = torch.tensor([True, False, True, False, True])
both_kinds = pytest.mark.parametrize("compact", [False, True])


def expected(x, compact):
    return x[..., MASK] if compact else x.where(MASK, 0)


@both_kinds
@pytest.mark.parametrize("shape", [(5,), (3, 5), (2, 3, 5), (0, 5)])
def test_dropped_columns_leak_no_nan_and_get_no_gradient(compact, shape):
    x = normal(*shape).where(MASK, torch.nan).requires_grad_()
    gate = KnoopGate.from_mask(MASK, compact=compact)
    gate(x).sum().backward()
    assert gate(x).equal(expected(x, compact)) and gate(x).shape[-1] == gate.out_features
    assert x.grad.equal(MASK.float().expand(shape))


@both_kinds
def test_state_copies_and_dtypes(compact):
    fresh, x = KnoopGate(5, compact=compact), normal(3, 5)
    fresh.load_state_dict(KnoopGate.from_mask(MASK).state_dict())
    for dtype in (torch.float16, torch.bfloat16, torch.float64):
        assert copy.deepcopy(fresh).to(dtype)(x.to(dtype)).equal(expected(x.to(dtype), compact))
    fresh.load_state_dict(KnoopGate(5).state_dict())
    assert not fresh.fitted


@both_kinds
def test_compile_and_export(compact):
    gate, x = KnoopGate.from_mask(MASK, compact=compact), normal(3, 5)
    assert torch.compile(gate, fullgraph=True, backend="aot_eager")(x).equal(expected(x, compact))
    program = torch.export.export(gate, (x,), dynamic_shapes=({0: torch.export.Dim("rows")},))
    assert program.module()(normal(7, 5)).equal(expected(normal(7, 5), compact))


def test_fit_returns_the_gate_and_a_failed_fit_keeps_the_mask(data):
    gate = KnoopGate(20, compact=True)
    with torch.inference_mode():
        assert gate.fit(*data, top_k=4) is gate
    with pytest.warns(UserWarning, match="No feature"), pytest.raises(ValueError, match="empty"):
        gate.fit(data[0], normal(150, seed=9))
    assert gate(data[0].requires_grad_()).equal(data[0][:, :4])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: KnoopGate(5)(normal(5)), "not fitted"),
        (lambda: KnoopGate(5, compact=True).out_features, "not fitted"),
        (lambda: KnoopGate.from_mask(MASK, compact=True)(normal(2, 6)), "5 features.*width is 6"),
        (lambda: KnoopGate(5).fit(normal(9, 6), normal(9)), "5 features.*width is 6"),
        (lambda: KnoopGate.from_mask([False, False]), "empty"),
        (lambda: KnoopGate.from_mask([0, 2, 4]), "not indices"),
    ],
)
def test_misuse(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_version_1_sample_opens_and_a_newer_state_is_refused():
    state, gate = torch.load(SAMPLES / "gate-v1.pt"), KnoopGate(5, compact=True)
    gate.load_state_dict(state)
    assert gate.mask.equal(MASK) and gate.out_features == 3
    state._metadata[""]["version"] = 2
    with pytest.raises(ValueError, match="newer"):
        gate.load_state_dict(state)
