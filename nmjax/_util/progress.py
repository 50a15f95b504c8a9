"""Progress on stderr, for terminals, notebooks and log files.

A call that compiles or solves blocks its own thread, and a callback in the program would keep that
out of the disk cache. So one background thread watches the clock, and shows what is taking long. It
learns of compiling from JAX's monitoring events, which also tell of a user's own jitted function.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from time import monotonic, sleep
from typing import Any

import jax.monitoring
from tqdm import tqdm

# A log file cannot redraw a line, so every update stays in it.
_SECONDS_BETWEEN_REDRAWS = 0.1
_SECONDS_BETWEEN_LOG_ENTRIES = 30.0
_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LOOKS = 0.5
# The watcher ends after this many looks with nothing to watch, and the next call starts another.
_IDLE_LOOKS = 20
_COMPILING = "/jax/core/compile/"
_TRACING = "/jax/core/compile/jaxpr_trace_duration"


def _redraws() -> bool:
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


class _Task:
    """The outermost call of a thread, or a stage of JAX's compiling, and the line that shows it."""

    def __init__(self, label: str = "", bar: tqdm | None = None) -> None:
        self.label = label
        self.bar = bar
        self.has_own_bar = bar is not None
        self.began = self.drawn = self.ended = monotonic()
        self.stages = 0
        self.is_ours = True
        # A notebook finds the cell to print in from the context.
        self.context = copy_context()

    def draw(self) -> None:
        now = monotonic()
        redraws = _redraws()
        is_due = redraws or now - self.drawn >= _SECONDS_BETWEEN_LOG_ENTRIES
        if not (self.is_ours and is_due and now - self.began >= _QUIET_SECONDS):
            return
        self.drawn = now
        if self.bar is not None and self.has_own_bar:
            self.bar.delay = 0  # Or tqdm would not end the line.
            self.bar.set_description_str(self.label + ", compiling" * bool(self.stages))
        elif os.environ.get("NMJAX_PROGRESS") != "0" and sys.stderr is not None:
            activity = "compiling" if self.stages else "solving"
            text = f"nmjax: {activity} [{tqdm.format_interval(now - self.began)}]"
            if self.bar is None:
                self.bar = tqdm(desc=text, bar_format="{desc}", leave=not redraws)
            else:
                self.bar.set_description_str(text)


_lock = threading.RLock()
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
            for *_, task in list(_tasks.values()):
                with suppress(OSError, ValueError):  # stderr may have been closed.
                    task.context.run(task.draw)


def _current() -> _Task | None:
    return _tasks.get(threading.get_ident(), [None])[-1]


def _begin(task: _Task) -> None:
    with _lock:
        _tasks.setdefault(threading.get_ident(), []).append(task)
    if task.is_ours:
        _keep_watching()


def _keep_watching() -> None:
    global _watcher
    with _lock:
        if _watcher is None or not _watcher.is_alive():  # A forked process has lost it.
            _watcher = threading.Thread(target=_watch, name="nmjax progress", daemon=True)
            _watcher.start()


def _end() -> None:
    with _lock:
        own = _tasks[threading.get_ident()]
        task = own.pop()
        if not own:
            del _tasks[threading.get_ident()]
    if task.bar is not None:
        if task.has_own_bar:
            task.bar.set_description_str(task.label, refresh=False)
        task.bar.close()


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
    _begin(_Task(label, bar))
    try:
        yield bar
    finally:
        _end()


@contextmanager
def working() -> Iterator[None]:
    """A context, or a decorator, that shows a line with a clock once it has lasted some seconds."""
    if (outer := _current()) is None:
        _begin(_Task())
    elif not outer.is_ours:  # JAX is tracing a function that turns out to call nmjax.
        _with_solves.add(_stages.name)
        outer.is_ours = True
        _keep_watching()
    try:
        yield
    finally:
        if outer is None:
            _end()


class _Stages(threading.local):
    """The latest function that JAX traced, lowered or compiled outside any call of nmjax."""

    name: str = ""
    task: _Task | None = None


_stages = _Stages()
# The names of the functions that are known to hold a solve. Other compiling is not ours to show.
_with_solves: set[str] = set()


def _on_start(event: str, _: Any, fun_name: Any = "", **__: Any) -> None:
    if not event.startswith(_COMPILING):
        return
    name = str(fun_name).removeprefix("jit(").removesuffix(")")
    if (task := _current()) is None:
        task = _Task()
        task.is_ours = name in _with_solves
        before = _stages.task if event != _TRACING and name == _stages.name else None
        # One clock runs through the stages, unless the user has done something in between.
        if before is not None and task.began - before.ended < _QUIET_SECONDS:
            task.began = before.began
            task.drawn = before.drawn
        _stages.name = name
        _stages.task = task
        _begin(task)
    elif task is not _stages.task and not task.stages:
        # The gradient of a plain call compiles under this name, after the call has returned.
        _with_solves.add(name)
    task.stages += 1


def _on_end(event: str, *_: Any, **__: Any) -> None:
    if event.startswith(_COMPILING) and (task := _current()) is not None and task.stages:
        task.stages -= 1
        if task is _stages.task and not task.stages:
            task.ended = monotonic()
            _end()


jax.monitoring.register_scalar_listener(_on_start)  # pyright: ignore
jax.monitoring.register_event_duration_secs_listener(_on_end)
