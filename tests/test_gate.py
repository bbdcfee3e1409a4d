import copy
import pickle

import pytest
import torch
from torch import nn
from torch.func import functional_call, stack_module_state
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

from knoop_torch import KnoopGate, screen
from tests.helpers import SAMPLES, batches, normal

MASK = torch.tensor([True, False, True, False, True])
OTHER, FEWER = MASK.roll(1), ~MASK
both_kinds = pytest.mark.parametrize("compact", [False, True])


def expected(x, compact, mask=MASK):
    return x[..., mask] if compact else x.where(mask, 0)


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


def test_the_pickled_sample_opens_and_follows_its_mask():
    gate, x = pickle.loads((SAMPLES / "gate-v1.pkl").read_bytes()), normal(3, 5)
    assert gate(x).equal(x[:, MASK]) and list(dict(gate.named_buffers())) == ["mask"]
    gate.mask.copy_(FEWER)
    assert gate(x).equal(x[:, FEWER])


def test_the_pickled_sample_with_an_axis_opens():
    gate, x = pickle.loads((SAMPLES / "gate-v3.pkl").read_bytes()), normal(2, 5, 3, 5)
    assert gate.dim == 1 and gate(x).equal(x[:, MASK])


@both_kinds
@pytest.mark.parametrize("dim", [0, 1, 2, 3, -2, -3])
@pytest.mark.parametrize(
    "trace",
    [
        lambda gate, x: gate,
        lambda gate, x: torch.fx.symbolic_trace(nn.Sequential(gate)),
        lambda gate, x: torch.jit.script(gate),
        lambda gate, x: torch.compile(gate, fullgraph=True, backend="eager"),
        lambda gate, x: torch.export.export(gate, (x,)).module(),
    ],
    ids=["eager", "fx", "script", "compile", "export"],
)
def test_a_gate_takes_whole_slices_of_its_axis(compact, dim, trace):
    torch.compiler.reset()
    gate, x = KnoopGate.from_mask(MASK, compact=compact, dim=dim), normal(5, 5, 5, 5)
    x.movedim(dim, -1)[..., ~MASK] = torch.nan
    assert trace(gate, x)(x).equal(expected(x.movedim(dim, -1), compact).movedim(-1, dim))


def test_an_axis_that_does_not_fit_or_is_in_doubt_is_named():
    with pytest.raises(ValueError, match=r"width is 4 along dim=1, in the shape \[2, 4, 5\]"):
        KnoopGate.from_mask(MASK, dim=1)(normal(2, 4, 5))
    with pytest.raises(ValueError, match=r"dim=2, but its input has no such axis"):
        KnoopGate.from_mask(MASK, dim=2)(normal(2, 5))
    with pytest.warns(UserWarning, match=r"pass dim=1.*pass dim=3"):
        KnoopGate.from_mask(MASK)(normal(2, 5, 3, 5))
    with pytest.raises(TypeError, match="dim must be an integer"):
        KnoopGate(5, dim="channels")


def test_a_gate_screens_its_own_axis_and_takes_a_screenings():
    X = normal(300, 5, 5, 5)
    y = X[:, 1].mean(dim=(1, 2)) + X[:, 3].std(dim=(1, 2))
    for gate in (
        KnoopGate(5, compact=True, dim=1).fit(X, y, top_k=2),
        KnoopGate(5, compact=True, dim=1).fit(batches(X, y), top_k=2),
        KnoopGate(5, compact=True, dim=-3).fit(X.mean(dim=(2, 3)), y, top_k=5).fit(X, y, top_k=2),
        KnoopGate.from_screening(
            pickle.loads(pickle.dumps(screen(X, y, dim=1, top_k=2))), compact=True
        ),
    ):
        assert gate(X).equal(X[:, [1, 3]])


@both_kinds
@pytest.mark.parametrize("mask", [OTHER, FEWER])
@pytest.mark.parametrize("fitted", [False, True])
def test_the_gate_follows_its_mask_however_that_changes(compact, mask, fitted):
    x = normal(3, 5)
    for change in (
        lambda gate: gate.state_dict()["mask"].copy_(mask),
        lambda gate: next(gate.buffers()).data.copy_(mask),
        lambda gate: setattr(gate, "mask", mask.clone()),
        lambda gate: gate.load_state_dict({"mask": mask.float()}, assign=True),
    ):
        gate = (
            KnoopGate.from_mask(MASK, compact=compact) if fitted else KnoopGate(5, compact=compact)
        )
        lent = functional_call(gate, {"mask": mask}, x, strict=True)
        assert lent.equal(expected(x, compact, mask)) and gate.fitted == fitted
        change(gate)
        assert gate.fitted and gate.out_features == lent.shape[1] and gate(x).equal(lent)
    gate.mask.zero_()
    with pytest.raises(ValueError, match="not fitted"):
        gate(x)


@both_kinds
def test_an_ensemble_under_vmap_has_each_members_columns(compact):
    gates, x = [KnoopGate.from_mask(mask, compact=compact) for mask in (MASK, OTHER)], normal(3, 5)
    base = copy.deepcopy(gates[0]).to("meta")
    found = torch.vmap(lambda state: functional_call(base, state, x))(stack_module_state(gates)[1])
    assert found.equal(torch.stack([gate(x) for gate in gates]))
    if compact:
        with pytest.raises((IndexError, RuntimeError), match="out of"):
            torch.vmap(lambda mask: functional_call(base, {"mask": mask}, x))(
                torch.stack([MASK, FEWER])
            )


@both_kinds
@pytest.mark.parametrize(
    "trace",
    [
        lambda gate, x: torch.fx.symbolic_trace(nn.Sequential(gate)),
        lambda gate, x: torch.jit.script(gate),
        lambda gate, x: torch.jit.trace(gate, x),
        lambda gate, x: torch.compile(gate, fullgraph=True, backend="aot_eager"),
        lambda gate, x: torch.export.export(gate, (x,)).module(),
    ],
    ids=["fx", "script", "trace", "compile", "export"],
)
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_graph_follows_its_mask_too(compact, trace):
    gate, x = KnoopGate(5, compact=compact), normal(3, 5)
    gate.mask.copy_(MASK)
    graph = trace(gate.eval(), x)
    assert graph(x).equal(expected(x, compact))
    (mask,) = graph.state_dict().values()
    mask.copy_(OTHER)
    assert graph(x).equal(expected(x, compact, OTHER))


def test_a_compiled_gate_refuses_a_mask_of_another_size_until_it_is_told():
    gate, x = KnoopGate.from_mask(MASK, compact=True), normal(3, 5)
    compiled = torch.compile(gate, fullgraph=True, backend="aot_eager")
    compiled(x)
    gate.mask.copy_(FEWER)
    with pytest.raises(RuntimeError, match="changed in size"):
        compiled(x)
    assert compiled.eval()(x).equal(x[:, FEWER])


@both_kinds
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"use_buffers": True, "avg_fn": get_ema_avg_fn(0.9999)},
        {"use_buffers": True, "multi_avg_fn": get_ema_multi_avg_fn(0.9999)},
    ],
)
def test_averaging_moves_no_column_even_in_a_copy_from_before_the_fit(compact, options):
    gate, x = KnoopGate(100, compact=compact), normal(3, 100)
    averaged = AveragedModel(model := nn.Sequential(nn.PReLU(init=1.0), gate), **options)
    gate.mask[[39, 69, 78, 87]] = True
    for _ in range(5):
        averaged.update_parameters(model)
    assert averaged(x).equal(expected(x, compact, gate.mask))


def test_moves_and_casts_make_up_no_mask():
    with torch.device("meta"):
        deferred = KnoopGate(5000)
    assert not deferred.to_empty(device="cpu").fitted
    gate = KnoopGate.from_mask(MASK).to_empty(device="cpu").type(torch.float64)
    assert gate.mask.dtype == torch.bool and gate.mask.equal(MASK)
