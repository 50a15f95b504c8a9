"""A progress bar on stderr, for terminals, notebooks and log files."""

import shutil
import sys
from datetime import timedelta
from time import monotonic
from typing import Self

_BAR_WIDTH = 20
_SECONDS_BETWEEN_REDRAWS = 0.1
_SECONDS_BETWEEN_LOG_LINES = 30.0


class Progress:
    """Counts work from `done` up to `total`: `with Progress(n, "label") as bar: bar.advance()`.

    A terminal or a notebook gets one line that is redrawn. A log file gets a new line every half
    minute and one at the end. With `show=False` nothing is written.
    """

    def __init__(self, total: int, label: str, *, show: bool = True, done: int = 0) -> None:
        self._total, self._label, self._show = total, label, show and sys.stderr is not None
        self._done = done
        self._note = ""
        self._in_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._redraws = self._in_terminal or "ipykernel" in sys.modules
        self._started = self._drawn = monotonic()
        self._first_step: tuple[float, int] | None = None
        self._width = 0

    def __enter__(self) -> Self:
        if self._redraws:
            self._draw()
        return self

    def __exit__(self, *_: object) -> None:
        self._draw(last=True)

    def advance(self, count: int = 1, note: str = "") -> None:
        """Add `count` to the work done, and show `note` after the figures."""
        now = monotonic()
        self._done += count
        self._note = note
        self._first_step = self._first_step or (now, self._done)
        pause = _SECONDS_BETWEEN_REDRAWS if self._redraws else _SECONDS_BETWEEN_LOG_LINES
        if now - self._drawn >= pause:
            self._draw()

    def _times(self) -> str:
        now = monotonic()
        elapsed = str(timedelta(seconds=round(now - self._started)))
        # The first step pays for compilation, so the rate is measured from its end.
        since, done_then = self._first_step or (now, self._done)
        if not done_then < self._done < self._total:
            return elapsed
        left = (now - since) * (self._total - self._done) / (self._done - done_then)
        return f"{elapsed}, {timedelta(seconds=round(left))} left"

    def _draw(self, last: bool = False) -> None:
        if not self._show:
            return
        filled = _BAR_WIDTH * min(self._done, self._total) // max(self._total, 1)
        bar = ("#" * filled).ljust(_BAR_WIDTH, "-")
        line = f"{self._label} [{bar}] {self._done}/{self._total} {self._times()} {self._note}"
        line = line.rstrip()
        if self._redraws:
            if self._in_terminal:  # A carriage return cannot undo a wrapped line.
                line = line[: shutil.get_terminal_size().columns - 1]
            line, self._width = "\r" + line.ljust(self._width), len(line)
        sys.stderr.write(line + ("\n" if last or not self._redraws else ""))
        sys.stderr.flush()
        self._drawn = monotonic()
