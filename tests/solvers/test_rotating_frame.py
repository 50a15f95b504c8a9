"""A model in a rotating frame against the same model in the laboratory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import nmjax as nm

pytestmark = pytest.mark.filterwarnings("error")
long = pytest.mark.long

RNG = np.random.default_rng(2)
N = np.diag([0.0, 1.0])
LOWER = np.array([[0.0, 1], [0, 0]])
SX = LOWER + LOWER.T
PLUS = np.array([0.6, 0.8])
TS = np.array([0.7, 1.9, 3.0])
BATH = nm.ExponentSum([0.03 - 0.005j, 0.02], [0.8 + 4j, 1.5])
OHMIC = nm.Ohmic(T=3.0, alpha=0.002, wc=30.0, s=1.0)
ENVELOPE = nm.Spline([0, 0.5 + 0.2j, 0.3 - 0.4j, 0], 3.0)


def distance(a, b):
    return abs(np.asarray(a) - np.asarray(b)).max()


def hermitian(size):
    matrix = RNG.normal(size=(size, size)) + 1j * RNG.normal(size=(size, size))
    return matrix + matrix.conj().T


def mismatch(H, couplings, number, frequency, method=None, start=PLUS, **options):
    frame = nm.rotating_frame(H, couplings, number, frequency, **options)
    found = frame.to_lab(nm.solve(frame.H, frame.couplings, start, TS, method))
    return distance(found.states, nm.solve(H, couplings, start, TS, method).states)


def value_at(operator, t):
    """A matrix or a driven operator at one time, from its pulses alone."""
    if not hasattr(operator, "controls"):
        return operator
    pairs = zip(operator.controls, operator.signals, strict=True)
    total = sum(control * np.asarray(evaluate(signal, t)) for control, signal in pairs)
    return total if operator.constant is None else total + operator.constant


evaluate = jax.jit(lambda pulse, t: pulse(t))


@pytest.mark.parametrize("method", [nm.Redfield(), nm.HEOM(3)], ids=lambda x: x.name)
def test_the_exact_frame_equals_the_laboratory(method):
    H = [4.2 * N, [SX, nm.Carrier(ENVELOPE, 4.0, phase=0.3)]]
    couplings = [nm.Coupling(SX + N, BATH), nm.Lindblad(0.2 * LOWER + 0.1 * N)]
    assert mismatch(H, couplings, N, 4.0, method) < 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_operators_and_states_turn_with_any_commuting_numbers(seed):
    rng = np.random.default_rng(seed)
    _, basis = np.linalg.eigh(hermitian(4))
    numbers = [basis * rng.integers(3, size=4) @ basis.conj().T for _ in range(2)]
    frequencies = rng.uniform(-5, 5, 2)
    H0, H1, Q = (hermitian(4) for _ in range(3))
    mixed = nm.Tapered(nm.Carrier(nm.Carrier(0.3j, 0.7, is_real=False), 4.0, 0.2), 1.5, 3.0)
    frame = nm.rotating_frame([H0, [H1, mixed]], [nm.Coupling(Q, BATH)], numbers, frequencies)
    G = np.tensordot(frequencies, numbers, 1)
    U = expm(1j * G * 1.3)
    H = U @ (H0 + H1 * np.asarray(evaluate(mixed, 1.3))) @ U.conj().T - G
    assert distance(value_at(frame.H, 1.3), H) < 1e-11
    assert distance(value_at(frame.couplings[0].Q, 1.3), U @ Q @ U.conj().T) < 1e-11
    assert distance(frame.from_lab(Q, 1.3), U @ Q @ U.conj().T) < 1e-11
    assert distance(frame.to_lab(U @ basis[:, 0], [0.0, 1.3])[1], basis[:, 0]) < 1e-11


@pytest.mark.parametrize(
    "H",
    [
        pytest.param(lambda t: 4 * N + jnp.cos(4 * t) * ENVELOPE(t).real * SX, marks=long),
        pytest.param([4 * N, [SX, lambda t: jnp.cos(4 * t)]], marks=long),
        pytest.param([4 * N, [SX + N, nm.Kicks(1.0, [0.5, 1.2])]], marks=long),
    ],
    ids=["matrix function", "coefficient", "kicks"],
)
def test_functions_and_kicks_turn_too(H):
    assert mismatch(H, [], N + 0.2 * SX, 3.0) < 1e-6


@pytest.mark.parametrize(
    "coupling",
    [
        nm.RotatingWaveCoupling(LOWER, BATH, nm.ExponentSum([0.01], [1 - 4j])),
        pytest.param(nm.RotatingWaveCoupling(LOWER, OHMIC.emission, OHMIC.absorption), marks=long),
        pytest.param(nm.LeadCoupling(LOWER, nm.LorentzianLead(1.0, 3.5, 0.05, 10.0)), marks=long),
    ],
    ids=["exponents", "environment", "lead"],
)
def test_a_ladder_operator_stands_still_and_its_bath_turns(coupling):
    frame = nm.rotating_frame(4.2 * N, [coupling], N, 4.0)
    assert distance(frame.couplings[0].L, LOWER) == 0
    assert mismatch(4.2 * N, [coupling], N, 4.0) < 2e-5


@pytest.mark.parametrize(
    "method", [nm.Redfield(), pytest.param(nm.HEOM(2), marks=long)], ids=lambda x: x.name
)
def test_the_approximation_errs_as_one_over_the_frequency_and_as_it_says(method):
    errors = []
    for w in (4 * np.pi, 40 * np.pi):
        H = [(w + 0.2) * N, [SX, nm.Carrier(ENVELOPE, w, phase=0.3)]]
        bath = nm.ExponentSum(BATH.c, [0.8 + 1j * w, 1.5])
        couplings = [nm.Coupling(SX + N, bath), nm.Lindblad(0.2 * LOWER + 0.1 * N)]
        errors.append(mismatch(H, couplings, N, w, method, rwa=True))
        frame = nm.rotating_frame(H, couplings, N, w, rwa=True)
        assert errors[-1] < frame.error < 10 * errors[-1]
    assert 5 < errors[0] / errors[1] < 20
    assert [term.name for term in frame.dropped] == ["drive 1 of H", "couplings[0]", "couplings[1]"]
    assert frame.dropped[0].frequency == 2 * w and "drive 1 of H" in repr(frame)


def saturated_population(w, rabi=0.05):
    H = [10 * N, [SX, nm.Carrier(rabi, w)]]
    frame = nm.rotating_frame(H, [nm.Coupling(SX, OHMIC)], N, w, rwa=True)
    method = nm.BlochRedfield(principal_part=False)
    return nm.steady_state(frame.H, frame.couplings, method).expect(N).real


def blochs_population(w, rabi=0.05):
    down, up = OHMIC.power_spectrum(np.array([10.0, -10.0]))
    pumping = rabi**2 * (down + up) / 4 / ((10 - w) ** 2 + (down + up) ** 2 / 4)
    return (up + pumping) / (down + up + 2 * pumping)


def test_a_continuous_drive_has_the_steady_state_of_blochs_equations():
    # The frame's own splitting is far below T, where a bath that was left behind would give 1/2.
    assert abs(saturated_population(10.05) - blochs_population(10.05)) < 2e-3


@long
def test_the_frequency_may_be_traced():
    ws = np.array([9.9, 10.0, 10.05])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(saturated_population)))(ws)
    assert distance(found, [blochs_population(w) for w in ws]) < 2e-3
    ahead, behind = (saturated_population(10.05 + h) for h in (1e-5, -1e-5))
    assert abs(slopes[2] - (ahead - behind) / 2e-5) < 1e-5


def test_a_batch_or_a_tracer_drops_in_each_member_what_is_fast_there():
    def slow_part(carrier):
        H = [40 * N, [SX, nm.Carrier(0.5, carrier)]]
        frame = nm.rotating_frame(H, [], N, 40.0, rwa=True).H
        if not hasattr(frame, "controls"):
            return frame
        pairs = zip(frame.controls, frame.signals, strict=True)
        return frame.constant + sum(x * signal(1.3)[..., None, None] for x, signal in pairs)

    carriers = np.array([40.0, 41.0, 100.0])
    up = 0.25 * (np.exp(1.3j * (40 - carriers)) * [1, 1, 0])[:, None, None] * LOWER.T
    expected = up + up.conj().mT
    assert distance(jax.jit(lambda: slow_part(carriers))(), expected) < 1e-12
    assert distance(jax.jit(jax.vmap(slow_part))(carriers), expected) < 1e-12
    assert distance(slow_part(100.0), 0) == 0


@long
@pytest.mark.parametrize("rwa", [False, True])
def test_gradients_equal_finite_differences(rwa):
    @jax.jit
    def population(x):
        drive = nm.Carrier(nm.Spline(x[0] * ENVELOPE.amplitudes, 3.0), 20 * x[1], x[2])
        couplings = [nm.Coupling(SX + N, BATH), nm.Lindblad(0.1 * x[3] * LOWER)]
        frame = nm.rotating_frame([20 * x[4] * N, [SX, drive]], couplings, N, 20 * x[5], rwa=rwa)
        result = nm.solve(frame.H, frame.couplings, PLUS, TS, nm.Redfield(rtol=1e-10, atol=1e-10))
        return frame.to_lab(result).expect(SX + N)[-1]

    x, step = np.ones(6), 1e-6 * RNG.normal(size=6)
    change = (population(x + step) - population(x - step)) / 2
    assert abs(jax.grad(population)(x) @ step - change) < 1e-4 * abs(change)


def test_two_frequencies_keep_the_exchange_and_drop_the_pair_terms():
    a, b = np.kron(LOWER, np.eye(2)), np.kron(np.eye(2), LOWER)
    numbers = [a.T @ a, b.T @ b]
    H = 30 * numbers[0] + 31 * numbers[1] + 0.1 * (a + a.T) @ (b + b.T)
    frame = nm.rotating_frame(H, [nm.Lindblad(a + b)], numbers, [30.0, 31.0], rwa=True)
    exchange = 0.1 * np.exp(1.3j) * b.T @ a
    assert distance(value_at(frame.H, 1.3), exchange + exchange.conj().T) < 1e-12
    L = value_at(frame.couplings[0].L, 1.3)
    assert distance(L / L[0, 2], a + b * np.exp(-1.3j)) < 1e-12
    (term,) = frame.dropped
    assert (term.frequency, term.size) == (61, pytest.approx(0.1))
    with pytest.warns(nm.AccuracyWarning, match="rotating-wave"):
        still = nm.rotating_frame(
            2 * H - np.diag(H.diagonal()), [], numbers, [30, 31], rwa=True, cutoff=0.5
        )
    assert distance(still.H, 0) < 1e-12


@pytest.mark.parametrize("unit", [1.0, 1e-30, 1e15])
def test_a_resonance_is_found_in_any_unit_and_basis(unit):
    _, basis = np.linalg.eigh(hermitian(2))
    number, X = (basis @ x @ basis.conj().T for x in (N, SX))
    H = [0.3 * unit * number, [X, nm.Carrier(1e-3 * unit, (0.1 + 0.2) * unit)]]
    frame = nm.rotating_frame(H, [], number, 0.3 * unit, rwa=True)
    assert distance(frame.H / unit, 5e-4 * X) < 1e-15
    assert frame.error == pytest.approx(5e-4 / 0.6, rel=1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ([10 * N, [SX, nm.Carrier(8.0, 10.0)]], []),
        lambda: ([10 * N, [SX, nm.Carrier(nm.Spline(np.full(4, 0.3), 300.0), 10.0)]], []),
        lambda: ([[SX, nm.Sampled(np.cos(np.arange(100)) / 10, np.arange(100) / 10)]], []),
        lambda: (10 * N, [nm.Coupling(SX, nm.Ohmic(T=1.0, alpha=1.0, wc=20.0, s=1.0))]),
        lambda: (10 * N, [nm.Lindblad(2 * SX)]),
    ],
    ids=["strong", "long", "carrier in the samples", "bath", "jump"],
)
def test_a_poor_approximation_warns(make):
    with pytest.warns(nm.AccuracyWarning, match="rotating-wave approximation could move"):
        nm.rotating_frame(*make(), N, 10.0, rwa=True)
    nm.rotating_frame(*make(), N, 10.0)


def test_a_poor_approximation_warns_under_jit():
    @jax.jit
    def hamiltonian(rabi):
        return nm.rotating_frame([10 * N, [SX, nm.Carrier(rabi, 10.0)]], [], N, 10.0, rwa=True).H

    assert distance(hamiltonian(0.1), 0.05 * SX) < 1e-15
    with pytest.warns(nm.AccuracyWarning, match="rotating-wave"):
        hamiltonian(8.0).block_until_ready()


def test_a_function_is_kept_whole_with_a_warning():
    with pytest.warns(UserWarning, match="drive 1 of H.*kept whole"):
        frame = nm.rotating_frame([[SX, lambda t: jnp.cos(10 * t)]], [], N, 10.0, rwa=True)
    assert len(frame.H.signals) == 2 and not frame.dropped


def test_a_bath_that_was_left_behind_and_the_heat_in_a_frame_warn():
    couplings = [nm.Coupling(SX, BATH)]
    frame = nm.rotating_frame([4 * N, [SX, nm.Carrier(ENVELOPE, 4.0)]], couplings, N, 4.0)
    with pytest.raises(nm.AccuracyWarning, match=r"`couplings\[0\]` is not"):
        nm.solve(frame.H, couplings, PLUS, TS)
    with pytest.raises(nm.AccuracyWarning, match="not the laboratory's"):
        nm.solve(frame.H, frame.couplings, PLUS, TS, currents=True)


@pytest.mark.parametrize(
    ("rwa", "method", "message"),
    [
        (False, nm.BlochRedfield(), "operator turns"),
        (False, nm.LocalGKLS(0.2 * N), "operator turns"),
        (True, nm.LocalGKLS(10.2 * N), "looks like the laboratory's"),
    ],
)
def test_a_markov_method_that_would_read_the_wrong_frequency_warns(rwa, method, message):
    frame = nm.rotating_frame(10.2 * N, [nm.Coupling(SX, OHMIC)], N, 10.0, rwa=rwa)
    with pytest.raises(nm.AccuracyWarning, match=message):
        nm.solve(frame.H, frame.couplings, PLUS, TS, method)


@long
@pytest.mark.parametrize(("rwa", "splitting"), [(False, 10.2), (True, 0.2)])
def test_the_local_equation_with_the_right_levels_is_the_laboratorys(rwa, splitting):
    couplings = [nm.Coupling(SX, OHMIC)]
    frame = nm.rotating_frame(10.2 * N, couplings, N, 10.0, rwa=rwa)
    found = nm.solve(frame.H, frame.couplings, PLUS, TS, nm.LocalGKLS(splitting * N))
    expected = nm.solve(10.2 * N, couplings, PLUS, TS, nm.GlobalGKLS())
    assert distance(frame.to_lab(found).states, expected.states) < 1e-6


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"number": LOWER}, ValueError, "`number` must be finite and Hermitian"),
        ({"number": [N, SX], "frequency": [1, 2]}, ValueError, "do not commute"),
        ({"number": [N, N]}, ValueError, "one `frequency` for each"),
        ({"number": np.eye(3)}, ValueError, "`H` has dimension 2, but `number` has 3"),
        ({"frequency": np.nan}, ValueError, "`frequency` holds NaN"),
        ({"frequency": 1j}, TypeError, "`frequency` must hold real"),
        ({"rwa": 2.0}, TypeError, "`cutoff`"),
        ({"rwa": False, "cutoff": 2.0}, ValueError, "`rwa=True`"),
        ({"cutoff": -2.0}, ValueError, "`cutoff` must be positive"),
        ({"H": N + 0.01 * LOWER}, ValueError, "`H` is not Hermitian"),
        ({"H": N + np.nan * SX}, ValueError, "`H` .*NaN"),
        ({"couplings": [nm.Coupling(LOWER, BATH)]}, ValueError, r"`couplings\[0\].Q` is not Herm"),
        ({"H": [[SX, np.ones(3)]]}, TypeError, "nm.Sampled"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    arguments = {"H": N, "couplings": [], "number": N, "frequency": 10.0, "rwa": True}
    with pytest.raises(error, match=message):
        nm.rotating_frame(**arguments | changes)
