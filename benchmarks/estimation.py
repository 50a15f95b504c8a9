"""A noise spectrum from 140 echo sequences, beside filter functions in NumPy with SciPy's fit."""

import numpy as np

from benchmarks.common import Row, duration, markdown, race, time_once
from tests.spectroscopy_fit import FilterFunctions, fit


def noise_spectroscopy() -> list[Row]:
    """A first fit from a rough guess, with all that it must set up, and a fit to further data."""
    peer = FilterFunctions()
    first = peer.measured(0)
    second = peer.measured(1)
    seconds, found = time_once(lambda: fit(first))
    peer_seconds, (estimates, _) = time_once(lambda: FilterFunctions().fit(first))
    ours, theirs = race(lambda: found.refit(second), lambda: peer.fit(second, estimates)[0])

    def row(job: str, times: tuple[float, float], difference: np.ndarray) -> Row:
        return {"job": job, "times": times, "difference": abs(difference / found.errors).max()}

    return [
        row("First fit, with compiling", (seconds, peer_seconds), found.params - estimates),
        row("`refit`", (ours.seconds, theirs.seconds), ours.value.params - theirs.value),
    ]


def measure() -> list[Row]:
    return noise_spectroscopy()


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ours, theirs = row["times"]
        ratio = f"**{ours / theirs:.3g}**"
        return [row["job"], duration(ours), duration(theirs), ratio, f"{row['difference']:.0e}"]

    header = ["Job", "nmjax", "Filter functions", "Ratio", "Difference, in standard errors"]
    return markdown(header, map(cells, rows))
