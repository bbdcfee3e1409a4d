import pkgutil
from dataclasses import dataclass

import pytest
import torch

from knoop_torch import Ridgeless, screen
from knoop_torch.cli import main
from knoop_torch.statistics import STATISTICS
from knoop_torch.statistics.base import Evidence, Statistic, coefficient_evidence
from tests.helpers import SAMPLES, assert_finds, batches, planted


def marginal(self, design, seed, calibrated):
    return coefficient_evidence(design, torch.einsum("rcw,ro->cwo", design.columns, design.target))


class Marginal(Statistic):
    name = "marginal"
    evidence = marginal


class Underscored(Statistic):
    name = "marginal"
    _evidence = marginal


class Mixin:
    _evidence = marginal


class Mixed(Mixin, Ridgeless):
    name = "marginal"


@pytest.mark.parametrize("name", STATISTICS)
def test_a_statistic_is_registered_under_its_own_name(name):
    assert pkgutil.resolve_name(STATISTICS[name]).name == name


def test_one_registration_serves_the_function_and_the_commands(data, monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(STATISTICS, "marginal", f"{__name__}:Marginal")
    assert screen(*data, statistic="marginal").scores.equal(
        screen(*data, statistic=Marginal()).scores
    )
    houses = str(SAMPLES / "houses.csv")
    assert main(["screen", houses, "--target=price", "--statistic=marginal", "--top-k=2"]) == 0
    settings = ["--screen.statistic=marginal", "--screen.top_k=2", "--trainer.max_epochs=1"]
    assert (
        main(
            [
                "train",
                f"--data.path={houses}",
                "--data.target=price",
                f"--out={tmp_path}",
                *settings,
            ]
        )
        == 0
    )
    assert capsys.readouterr().out.count("marginal statistic") == 2


@pytest.mark.parametrize("kind", [Underscored, Mixed])
def test_the_hook_may_have_its_underscore(kind):
    stream = batches(*planted(3000, 10))
    assert_finds(result := screen(stream, statistic=kind()))
    assert result.scores.equal(screen(stream, statistic=Marginal()).scores)


@pytest.mark.parametrize("hook", ["evidence", "_evidence"])
@pytest.mark.parametrize("inner", ["evidence", "_evidence"])
def test_an_override_reaches_its_parent_under_either_name(data, hook, inner):
    def doubled(self, design, seed, calibrated):
        return Evidence(2 * getattr(super(kind, self), inner)(design, seed, calibrated).strength)

    kind = dataclass(frozen=True)(type("Doubled", (Ridgeless,), {hook: doubled}))
    design = torch.stack([data[0], data[0].flip(0)], dim=1)
    torch.testing.assert_close(
        screen(*data, statistic=kind(), layers=2).scores[:4],
        2 * screen(*data, statistic=Ridgeless(), layers=2).scores[:4],
    )
    torch.testing.assert_close(kind()(design, data[1]), 2 * Ridgeless()(design, data[1]))


@pytest.mark.parametrize("hook", ["extra_bytes", "_extra_bytes"])
def test_a_statistics_memory_is_counted(data, hook):
    def hungry(self, rows, columns):
        return super(kind, self)._extra_bytes(rows, columns) + 2**50

    kind = type("Hungry", (Statistic,), {"name": "hungry", "evidence": marginal, hook: hungry})
    with pytest.raises(ValueError, match="GiB"):
        screen(*data, statistic=kind())


def test_a_statistic_without_evidence_cannot_be_made():
    with pytest.raises(TypeError, match="abstract"):
        type("Empty", (Statistic,), {"name": "empty"})()
