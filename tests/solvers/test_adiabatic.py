"""`BlochRedfield` and `GlobalGKLS` under a drive, against the same equations in NumPy and SciPy.

Most models have three levels, two baths and a Lindblad operator, and so share their programs.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from adiabatic_models import adiabatic_equation, anneal, rate_equation
from models import LOWER, SX, SZ, UP, central_difference, distance, random_hermitian, random_state
from scipy.integrate import quad

import nmjax as nm
from nmjax.methods.adiabatic.shift_table import tabulated

pytestmark = pytest.mark.filterwarnings("ignore:.*The equation of")
long = pytest.mark.long

BLOCH = nm.BlochRedfield()
GKLS = nm.GlobalGKLS()
BOTH = pytest.mark.parametrize("method", [BLOCH, GKLS], ids=lambda m: m.name)
BATHS = [
    nm.ExponentSum([2e-3, 5e-4], [1.5 + 1j, 2 - 1j]),
    nm.ExponentSum([1e-3, 1e-3], [1 + 0.5j, 1 - 0.7j]),
]
DURATION = 300.0
TS = DURATION * np.array([0, 0.13, 0.4, 0.77, 1])


class Sweep(NamedTuple):
    """H goes from `first` to `last` along a straight line."""

    first: np.ndarray
    last: np.ndarray
    Qs: list
    L: np.ndarray
    rho0: np.ndarray

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        first, last, *Qs = (random_hermitian(rng, 3) for _ in range(4))
        first, last, *Qs = (x / np.linalg.norm(x, 2) for x in (first, last, *Qs))
        L = 0.01 * (rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)))
        return cls(first, last, Qs, L, random_state(rng, 3))

    @property
    def model(self):
        # The Lindblad operator stands between the baths, to test the order of the currents.
        hot, cold = map(nm.Coupling, self.Qs, BATHS)
        H = [self.first, [self.last - self.first, lambda t: t / DURATION]]
        return H, [hot, nm.Lindblad(self.L), cold]

    def solve(self, method):
        return nm.solve(*self.model, self.rho0, TS, method, currents=True)

    def expected(self, method):
        states, currents, heat = adiabatic_equation(
            lambda t: self.first + (self.last - self.first) * t / DURATION,
            lambda _: list(zip(self.Qs, self.Qs, BATHS, strict=True)),
            [self.L],
            self.rho0,
            TS,
            is_secular=isinstance(method, nm.GlobalGKLS),
        )
        return states, currents[:, [0, 2, 1]], heat[:, [0, 2, 1]]


def with_levels(first, last, gap=0.0):
    """A sweep between these levels in a random basis, with `gap` between the lower two."""
    sweep = Sweep.drawn(0)
    V = np.linalg.eigh(sweep.first)[1]
    mixing = gap / 2 * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    first, last = (V @ (np.diag(x) + mixing) @ V.conj().T for x in (first, last))
    return sweep._replace(first=first, last=last)


SWEEPS = {
    "random": Sweep.drawn(1),
    "degenerate start": with_levels([-1, -1, 1], [0, 0, 0])._replace(last=Sweep.drawn(2).last),
    "degenerate end": with_levels([0, 0, 0], [-1, -1, 1])._replace(first=Sweep.drawn(2).first),
    "always degenerate": with_levels([-1, -1, 1], [-0.3, -0.3, 1]),
    "always a ladder": with_levels([-1, 0, 1], [-0.5, 0, 0.5]),
    "crossing": with_levels([-1, -0.2, 1], [-0.1, -0.8, 1]),
    "narrow crossing": with_levels([-1, -0.2, 1], [-0.1, -0.8, 1], gap=0.02),
    "from no H at all": Sweep.drawn(3)._replace(first=np.zeros((3, 3), complex)),
}
SWEEPS |= {f"seed {seed}": Sweep.drawn(seed) for seed in range(4, 8)}
QUICK = "degenerate start", "crossing"


@BOTH
@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=long) for x in SWEEPS])
def test_states_and_heat_are_those_of_each_instants_equation(name, method):
    sweep = SWEEPS[name]
    result = sweep.solve(method)
    states, currents, heat = sweep.expected(method)
    assert distance(result.states, states) < 1e-6
    assert distance(result.heat_currents, currents) < 1e-8
    assert distance(result.heat, heat) < 1e-6


def test_a_long_anneal_is_the_rate_equation_and_takes_few_steps():
    result = nm.solve(*anneal(1e4), [1e4], GKLS)
    assert distance(np.diag(result.states[-1]), rate_equation(1e4)) < 1e-6
    # The highest Bohr frequency makes 80,000 turns.
    assert result.steps < 100
    assert result.status == nm.Status.OK


@long
def test_a_short_anneal_ends_where_brmesolve_does():
    result = nm.solve(*anneal(5.0), [5.0], nm.BlochRedfield(principal_part=False))
    assert result.states[-1, 0, 0].real == pytest.approx(0.8372, abs=5e-5)
    assert result.status == nm.Status.OK


def test_without_the_principal_part_it_is_brmesolve():
    env = nm.Ohmic(T=0.5, alpha=0.02, wc=4.0, s=1.0)
    ts = np.linspace(0, 10, 5)
    H = [SX / 2, [SZ, lambda t: 0.1 * t - 0.5]]
    result = nm.solve(H, [nm.Coupling(SZ, env)], UP, ts, nm.BlochRedfield(principal_part=False))

    def spectrum(w):
        return 0.04 * np.exp(-abs(w) / 4) * (w / -np.expm1(-2 * w) if w else 0.5)

    theirs = qutip.brmesolve(
        qutip.QobjEvo([qutip.Qobj(H[0]), [qutip.sigmaz(), H[1][1]]]),
        qutip.Qobj(UP),
        ts,
        a_ops=[(qutip.sigmaz(), spectrum)],
        sec_cutoff=-1,
        options={"atol": 1e-10, "rtol": 1e-9},
    )
    assert distance(result.states, [x.full() for x in theirs.states]) < 1e-6


@pytest.mark.parametrize("method", [pytest.param(BLOCH, marks=long), GKLS], ids=lambda m: m.name)
def test_gradients_hold_from_a_degenerate_start(method):
    sweep = SWEEPS["degenerate start"]

    def loss(x):
        moved = sweep._replace(
            last=sweep.last + x[0] * sweep.Qs[0],
            Qs=[(1 + x[1]) * sweep.Qs[0], sweep.Qs[1]],
            L=(1 + x[2]) * sweep.L,
        )
        result = moved.solve(method)
        return result.expect(sweep.last)[-1].real + result.heat[-1, 0]

    expected = central_difference(loss, np.zeros(3), step=1e-4)
    assert jax.grad(loss)(np.zeros(3)) == pytest.approx(expected, rel=1e-4, abs=1e-5)


@long
@BOTH
@pytest.mark.parametrize("name", ["crossing", "narrow crossing", "always degenerate"])
def test_forward_derivatives_hold_where_levels_meet(name, method):
    sweep = SWEEPS[name]

    def states(x):
        return sweep._replace(last=sweep.last + x[0] * sweep.first).solve(method).states

    expected = central_difference(states, np.zeros(1), step=1e-4)
    assert distance(jax.jacfwd(states)(np.zeros(1)), expected) < 1e-4 * abs(expected).max()


@long
@BOTH
def test_gradients_in_the_bath_and_the_duration(method):
    def ground(x):
        duration = 2e3 * x[0] if method is GKLS else 50 * x[0]
        H = [SX, [SZ - 0.8 * SX, lambda t: t / duration]]
        couplings = [nm.Coupling(SZ, nm.Ohmic(T=x[1], alpha=2e-3 * x[2], wc=5.0, s=1.0))]
        return nm.solve(H, couplings, np.eye(2) / 2, duration * np.ones(1), method).expect(SZ)[-1]

    both = jax.jit(jax.value_and_grad(ground))
    expected = central_difference(lambda x: both(x)[0], np.ones(3))
    assert both(np.ones(3))[1] == pytest.approx(expected, rel=1e-4)


@long
@BOTH
def test_a_map_gives_every_state(method):
    sweep = SWEEPS["narrow crossing"]
    maps = nm.dynamical_map(*sweep.model, TS, method)
    states = (maps @ sweep.rho0.ravel()).reshape(-1, 3, 3)
    assert distance(states, sweep.expected(method)[0]) < 1e-6


@long
@BOTH
def test_a_run_continues_from_a_file(method, tmp_path):
    sweep = SWEEPS["random"]
    nm.save(tmp_path / "run", nm.solve(*sweep.model, sweep.rho0, TS[:3], method, store_final=True))
    first = nm.load(tmp_path / "run")
    second = nm.solve(*sweep.model, first.final, TS[2:], first.chosen, store_final=True)
    assert distance(second.states, sweep.expected(method)[0][2:]) < 1e-6


@long
@BOTH
def test_members_of_a_batch_cross_at_their_own_times(method):
    sweeps = [SWEEPS[name] for name in ("crossing", "narrow crossing", "always degenerate")]
    batch = sweeps[0]._replace(
        first=np.stack([x.first for x in sweeps]), last=np.stack([x.last for x in sweeps])
    )
    assert distance(batch.solve(method).states, [x.expected(method)[0] for x in sweeps]) < 1e-6


@long
@pytest.mark.parametrize("options", [{"solver": diffrax.Dopri8()}, {"stiff": True}], ids=str)
@pytest.mark.parametrize("kind", [nm.BlochRedfield, nm.GlobalGKLS])
def test_other_engines_agree(kind, options):
    sweep = SWEEPS["random"]
    method = kind(rtol=1e-9, atol=1e-9, **options)
    assert distance(sweep.solve(method).states, sweep.expected(method)[0]) < 1e-6


@long
@BOTH
def test_a_rotating_wave_coupling_may_move(method):
    def H(t):
        return (1 + 0.002 * t) * SZ / 2 + 0.1 * SX

    def L(t):
        return (1 - 0.002 * t) * LOWER + 0.001j * t * SZ

    def terms(t):
        return [(L(t).conj().T, L(t), BATHS[0]), (L(t), L(t).conj().T, BATHS[1])]

    result = nm.solve(H, [nm.RotatingWaveCoupling(L, *BATHS)], UP, TS, method, currents=True)
    states, currents, _ = adiabatic_equation(H, terms, [], UP, TS, method is GKLS)
    assert distance(result.states, states) < 1e-6
    assert distance(result.heat_currents[:, 0], currents.sum(axis=1)) < 1e-8


@long
@BOTH
def test_a_piecewise_drive_is_a_chain_of_constant_runs(method):
    sweep = SWEEPS["random"]
    couplings = sweep.model[1]
    amplitudes = [0.0, 0.7, -0.4]
    H = [sweep.first, [sweep.last, nm.PiecewiseConstant(amplitudes, DURATION)]]
    rho = sweep.rho0
    for u in amplitudes:
        rho = nm.solve(sweep.first + u * sweep.last, couplings, rho, [100.0], method).states[-1]
    assert distance(nm.solve(H, couplings, sweep.rho0, [DURATION], method).states[-1], rho) < 1e-6


@long
@BOTH
def test_a_level_that_is_lowered_past_a_lead_fills(method):
    lead = nm.LorentzianLead(T=0.2, mu=0.0, gamma=0.01, W=1e3, w0=0.0)
    H = [UP, [UP, lambda t: -t / 500]]
    result = nm.solve(H, [nm.LeadCoupling(LOWER, lead)], [0, 1], [1e3], method, currents=True)

    def fermi(t):
        return 1 / (np.exp((1 - t / 500) / 0.2) + 1)

    filled = quad(lambda t: 0.01 * np.exp(-0.01 * (1e3 - t)) * fermi(t), 0, 1e3)[0]
    assert result.states[-1, 0, 0].real == pytest.approx(filled, abs=1e-6)
    assert result.particle_currents[-1, 0] == pytest.approx(0.01 * (fermi(1e3) - filled), abs=1e-7)


@long
@pytest.mark.parametrize("gap", [1e-4, 3e-3, 1e-2, 3e-2])
def test_long_steps_keep_the_landau_zener_transition(gap):
    speed = 1e-4
    H = [gap / 2 * SX - SZ, [SZ / 2, lambda t: speed * t]]
    first, last = (np.linalg.eigh(gap / 2 * SX + sign * SZ)[1] for sign in (-1, 1))
    couplings = [nm.Coupling(SX, nm.ExponentSum([1e-14], [1.0]))]
    result = nm.solve(H, couplings, first[:, 0], [4 / speed], GKLS)
    excited = (last[:, 1] @ result.states[-1] @ last[:, 1]).real
    assert excited == pytest.approx(np.exp(-np.pi * gap**2 / (2 * speed)), abs=1e-6)
    assert result.steps < 300


@long
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(unit):
    def run(unit):
        H = [unit * SX, [unit * (SZ - 0.8 * SX), lambda t: unit * t / 1e4]]
        env = nm.Ohmic(T=0.7 * unit, alpha=1e-4, wc=5 * unit, s=1.0)
        return nm.solve(H, [nm.Coupling(SZ, env)], UP, [1e4 / unit], GKLS)

    scaled = run(unit)
    assert distance(scaled.states, run(1.0).states) < 1e-6
    assert scaled.status == run(1.0).status


@pytest.mark.parametrize(
    "env",
    [
        nm.Ohmic(T=0.5, alpha=0.1, wc=2.0, s=1.0),
        pytest.param(nm.Ohmic(T=0.0, alpha=0.1, wc=2.0, s=0.5), marks=long),
        pytest.param(
            nm.Ohmic(T=1.0, alpha=0.1, wc=2.0, s=3.0) + nm.Underdamped(1.0, 0.2, 0.05, 1.0),
            marks=long,
        ),
    ],
    ids=["Ohmic", "sub-Ohmic", "a sum"],
)
def test_the_table_of_lamb_shifts_is_the_integral(env):
    w = np.random.default_rng(0).normal(size=40) * np.geomspace(1e-9, 1e7, 40)
    w = jnp.asarray(np.r_[0, w, np.linspace(-3, 3, 40)])
    table = jax.jit(lambda w: tabulated(env).half_fourier(w))(w)
    exact = env.half_fourier(np.asarray(w))
    assert distance(table, exact) < 1e-8 * abs(exact).max()


@long
@BOTH
def test_a_slow_cycle_returns_to_its_start(method):
    def H(t):
        return SZ / 2 + 0.3 * SX * np.cos(2 * np.pi * t / DURATION)

    drive = [SZ / 2, [SX, lambda t: 0.3 * jnp.cos(2 * np.pi * t / DURATION)]]
    cycle = nm.periodic_state(drive, [nm.Coupling(SZ, BATHS[0])], DURATION, TS, method)
    start = np.asarray(cycle.states[0])
    expected = adiabatic_equation(H, lambda _: [(SZ, SZ, BATHS[0])], [], start, TS, method is GKLS)
    assert distance(cycle.states, expected[0]) < 1e-6
    assert distance(start, expected[0][-1]) < 1e-6


@BOTH
def test_a_bath_with_no_markov_limit_is_refused(method):
    with pytest.raises(ValueError, match="undamped"):
        nm.solve(
            [SX, [SZ, lambda t: t]], [nm.Coupling(SZ, nm.ExponentSum([1], [0]))], UP, TS, method
        )


def test_a_secular_equation_that_is_too_large_is_refused():
    levels = np.diag(np.arange(100.0))
    couplings = [nm.Coupling(np.ones((100, 100)), BATHS[0])]
    with pytest.raises(ValueError, match="under a drive in dimension 100.*BlochRedfield"):
        nm.solve([levels, [levels, lambda t: t]], couplings, np.eye(100)[0], [1.0], GKLS)
