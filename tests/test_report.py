import base64
import shlex
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch

from knoop_torch import Ridgeless, Screening, screen, screen_model
from knoop_torch.cli import main
from knoop_torch.result.remarks import remedy_for
from tests.helpers import SAMPLES, curved, normal, planted


class Page(HTMLParser):
    """A report's elements, and its text by the element that holds it."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))
        self.text = "".join(text for _, text in self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append((self.tags and self.tags[-1][0], data))

    def within(self, name):
        return [text for tag, text in self.texts if tag == name]

    @property
    def pictures(self):
        sources = (own["src"] for tag, own in self.tags if tag == "img")
        encoded = (source.removeprefix("data:image/svg+xml;base64,") for source in sources)
        return [ElementTree.fromstring(base64.b64decode(own, validate=True)) for own in encoded]


def reported(result, folder):
    result.report(folder / "report.html")
    return Page(folder / "report.html")


def test_it_says_all_and_needs_nothing_else_and_names_stay_text(tmp_path):
    X, y = curved(500, 6)
    names = [
        "<script>alert(1)</script>",
        '"><img src=//x>',
        "$\\frac$ & 性",
        "a\x1b\ud800",
        "e",
        "f",
    ]
    table = pd.DataFrame(X.numpy(), columns=pd.Index(names, dtype=object))
    table["<i>level"] = np.where(X[:, 4] > 0, "</td>", "$\\y$")
    table, y = table.drop(columns="e").assign(flat=1), y + 2 * (X[:, 4] > 0)
    table.loc[:9, "f"] = np.nan
    result = screen(table, pd.Series(y.numpy(), name="</title><b>y"), fdr=0.01)
    page = reported(result, tmp_path)
    assert not {"script", "link", "i", "b"} & {tag for tag, _ in page.tags}
    assert all(own["href"].startswith("#") for tag, own in page.tags if "href" in own)
    assert set(names[:3]) | {f"{names[0]} & {names[1]}", "flat"} <= set(page.within("td"))
    assert len(page.pictures) == 5 + 2 and "</title><b>y" in page.within("title")[0]
    assert any(names[2] in "".join(picture.itertext()) for picture in page.pictures)
    assert len(result.notes) == 2
    assert all(
        f"{note} {remedy_for(note)}" in page.text and remedy_for(note) for note in result.notes
    )
    result.save(tmp_path / "r.json")
    assert reported(Screening.load(tmp_path / "r.json"), tmp_path).tags == page.tags


@pytest.mark.parametrize(
    "options",
    [
        {"fdr": 0.2, "min_features": 7, "keep": ["x5"], "groups": None, "seed": 3},
        {"top_k": 5, "statistic": Ridgeless(0.5), "layers": 2, "task": "ordinal"},
        {"sample_weight": 1 + np.arange(150) % 3, "clusters": np.arange(150) // 3, "series": True},
    ],
)
def test_its_code_repeats_the_run(tmp_path, options):
    X, y = planted(150, 10)
    result = screen(X, y, **options)
    for own in (result, result.select(p_value=0.3)):
        exec(reported(own, tmp_path).within("pre")[0], names := {"X": X, "y": y, **options})
        assert names["result"].mask.equal(own.mask) and names["result"].scores.equal(own.scores)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_earlier_file_says_what_it_lacks(tmp_path, version):
    result = Screening.load(SAMPLES / f"screening-v{version}.json")
    page = reported(result, tmp_path)
    assert "has no effects or interactions, because" in page.text and len(page.pictures) >= 2
    assert set(result.selected_names) <= set(page.within("td"))


def test_a_models_result_and_an_empty_one(tmp_path):
    X, y = planted()
    page = reported(screen_model(lambda x: x[:, 0], X, y), tmp_path)
    assert "screen_model(model, X, y" in page.text and "fits no curves" in page.text
    page = reported(screen(X, normal(150, seed=5)), tmp_path)
    assert "These came closest" in page.text and "Try a higher level" in page.text


def test_hundreds_of_features_are_all_listed_and_few_are_drawn(tmp_path):
    page = reported(screen(*planted(300, 250), top_k=250), tmp_path)
    assert {f"x{at}" for at in range(250)} <= set(page.within("td")) and len(page.pictures) < 30


def test_warnings_from_any_stage_stay_with_the_result(tmp_path):
    with pytest.warns(UserWarning, match="covariance does not fit") as caught:
        result = screen(*planted(), covariance=100 * torch.eye(20), top_k=4)
    assert len(caught) == 1 and result.notes[0] in reported(result, tmp_path).text


def test_the_command_gives_its_line_and_the_files_warnings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "houses.csv", "my houses.csv")
    with (tmp_path / "my houses.csv").open("a") as file:
        file.write("Source: a survey\n")
    command = ["screen", "my houses.csv", "--target", "price", "--report", "r.html"]
    assert main(command) == 0
    page, said = Page(tmp_path / "r.html"), capsys.readouterr().err.splitlines()
    assert shlex.split(page.within("pre")[0]) == ["knoop", *command] and "houses.csv" in said[0]
    assert all(line.removeprefix("knoop: warning: ") in page.text for line in said)
    assert main([*command, "--each"]) == main([*command[:-1], "my houses.csv"]) == 1
