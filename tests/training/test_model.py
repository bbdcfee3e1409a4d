import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from lightning import Trainer, seed_everything
from torch import nn

from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from tests.helpers import SAMPLES, planted
from tests.training import setups

pytestmark = pytest.mark.filterwarnings("ignore:Screening left out")
HOUSES = SAMPLES / "houses.csv"


def fitted(data, folder, top_k, epochs=25, **options):
    seed_everything(0, verbose=False)
    model = GatedModel.for_data(data, hidden=[32], learning_rate=0.02, **options)
    trainer = Trainer(
        callbacks=[KnoopCallback(top_k=top_k)], max_epochs=epochs, accelerator="cpu", logger=False,
        enable_progress_bar=False, enable_model_summary=False, enable_checkpointing=False,
    )  # fmt: skip
    trainer.fit(model, datamodule=data)
    trainer.save_checkpoint(folder / "model.ckpt")
    return model, trainer.test(model, datamodule=data, verbose=False)[0]


@pytest.mark.parametrize("compact", [False, True])
def test_a_reloaded_model_predicts_a_new_file_by_column_name(tmp_path, compact):
    model, scores = fitted(
        TableDataModule(HOUSES, "price", batch_size=16), tmp_path, 3, compact=compact
    )
    assert scores["test_r2"] > 0.8 and model.gate.mask.sum() == 5
    loaded = GatedModel.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    frame = pd.read_csv(HOUSES)
    everything = model.predict(HOUSES)
    assert np.corrcoef(everything, frame["price"])[0, 1] > 0.95
    assert everything.mean() == pytest.approx(frame["price"].mean(), rel=0.03)
    some = frame.loc[frame["côté"] == "sud", ["age", "côté", "area"]].rename(columns=str.upper)
    some.assign(other=["x", *range(len(some) - 1)]).to_csv(
        tmp_path / "new.csv", sep=";", decimal=","
    )
    np.testing.assert_allclose(
        loaded.predict(tmp_path / "new.csv"), everything[some.index], rtol=1e-5
    )
    with pytest.raises(ValueError, match="no column 'age'"):
        loaded.predict(frame.drop(columns="age"))


def test_classes_with_the_users_own_network(tmp_path):
    X, _ = planted(600)
    labels = np.array(["ant", "bee", "cat"])[X[:, :3].argmax(dim=1)]

    def network(width):
        return nn.Linear(width, 3)

    model, scores = fitted(
        TableDataModule(X, labels), tmp_path, 3, 10, network=network, compact=True
    )
    assert scores["test_accuracy"] > 0.85 and (model.predict(X) == labels).mean() > 0.85
    with pytest.raises(ValueError, match="network="):
        GatedModel.load_from_checkpoint(tmp_path / "model.ckpt")
    loaded = GatedModel.load_from_checkpoint(tmp_path / "model.ckpt", network=network)
    assert (loaded.predict(X) == model.predict(X)).all()


def test_several_outputs(tmp_path):
    X, y = planted(300)
    model, scores = fitted(TableDataModule(X, torch.stack([y, 100 * X[:, 0]], dim=1)), tmp_path, 4)
    assert scores["test_r2"] > 0.8 and model.predict(X).shape == (300, 2)


def test_splits_are_seeded_and_in_proportion_and_scaling_is_from_training_rows():
    X, _ = planted(200)
    labels = (torch.arange(200) < 20).long()
    first, again, other = (TableDataModule(5 * X + 3, labels, seed=seed) for seed in (0, 0, 1))
    assert first.rows["test"].equal(again.rows["test"]) and not first.rows["test"].equal(
        other.rows["test"]
    )
    assert sorted(torch.cat(list(first.rows.values())).tolist()) == list(range(200))
    assert [int(labels[rows].sum()) for rows in first.rows.values()] == [14, 3, 3]
    assert first.train_dataloader().dataset.tensors[0].mean(dim=0).abs().max() < 1e-5
    other.load_state_dict(first.state_dict())
    assert other.encoding == first.encoding


def test_the_version_1_checkpoint_opens_whole(tmp_path):
    model = GatedModel.load_from_checkpoint(SAMPLES / "model-v1.ckpt", weights_only=True)
    np.testing.assert_allclose(model.predict(HOUSES)[:3], [243664.0, 369165.0, 222211.0], rtol=1e-4)
    checkpoint = torch.load(SAMPLES / "model-v1.ckpt")
    checkpoint["knoop_torch"]["version"] = 3
    torch.save(checkpoint, tmp_path / "newer.ckpt")
    with pytest.raises(ValueError, match="newer"):
        GatedModel.load_from_checkpoint(tmp_path / "newer.ckpt")


@pytest.mark.parametrize("compact", [False, True])
def test_onnx_gives_the_same_output(tmp_path, compact):
    X, y = planted()
    model = GatedModel(20, compact=compact)
    model.gate.fit(X, y, top_k=4)
    model.configure_model()
    X[:, 10] = torch.nan
    torch.onnx.export(
        model.eval(), (X[:5],), tmp_path / "m.onnx", dynamic_shapes=({0: "rows"},), verbose=False
    )
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    found = torch.tensor(session.run(None, {"x": X.numpy()})[0])
    torch.testing.assert_close(found, model(X))


@pytest.mark.parametrize("compact", [False, True])
def test_it_trains_compiled_and_then_traces_and_scripts(tmp_path, compact):
    model, X = GatedModel(20, hidden=[8], compact=compact), setups.X
    run = setups.trainer(tmp_path, KnoopCallback(top_k=4))
    run.fit(torch.compile(model, backend="eager"), setups.loader())
    loaded = GatedModel.load_from_checkpoint(run.checkpoint_callback.best_model_path).eval()
    assert loaded.gate.mask.tolist() == setups.FIRST_FOUR
    for graph in (torch.fx.symbolic_trace(loaded), loaded.to_torchscript()):
        assert graph(X).equal(model.eval()(X))
