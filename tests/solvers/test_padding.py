"""Nearby numbers of times, terms and pulse pieces share a program, which changes no result."""

import jax
import numpy as np
import pytest
from models import LOWER, SX, SZ, UP, distance, lowered_programs, random_bath

import nmjax as nm
from nmjax.methods.plan import Buckets
from nmjax.problem.padded_pulses import padded_pulse
from nmjax.runtime.padding import terms_bucket, times_bucket

H = (SX + SZ) / 2


class Unpadded(nm.Redfield):
    """The same equation. It might depend on the grid of times, so it is never padded."""

    def evolve(self, problem, ts):
        return super().evolve(problem, ts)


def model(terms):
    return H, [nm.Coupling(SZ, random_bath(np.random.default_rng(terms), terms, 0.01))]


def test_buckets_fit_waste_little_and_are_few():
    lengths = np.arange(1, 5000)
    times = np.array([times_bucket(n, numbers=400) for n in lengths.tolist()])
    assert (times >= lengths).all() and (times <= 1.125 * lengths).all() and len(set(times)) < 90
    terms = np.array([terms_bucket(n, Buckets.FINE, 1) for n in lengths.tolist()])
    assert (terms >= lengths).all() and (terms <= 1.25 * lengths + 1).all()
    assert {terms_bucket(n, Buckets.COARSE, 1) for n in range(1, 33)} == {8, 16, 32}
    assert terms_bucket(3, Buckets.EXACT, 1) == 3


@pytest.mark.parametrize(
    "method", [nm.Redfield(), nm.Cumulant(), nm.GlobalGKLS()], ids=lambda method: method.name
)
def test_nearby_times_and_terms_compile_nothing(method):
    nm.solve(*model(3), UP, np.linspace(0, 4, 9), method, currents=True)
    with lowered_programs() as programs:
        for terms, times in (4, 10), (2, 23), (3, 1):
            ts = np.linspace(4, 0, times)[::-1]
            result = nm.solve(*model(terms), UP, ts, method, currents=True)
            assert result.expect(SZ).shape == result.heat_currents.shape[:1] == (times,)
            assert isinstance(result.states, jax.Array) and result.states.shape == (times, 2, 2)
    assert not programs


@pytest.mark.slow
def test_a_padded_run_has_the_steps_and_the_memory_of_a_plain_one():
    H, couplings = model(3)
    couplings = [*couplings, nm.Lindblad(0.1 * LOWER), *model(2)[1]]
    batch, runs = np.stack([H, 2 * H]), []
    for method in nm.Redfield(), Unpadded():
        start = nm.steady_state(batch, couplings).extended
        with lowered_programs() as programs:
            runs.append(nm.solve(SZ, couplings, start, [1.0, 2.0], method, store_final=True))
        assert programs
    assert runs[0].final.baths == runs[1].final.baths and runs[0].steps.min() > 0
    for ours, plain in zip(*map(jax.tree.leaves, runs), strict=True):
        assert np.shape(ours) == np.shape(plain) and np.allclose(ours, plain, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "pulse",
    [
        nm.PiecewiseConstant([1.0, 3.0, 0.2], [0.5, 0.0, 1.5], start=0.5, bounds=(0.5, 2.0)),
        nm.Spline([0.3, 1.0, -2.0, 0.5], 2.0, start=0.5, bounds=1.5),
        nm.Fourier([0.3, 1.0, -2.0, 0.5], 2.0, start=0.5, bounds=1.5),
    ],
    ids=lambda pulse: type(pulse).__name__,
)
def test_a_padded_pulse_is_the_same_function(pulse):
    ts = np.linspace(0, 3, 13)
    padded, plain = jax.jit(lambda *pulses: [p(ts) for p in pulses])(padded_pulse(pulse), pulse)
    assert distance(padded, plain) < 1e-14 and plain[-1] == 0 and abs(plain).max() > 0.5


def test_nearby_numbers_of_pieces_compile_nothing():
    counts = []
    for pieces in 5, 6, 11:
        amplitudes, ts = np.cos(np.arange(pieces)), np.linspace(2, 3, pieces)
        with lowered_programs() as programs:
            result = nm.solve([[SX, nm.PiecewiseConstant(amplitudes, 2.0)]], [], UP, ts)
            assert distance(result.expect(SZ), np.cos(4 * amplitudes.mean())) < 1e-7
        counts.append(len(programs))
        assert result.steps <= pieces + 2
    assert counts[1:] == [0, 0]


@pytest.mark.parametrize("is_fitted", [True, False])
def test_twenty_temperatures_compile_at_most_twice(is_fitted):
    terms, ts = set(), np.linspace(0, 20, 9)
    with lowered_programs() as programs:
        for T in np.geomspace(3, 0.05, 20):
            bath = nm.DrudeLorentz(T=T, lam=0.01, gamma=1.0)
            bath = nm.fit(bath, t_max=20) if is_fitted else bath
            result = nm.solve(H, [nm.Coupling(SZ, bath)], UP, ts, currents=True)
            terms.add((bath if is_fitted else result.baths[0]).terms)
    assert len(terms) > 2 and len(programs) <= 2
