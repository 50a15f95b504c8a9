"""The absorption of aggregates beside plain NumPy, and the two-dimensional spectrum of FMO."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

import nmjax as nm
from benchmarks.common import Row, duration, markdown, race, time_once
from tests.aggregate_jobs import FMO, KELVIN, made_up_geometry, plain_absorption, ring

_T = 77 * KELVIN
_WS = np.linspace(11_700, 13_200, 501)
_METHOD = nm.Redfield(rtol=1e-4)
# The end and the steps with which the peer is as accurate on FMO, and those of the reference.
_PEER, _EXACT = (1.0, 3000), (2.5, 20_000)
# The peer is fastest on this many members at once.
_CHUNK = 32
_JUDGED = 8


def _fit(model: nm.Aggregate) -> tuple[np.ndarray, np.ndarray]:
    """Both sides take the same exponents, so that they solve the same equation."""
    bath = nm.fit(model.couplings[0].bath, t_max=2.0, tol=1e-5)
    return np.asarray(bath.c), np.asarray(bath.nu)


def absorption(name: str, H: np.ndarray, geometry: dict, members: int, sigma: float) -> Row:
    """nmjax remembers its verdict on a model, so each call gets energies that it has not seen."""
    c, nu = _fit(nm.aggregate(H, nm.fmo_environment(_T)))
    shifts = np.random.default_rng(0).normal(0, sigma, (members, len(H)))
    calls = count()

    def ours() -> np.ndarray:
        disorder = shifts + 1e-9 * next(calls)
        model = nm.aggregate(H, nm.ExponentSum(c, nu), disorder=disorder, **geometry)
        return nm.absorption_spectrum(model.H, model.couplings, _WS, model.dipole, _METHOD)

    def plain(shifts: np.ndarray, settings: tuple[float, int]) -> np.ndarray:
        Hs = H + shifts[..., None] * np.eye(len(H))
        solve = partial(plain_absorption, c=c, nu=nu, dipoles=geometry["dipoles"], ws=_WS)
        chunks = (Hs[k : k + _CHUNK] for k in range(0, len(Hs), _CHUNK))
        return np.concatenate([solve(x, end=settings[0], steps=settings[1]) for x in chunks])

    timed = race(ours, partial(plain, shifts, _PEER))
    exact = plain(shifts[:_JUDGED], _EXACT)
    errors = [(abs(x.value[:_JUDGED] - exact).max(axis=1) / exact.max(axis=1)).max() for x in timed]
    return {"job": name, "ours": timed[0], "theirs": timed[1], "errors": errors}


def _two_dimensional(is_averaged: bool) -> Callable[[], tuple]:
    """FMO's 29 levels after 200 fs, at 32 by 32 times that are 21 fs apart."""
    model = nm.aggregate(FMO, nm.fmo_environment(_T), doubles=True, **made_up_geometry(7))
    dipole = model.dipole if is_averaged else model.dipole.along([1, 0, 0])
    ts, ws = np.linspace(0, 0.124, 32), np.linspace(11_800, 12_800, 101)
    given = model.H, model.couplings, ts, 0.0377, ts, dipole
    return lambda: nm.third_order_response(*given).spectra(ws, ws)


def two_dimensional(is_averaged: bool = False) -> Row:
    """One call from a cold start, with its fit and its compilation."""
    name = "FMO in two dimensions, " + ("averaged" if is_averaged else "one polarisation")
    return {"job": name, "cold": time_once(_two_dimensional(is_averaged))[0]}


def measure() -> list[Row]:
    with warnings.catch_warnings():
        # Second order is rough for this bath, on either side.
        warnings.simplefilter("ignore", nm.AccuracyWarning)
        return [
            absorption("Absorption, ring of 27", *ring(), members=1, sigma=0),
            absorption("Absorption, FMO, 1,000 sets", FMO, made_up_geometry(7), 1000, sigma=40),
            two_dimensional(),
        ]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        if "cold" in row:
            return [row["job"], *[""] * 5, duration(row["cold"])]
        ours, theirs = row["ours"], row["theirs"]
        times = (duration(x.seconds) for x in (ours, theirs))
        errors = (f"{x:.0e}" for x in row["errors"])
        cold = duration(ours.seconds + ours.compile_seconds)
        return [row["job"], *times, f"**{ours.seconds / theirs.seconds:.2g}**", *errors, cold]

    header = ["Job", "nmjax", "NumPy", "Ratio", "Error", "NumPy's error", "First call"]
    return markdown(header, map(cells, rows))
