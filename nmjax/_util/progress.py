"""Progress on stderr, for terminals, notebooks and log files.

A call that compiles or solves blocks its own thread, and a callback in the program would keep that
out of the disk cache. So one background thread watches the clock, and shows what is taking long.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import copy_context
from time import monotonic, sleep

from tqdm import tqdm

# A log file cannot redraw a line, so every update stays in it.
_SECONDS_BETWEEN_REDRAWS = 0.1
_SECONDS_BETWEEN_LOG_ENTRIES = 30.0
_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LOOKS = 0.5
# The watcher ends after this many looks with nothing to watch, and the next call starts another.
_IDLE_LOOKS = 20


def _redraws() -> bool:
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


class _Task:
    """A call that is running, and the line that shows it.

    Attributes:
        bar: The call's own bar, if it has one.
        line: For any other call, the line with its clock, once that is shown.
    """

    def __init__(self, bar: tqdm | None = None) -> None:
        self.bar = bar
        self.line: tqdm | None = None
        self.began = monotonic()
        self.drawn = self.began
        # A notebook finds the cell to print in from the context.
        self.context = copy_context()

    def draw(self) -> None:
        now = monotonic()
        is_due = _redraws() or now - self.drawn >= _SECONDS_BETWEEN_LOG_ENTRIES
        if not is_due or now - self.began < _QUIET_SECONDS:
            return
        self.drawn = now
        if self.bar is not None:
            self.bar.delay = 0  # Or tqdm would not end the line.
            self.bar.refresh()
        elif os.environ.get("NMJAX_PROGRESS") != "0" and sys.stderr is not None:
            text = f"nmjax: working [{tqdm.format_interval(now - self.began)}]"
            if self.line is None:
                self.line = tqdm(desc=text, bar_format="{desc}", leave=not _redraws())
            else:
                self.line.set_description_str(text)

    def close(self) -> None:
        for shown in (self.bar, self.line):
            if shown is not None:
                shown.close()


_lock = threading.RLock()
# The tasks of each thread, from the outermost inward. Only the innermost is drawn.
_tasks: dict[int, list[_Task]] = {}
_watcher: threading.Thread | None = None


def _watch() -> None:
    global _watcher
    idle = 0
    while True:
        sleep(_SECONDS_BETWEEN_LOOKS)
        with _lock:
            idle = 0 if _tasks else idle + 1
            if idle >= _IDLE_LOOKS:
                _watcher = None
                return
            for nested in list(_tasks.values()):
                task = nested[-1]
                with suppress(OSError, ValueError):  # stderr may have been closed.
                    task.context.run(task.draw)


def _current() -> _Task | None:
    nested = _tasks.get(threading.get_ident())
    return nested[-1] if nested else None


@contextmanager
def _watched(task: _Task) -> Iterator[None]:
    global _watcher
    thread = threading.get_ident()
    with _lock:
        _tasks.setdefault(thread, []).append(task)
        if _watcher is None or not _watcher.is_alive():  # A forked process has lost it.
            _watcher = threading.Thread(target=_watch, name="nmjax progress", daemon=True)
            _watcher.start()
    try:
        yield
    finally:
        with _lock:
            _tasks[thread].pop()
            if not _tasks[thread]:
                del _tasks[thread]
        task.close()


@contextmanager
def progress_bar(
    total: int | None, label: str, *, show: bool = True, done: int = 0, delay: float = 0.0
) -> Iterator[tqdm]:
    """A tqdm bar that counts from `done` up to `total`, and shows after `delay` seconds.

    Its clock runs on between updates. Whether shown or not, it stands in for the calls inside it.
    """
    pause = _SECONDS_BETWEEN_REDRAWS if _redraws() else _SECONDS_BETWEEN_LOG_ENTRIES
    bar = tqdm(
        total=total,
        desc=label,
        initial=done,
        delay=delay,
        disable=not show or sys.stderr is None,
        mininterval=pause,
        maxinterval=max(pause, 10),
    )
    with _watched(_Task(bar)):
        yield bar


@contextmanager
def working() -> Iterator[None]:
    """A context, or a decorator, that shows a line with a clock once it has lasted some seconds."""
    is_outermost = _current() is None
    with _watched(_Task()) if is_outermost else nullcontext():
        yield
