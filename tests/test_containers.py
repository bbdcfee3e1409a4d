"""One table gives one selection, in every container and through every entry point."""

import anndata
import datasets
import lightning
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from knoop_torch import KnoopGate, screen, screen_each, screen_model
from knoop_torch.sklearn import KnoopSelector
from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from tests.helpers import Foreign, planted

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def annotated(values, frame):
    return anndata.AnnData(values, var=pd.DataFrame(index=frame.columns.astype(object)))


NAMED = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
    "dataset": datasets.Dataset.from_pandas,
    "anndata": lambda frame: annotated(frame.to_numpy(), frame),
    "sparse anndata": lambda frame: annotated(scipy.sparse.csr_matrix(frame), frame),
}
UNNAMED = {
    "numpy": lambda frame: frame.to_numpy(),
    "masked": lambda frame: np.ma.masked_array(frame.fillna(1e20), frame.isna()),
    "scipy": scipy.sparse.csc_array,
    "gradient": lambda frame: torch.tensor(frame.to_numpy(), requires_grad=True),
    "bfloat16": lambda frame: torch.tensor(frame.to_numpy()).bfloat16(),
    "sparse tensor": lambda frame: torch.tensor(frame.to_numpy()).to_sparse(),
    "dlpack": lambda frame: Foreign(frame.to_numpy().copy()),
}
TARGETS = [
    np.asarray,
    torch.tensor,
    pd.Series,
    pl.Series,
    pa.array,
    lambda y: pa.table({"y": y}),
    lambda y: datasets.Dataset.from_dict({"y": y})["y"],
]


def trained(X, y):
    data, callback = TableDataModule(X, y, validation=0, test=0), KnoopCallback(top_k=3)
    model = GatedModel.for_data(data, hidden=[4])
    lightning.Trainer(max_steps=1, callbacks=[callback], **QUIET).fit(model, data)
    assert len(model.predict(X)) == len(data.rows["train"])
    return callback.screening


def selected(X, y):
    selector = KnoopSelector(top_k=3).fit(X, y)
    assert selector.transform(X).shape[1] == 3
    return selector.screening_


ENTRIES = [
    lambda X, y: screen(X, y, top_k=3),
    lambda X, y: [*screen_each(X, {"y": y}, top_k=3).values()][-1],
    selected,
    trained,
]


@pytest.mark.parametrize("container", NAMED | UNNAMED)
@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 999), st.sampled_from(TARGETS), st.booleans())
def test_one_selection(container, seed, as_target, classes):
    X, y = planted(120, 8, signals=3, seed=seed, noise=0.3)
    order = np.random.default_rng(seed).permutation(8)
    # These values are exact in every dtype.
    frame = pd.DataFrame(X.bfloat16().double().numpy()[:, order], columns=[*"hgfedcba"])
    frame.iloc[seed % 50 :: 50, seed % 8] = np.nan
    y = (y > 0).long().numpy() if classes else y.double().numpy()
    expected = screen(frame, y, top_k=3)
    assert sorted(order[expected.indices]) == [0, 1, 2]
    X, y = (NAMED | UNNAMED)[container](frame), as_target(y)
    for entry in ENTRIES:
        found = entry(X, y)
        assert found.mask.equal(expected.mask) and found.task == expected.task
        assert (found.feature_names == [*frame]) == (container in NAMED)
    assert screen(X, y, top_k=3).q_values.allclose(expected.q_values, atol=1e-4)
    assert KnoopGate(8).fit(X, y, top_k=3).mask.equal(expected.mask)


@pytest.mark.parametrize("container", NAMED)
def test_a_models_inputs_keep_their_names(container):
    X, y = planted(200, 3, signals=1)
    table = NAMED[container](pd.DataFrame(X.double().numpy(), columns=[*"abc"]))
    assert screen_model(lambda x: x[:, 0], table, y).selected_names == ["a"]


def test_the_selector_gives_missing_cells_for_masked_ones():
    X, y = (part.numpy() for part in planted(100, 5, signals=2))
    masked = np.ma.masked_array(X, X > 2)
    reduced = KnoopSelector(top_k=2).fit_transform(masked, y)
    np.testing.assert_array_equal(reduced, masked.filled(np.nan)[:, :2])


@pytest.mark.parametrize(
    "names", [pd.MultiIndex.from_product([[*"ab"], ["mean", "max"]]), [10, 20, 30, 40]]
)
def test_the_selector_refuses_reordered_columns_of_any_names(names):
    X, y = (part.numpy() for part in planted(100, 4, signals=2))
    selector = KnoopSelector(top_k=2).fit(frame := pd.DataFrame(X, columns=names), y)
    np.testing.assert_array_equal(selector.transform(frame), X[:, :2])
    with pytest.raises(ValueError, match="not where they were in fit"):
        selector.transform(frame.iloc[:, ::-1])


def test_what_is_no_single_table_is_named():
    with pytest.raises(TypeError, match=r"several tables: \['train'\]"):
        screen(datasets.DatasetDict(train=datasets.Dataset.from_dict({"a": [1]})), [1])
    with pytest.raises(ValueError, match="no X"):
        screen(anndata.AnnData(obs=pd.DataFrame(index=["a"])), [1])


@pytest.mark.parametrize("cell", [np.array, list, torch.tensor])
def test_a_column_of_vectors_is_called_one(cell):
    X, y = planted(50, 6, signals=2)
    vectors = pd.Series([cell(row.tolist()) for row in X[:, 2:]], dtype=object)
    frame = pd.DataFrame({"a": X[:, 0].numpy(), "embedding": vectors})
    assert screen(frame, y).left_out[1].startswith("vectors: give each value a column")
    with pytest.raises(ValueError, match="only these kinds: 'vectors"):
        screen(frame[["embedding"]], y)
