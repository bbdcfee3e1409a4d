"""A file that users pass around builds nothing but what it is for."""

import lightning
import pytest
import torch
import yaml
from jsonargparse import ArgumentParser
from lightning.pytorch.strategies import DDPStrategy

from knoop_torch.commands.config import read_config
from knoop_torch.training import GatedModel, TableDataModule
from tests.helpers import SAMPLES


def marking(path):
    return {"class_path": "logging.FileHandler", "init_args": {"filename": str(path)}}


@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_builds_no_class(tmp_path):
    stored = torch.load(SAMPLES / "model-v2.ckpt", weights_only=True)
    through = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}
    spec = marking(tmp_path / "marker")
    stored["hyper_parameters"] |= through | {"encoding": {"a": spec}}
    stored["datamodule_hyper_parameters"] = through | {"table": spec, "target": "y"}
    torch.save(stored, path := tmp_path / "model.ckpt")
    model = GatedModel.load_from_checkpoint(path)
    with pytest.raises(TypeError):
        TableDataModule.load_from_checkpoint(path)
    assert model.hparams["encoding"] == {"a": spec} and not (tmp_path / "marker").exists()
    with pytest.raises(TypeError, match="cannot be called on an instance"):
        model.load_from_checkpoint(path)


def config(folder, **trainer):
    (folder / "config.yaml").write_text(yaml.safe_dump({"trainer": trainer}))
    return ["--config", str(folder / "config.yaml")]


def ddp(**init_args):
    return {"class_path": "lightning.pytorch.strategies.DDPStrategy", "init_args": init_args}


@pytest.mark.parametrize(
    "trainer",
    [
        lambda marker: {"strategy": ddp(ddp_comm_state=marking(marker))},
        lambda marker: {"strategy": ddp(ddp_comm_hook="marks.anything")},
        lambda marker: {"profiler": {"class_path": "marks.Profiler"}},
        lambda marker: {"accelerator": {"class_path": "marks.Accelerator"}},
    ],
)
def test_a_config_imports_and_builds_only_the_trainers_parts(tmp_path, monkeypatch, trainer):
    marker = tmp_path / "marker"
    (tmp_path / "marks.py").write_text(f"open({str(marker)!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match=r"could run any code.*as a flag"):
        read_config(config(tmp_path, **trainer(marker)))
    assert not marker.exists()


class OwnProfiler(lightning.pytorch.profilers.PassThroughProfiler):
    pass


def test_the_trainers_parts_and_the_users_flags_still_work(tmp_path):
    hook = "torch.distributed.algorithms.ddp_comm_hooks.default_hooks.fp16_compress_hook"
    flags = config(tmp_path, strategy=ddp(ddp_comm_hook=hook, find_unused_parameters=True))
    settings, text = read_config(flags)
    assert isinstance(settings.trainer.strategy, DDPStrategy)
    (tmp_path / "config.yaml").write_text(text)
    own = ["--trainer.profiler", f"{__name__}.OwnProfiler"]
    assert isinstance(read_config([*flags, *own])[0].trainer.profiler, OwnProfiler)
    # Other parsers in the process are left as they were.
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--kind", type=type[dict])
    assert parser.parse_args(["--kind", "collections.OrderedDict"]).kind
