import pickle
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from knoop_torch import KnoopGate, Neural, screen
from knoop_torch.runtime import graphs
from knoop_torch.sklearn import KnoopSelector
from knoop_torch.training import GatedModel
from tests.helpers import SAMPLES, Foreign, normal, run_python


@pytest.mark.parametrize(
    "program", ["on_device", "trainer_on_device", "beside_a_device", "without_float64"]
)
def test_on_the_simulated_device(program, tmp_path):
    assert "checked" in run_python("-m", f"tests.programs.{program}", tmp_path)


def test_any_dlpack_array_gives_the_result_of_its_tensor(data):
    X, y = data
    rows = torch.arange(150)
    given = {"sample_weight": 1.0 + rows % 2, "clusters": rows // 3}
    expected = screen(X, y, **given)
    found = screen(Foreign(X), Foreign(y), **{name: Foreign(v) for name, v in given.items()})
    assert found.scores.equal(expected.scores)
    assert screen([(Foreign(X), Foreign(y))]).scores.equal(screen([(X, y)]).scores)
    assert KnoopGate.from_mask(Foreign(found.mask)).mask.equal(found.mask)
    assert (KnoopSelector(top_k=4).fit_transform(Foreign(X), Foreign(y)) == X[:, :4].numpy()).all()


def test_dlpack_arrays_that_torch_cannot_take_as_they_are(data):
    X, y = (part.numpy() for part in data)
    for odd in (X[:, ::-1], (100 * abs(X)).astype(np.uint16)):
        assert screen(Foreign(odd), y, top_k=3).scores.equal(screen(odd, y, top_k=3).scores)
    with pytest.raises(TypeError, match=r"X \(a Foreign\) cannot be read through DLPack"):
        screen(Foreign(X.astype(str)), y)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_what_was_stored_on_a_gpu_opens_without_one(tmp_path):
    stored = (SAMPLES / "objects-v2-cuda.pkl").read_bytes()
    found, X = pickle.loads(stored), normal(3, 20)
    assert b"cuda:0" in stored and found["gate"](X).equal(X[:, :4])
    assert (found["selector"].transform(X.numpy()) == X[:, :4].numpy()).all()
    assert found["result"].indices.tolist() == found["callback"].screening.indices.tolist()
    for name in ("gate", "result"):
        older = patch(f"{type(found[name]).__module__}.PICKLE_VERSION", 1)
        with older, pytest.raises(ValueError, match="newer"):
            pickle.loads(stored)

    original = SAMPLES / "model-v2-encoding-v3.ckpt"
    checkpoint = torch.load(original, weights_only=True)
    with patch("torch.serialization.location_tag", lambda _: "cuda:0"):
        torch.save(checkpoint, path := tmp_path / "model.ckpt")
    with pytest.raises(RuntimeError, match="CUDA"):
        torch.load(path)
    states = (GatedModel.load_from_checkpoint(each).state_dict() for each in (path, original))
    torch.testing.assert_close(*states)


class Graph(TorchDispatchMode):
    """Replays operations on the memory that they first had, as a CUDA graph does."""

    replays = 0

    def capture_begin(self, **_):
        self.operations, self.ahead = [], True
        self.__enter__()

    def capture_end(self):
        self.__exit__(None, None, None)

    def pool(self):
        return None

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        output = op(*args, **kwargs or {})
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(op.tags)
        assert not waits and torch.Tag.nondeterministic_seeded not in op.tags, op
        self.operations.append((op, args, kwargs or {}, output))
        return output

    def replay(self):
        Graph.replays += 1
        # A real recording does not run, so this one was the first replay.
        for op, args, kwargs, output in () if self.ahead else self.operations:
            for old, new in zip(*map(tree_leaves, (output, op(*args, **kwargs))), strict=True):
                if old.data_ptr() != new.data_ptr():
                    old.copy_(new)
        self.ahead = False


def test_the_networks_steps_can_be_replayed_as_a_graph(data):
    def scores():
        return screen(*data, statistic=Neural(hidden=8, steps=6), top_k=4).scores

    expected = scores()
    with (
        patch.object(graphs, "can_record", lambda _: True),
        patch.object(graphs, "_stream_on"),
        patch.object(graphs, "torch") as stand_in,
    ):
        stand_in.cuda.CUDAGraph = Graph
        assert scores().equal(expected) and Graph.replays > 100
