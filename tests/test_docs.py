import re
import shlex
import shutil

import pytest
import torch
from PIL import Image

from benchmarks import pictures
from knoop_torch.cli import main
from tests.helpers import ROOT, SAMPLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def words(text):
    """Drop the decimals, as the last digit of a score may differ between processors."""
    return " ".join(re.sub(r"\d+\.\d+", "", text).split())


def commands(page):
    lines = "".join(blocks(page, "bash")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("knoop ")]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(SAMPLES, tmp_path / "tests" / "samples")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng([]):
        exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    if page.name in ("README.md", "results.md"):
        shown, printed = blocks(page, "text")[0], capsys.readouterr().out
        assert words(shown) in words(printed)
    for arguments in commands(page):
        assert main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            bare = [re.sub(r"[^\w -]", "", heading) for heading in headings]
            assert anchor in [heading.lower().replace(" ", "-") for heading in bare]


def test_the_plots_show_the_tables_as_they_are(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["pictures", "--out", str(tmp_path)])
    pictures.main()
    for name in pictures.PLOTS:
        with Image.open(tmp_path / name) as fresh, Image.open(ROOT / "docs" / name) as shown:
            assert shown.text["Description"] == fresh.text["Description"], "Draw them again."
