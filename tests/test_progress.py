import re
import threading
import time
import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from knoop_torch import screen
from knoop_torch.cli import main
from knoop_torch.runtime import progress
from knoop_torch.runtime.progress import reporting, stage, track
from tests.helpers import curved, planted


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(progress, "_is_interactive", lambda: True)


def test_progress_shows_on_request_only(capsys):
    screen(*planted())
    assert capsys.readouterr() == ("", "")
    screen(*planted(), progress=True)
    assert "Screening > Fitting" in capsys.readouterr().err


def test_work_within_the_patience_shows_nothing(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 1e6)
    screen(*planted())
    assert capsys.readouterr() == ("", "")


def test_the_line_appears_in_the_middle_of_one_long_step(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.05)
    shown = ""
    with reporting(None), stage("Waiting"):
        for _ in range(600):
            if "Waiting" in (shown := shown + capsys.readouterr().err):
                break
            time.sleep(0.05)
    assert "Waiting" in shown


def test_loops_are_counted_with_or_without_a_length(capsys):
    with reporting(True):
        for _ in track(range(2), "Outer"):
            for _ in track(iter(range(2)), "Inner"):
                with stage("Step"):
                    pass
    assert "Outer 1/2 > Inner 1 > Step" in capsys.readouterr().err


def test_silence_holds_within_work_that_shows_its_stages(capsys):
    with reporting(True):
        screen(*planted(), progress=False)
    assert capsys.readouterr() == ("", "")


def test_an_error_leaves_no_thread_and_a_clear_line(capsys):
    with pytest.raises(ValueError, match="constant"):
        screen(planted()[0], torch.ones(150), progress=True)
    assert not [thread for thread in threading.enumerate() if "_tick" in thread.name]
    assert re.search(r"\r +\r$", capsys.readouterr().err)


def test_a_warning_from_within_a_stage_names_the_users_line():
    X, y = planted()
    X[:, 1] = X[:, 0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        screen(X, y, covariance=X.T.cov(), groups=None, top_k=2)
    assert {w.filename for w in caught if "singular" in str(w.message)} == {__file__}


class Unnamed(TorchDispatchMode):
    """Counts all products, and those outside any stage but the outermost."""

    products = unnamed = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__ in ("mm", "bmm", "matmul", "addmm"):
            self.products += 1
            self.unnamed += len(progress._line.get()._stages) < 2
        return op(*args, **kwargs or {})


@pytest.mark.parametrize("options", [{}, {"top_k": "auto"}, {"statistic": "reweighted"}])
def test_nearly_all_arithmetic_is_in_a_named_stage(options):
    X, y = curved(300, 12)
    with Unnamed() as counts:
        screen(X, y, progress=True, **options)
    assert counts.unnamed <= 0.05 * counts.products


def test_the_command_shows_its_reading_and_writing_too(terminal, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    rows = torch.column_stack(planted(150, 6)).tolist()
    path = tmp_path / "table.csv"
    path.write_text("a,b,c,d,e,f,y\n" + "\n".join(",".join(map(str, row)) for row in rows))
    main(["screen", str(path), "--target", "y", "--ranking", str(tmp_path / "ranking.csv")])
    shown = capsys.readouterr().err
    assert re.search("Reading the file.*Fitting.*Testing.*Writing the file", shown, re.DOTALL)
