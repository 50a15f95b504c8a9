"""A progress bar on stderr, for terminals, notebooks and log files."""

import sys

from tqdm import tqdm

# A log file cannot redraw a line, so every update stays in it.
_SECONDS_BETWEEN_REDRAWS, _SECONDS_BETWEEN_LOG_ENTRIES = 0.1, 30.0


def progress_bar(
    total: int | None, label: str, *, show: bool = True, done: int = 0, delay: float = 0.0
) -> tqdm:
    """A tqdm bar that counts from `done` up to `total`, and shows after `delay` seconds."""
    redraws = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    pause = _SECONDS_BETWEEN_REDRAWS if redraws else _SECONDS_BETWEEN_LOG_ENTRIES
    return tqdm(
        total=total,
        desc=label,
        initial=done,
        delay=delay,
        disable=not show or sys.stderr is None,
        mininterval=pause,
        maxinterval=max(pause, 10),
    )
