import io
import sys
import time
from contextlib import nullcontext

import numpy as np
import pytest

import nmjax as nm
from nmjax._util import progress
from nmjax._util.progress import progress_bar, working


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


class Screen(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        """Stands in for work that lasts until it has been shown."""
        deadline = time.monotonic() + 60
        while text not in self.getvalue():
            assert time.monotonic() < deadline, f"{text!r} is not in {self.getvalue()!r}"
            time.sleep(0.01)


@pytest.fixture
def screen(monkeypatch):
    """Makes a terminal, on which no call counts as short. pytest resets stderr after fixtures."""
    monkeypatch.delenv("NMJAX_PROGRESS", raising=False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LOOKS", 0.01)
    return lambda: monkeypatch.setattr(sys, "stderr", Screen()) or sys.stderr


def look():
    """What the watcher does each time that it wakes."""
    with progress._lock:
        progress._current().draw()


def test_a_long_solve_shows_a_clock_and_then_clears_its_line(screen):
    shown = screen()

    class Slow(nm.Method):
        def evolve(self, problem, ts):
            shown.wait_for("nmjax: working [00:")
            return problem.rho0[None]

    nm.solve(np.eye(2), [], [1, 0], [1.0], Slow())
    assert not shown.getvalue().rstrip("\r").rpartition("\r")[2].strip()
    assert progress._current() is None


def test_a_short_call_a_hidden_bar_and_the_switch_are_quiet(screen, monkeypatch):
    def prints(outer):
        shown = screen()
        with outer, working():
            look()
        return shown.getvalue()

    assert prints(nullcontext())
    assert not prints(progress_bar(4, "work", show=False))
    assert "nmjax" not in prints(progress_bar(4, "work"))
    with monkeypatch.context() as patch:
        patch.setenv("NMJAX_PROGRESS", "0")
        assert not prints(nullcontext())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e9)
    assert not prints(nullcontext())


def test_a_delayed_bar_is_drawn_while_its_thread_is_busy(screen):
    shown = screen()
    with progress_bar(4, "work", delay=1e9):
        shown.wait_for("0/4")
    assert shown.getvalue().endswith("\n")
