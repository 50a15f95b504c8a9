import sys

import pytest

from nmjax import progress
from nmjax.progress import Progress


@pytest.fixture
def shown(monkeypatch, capsys):
    """What the bar writes when its four steps end at the given times."""
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def run(times, **options):
        monkeypatch.setattr(progress, "monotonic", lambda: 0.0)
        with Progress(4, "work", **options) as bar:
            for time in times:
                monkeypatch.setattr(progress, "monotonic", lambda time=time: time)
                bar.advance(note="note")
        return capsys.readouterr().err

    return run


def test_a_log_gets_few_whole_lines(shown):
    assert shown([1, 2, 3, 4]) == "work [####################] 4/4 0:00:04 note\n"


def test_a_notebook_redraws_one_line_and_leaves_compilation_out_of_its_estimate(shown, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    text = shown([60, 62, 64, 66])
    assert "\rwork [##########----------] 2/4 0:01:02, 0:00:04 left" in text
    assert text.count("\n") == 1


def test_a_hidden_bar_writes_nothing(shown):
    assert shown([100, 200], show=False) == ""
