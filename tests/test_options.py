import inspect
from typing import get_args

import pytest
import yaml

from knoop_torch import Screening, cli, sample_knockoffs, screen
from knoop_torch.commands.config import read_config
from knoop_torch.options import OPTIONS
from knoop_torch.sklearn import KnoopSelector
from knoop_torch.training import KnoopCallback, TableDataModule
from tests.helpers import ROOT

DEFAULTS = {name: option.default for name, option in OPTIONS.items()}
WRITTEN = {name: option.default for name, option in OPTIONS.items() if option.written}


def keywords(call):
    parameters = inspect.signature(call).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


@pytest.mark.parametrize(
    ("call", "own"),
    [
        (screen, {"dim": None}),
        (KnoopSelector, {}),
        (KnoopCallback, {"unpack": None, "at_epoch": 0, "cache": None, "enabled": True}),
    ],
)
def test_the_signatures_spell_out_the_table(call, own):
    assert list(keywords(call).items()) == list((own | DEFAULTS).items())


@pytest.mark.parametrize("call", [TableDataModule, Screening.select, sample_knockoffs])
def test_an_option_has_the_same_default_wherever_else_it_is_taken(call):
    # The data module's `test` is the share of its test rows.
    shared = {n: value for n, value in keywords(call).items() if n in OPTIONS and n != "test"}
    assert len(shared) > 2 and shared.items() <= DEFAULTS.items()


def test_the_adapters_hand_every_option_on():
    given = {name: object() for name in OPTIONS}
    assert KnoopCallback(**given).screen_options == KnoopSelector(**given).get_params() == given


def test_the_callback_lists_the_choices():
    parameters = inspect.signature(KnoopCallback).parameters
    listed = {name: get_args(parameters[name].annotation) for name in ("statistic", "test", "task")}
    listed["statistic"] = get_args(listed["statistic"][0])
    assert listed == {name: tuple(o.choices) for name, o in OPTIONS.items() if o.choices}


def test_the_flags_and_the_config_have_what_can_be_written():
    flags = vars(cli._parser().parse_args(["screen", "table.csv", "--target", "y"]))
    assert {name: flags[name] for name in WRITTEN} == WRITTEN
    # That flag is for reading the file.
    assert flags.keys() & OPTIONS.keys() - WRITTEN.keys() == {"categorical"}
    config = yaml.safe_load(read_config([])[1])
    elsewhere = {"task": config["data"]["task"], "seed": config["seed"], "device": None}
    assert config["screen"] | elsewhere == WRITTEN | {"enabled": True, "cache": None}


def test_every_option_is_documented():
    for call in (screen, KnoopCallback):
        assert all(f" {name}: " in call.__doc__ for name in OPTIONS)
    shown = (ROOT / "docs" / "api.md").read_text("utf-8").replace('"', "'")
    assert all(f"{name}={default!r}" in shown for name, default in DEFAULTS.items())
