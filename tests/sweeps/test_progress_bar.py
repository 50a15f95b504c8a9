import sys
import time

import pytest

from nmjax._util.progress import progress_bar


@pytest.fixture
def shown(monkeypatch, capsys):
    """What the bar writes over three steps, each longer than the pause between redraws."""
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def run(**options):
        with progress_bar(4, "work", done=1, **options) as bar:
            for _ in range(3):
                time.sleep(0.11)
                bar.update()
        return capsys.readouterr().err

    return run


def test_a_log_gets_the_start_and_the_end_alone(shown):
    text = shown()
    assert "1/4" in text and "4/4" in text and "2/4" not in text


def test_a_notebook_gets_every_step(shown, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    assert "2/4" in shown()


def test_a_hidden_bar_writes_nothing(shown):
    assert shown(show=False) == ""
