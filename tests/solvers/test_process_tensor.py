"""The process tensor against the hierarchy, closed forms, QuTiP and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import SX, SY, SZ, UP, central_difference, distance
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import nmjax as nm
from nmjax.methods.process_tensor import influence, stability
from nmjax.methods.process_tensor.compression import concrete_tensor
from nmjax.methods.process_tensor.paths import PathScales, drawn_paths
from nmjax.methods.process_tensor.sample import sample_for

pytestmark = pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")
long = pytest.mark.long

LOWER = np.array([[0.0, 0], [1, 0]])
H = SX / 2 + 0.3 * SZ
Q = SZ / 2 + 0.1 * SY
KET = [0.6, 0.8j]
TS = np.linspace(0, 4, 9)
WARM = nm.ExponentSum([0.4 - 0.1j, 0.1], [1.0, 3.0])
COLD = nm.ExponentSum([0.25 - 0.15j], [1.5])
ONE_OPERATOR = [nm.Coupling(Q, WARM), nm.Lindblad(0.3 * LOWER), nm.Coupling(-1.2 * Q, COLD)]
TWO_OPERATORS = [nm.Coupling(Q, WARM), nm.Coupling(SX / 2, COLD)]
SMOOTH = [H, [SX, lambda t: jnp.sin(2 * t)]]
PIECES = [H, [SX, nm.PiecewiseConstant([1.0, -0.5, 0.3], 4.0)]]
TENSOR = nm.ProcessTensor(40)
HIERARCHY = nm.HEOM(9)


def with_heat(result, *more):
    """Read past the warning that the two heats differ."""
    state = result.state if isinstance(result, nm.SteadyState) else result.states
    names = "heat_currents", "bath_heat_currents", "interaction_energy", *more
    return [state, *(vars(result)[name] for name in names)]


def driven(method):
    result = nm.solve(SMOOTH, ONE_OPERATOR, KET, TS, method, currents=True)
    return with_heat(result, "heat", "bath_heat", "total_work")


def steady(method):
    return with_heat(nm.steady_state(H, ONE_OPERATOR, method))


def two_operators(method):
    return with_heat(nm.solve(H, TWO_OPERATORS, KET, TS, method, currents=True))


def steady_with_two_operators(method):
    return with_heat(nm.steady_state(H, TWO_OPERATORS, method))


def two_operators_driven(method):
    return nm.solve(SMOOTH, TWO_OPERATORS, KET, TS, method).states


def continued(method):
    first = nm.solve(SMOOTH, ONE_OPERATOR, KET, TS, method, store_final=True)
    return nm.solve(H, ONE_OPERATOR, first.final, TS + 4, method).states


def quenched_for_long(method):
    start = nm.steady_state(H, ONE_OPERATOR, method)
    first = nm.solve(H + SY, ONE_OPERATOR, start, [1.0, 1e3], method, store_final=True)
    return first.states, nm.solve(H, ONE_OPERATOR, first.final, TS + 1e3, method).states


def maps(method):
    return nm.dynamical_map(PIECES, ONE_OPERATOR, TS, method)


def spectrum(method):
    return nm.spectrum(H, ONE_OPERATOR, np.linspace(-3, 3, 7), LOWER, LOWER.T, method)


def correlation(method):
    return nm.correlation(SMOOTH, ONE_OPERATOR, KET, TS, LOWER, LOWER.T, method, t=1.0)


def stationary_correlation(method):
    return nm.correlation(H, ONE_OPERATOR, None, TS, LOWER, LOWER.T, method)


def cycle(method):
    result = nm.periodic_state(SMOOTH, ONE_OPERATOR, np.pi, [0.0, 1.0], method)
    return with_heat(result, "cycle_bath_heat")


def kicks(method):
    return nm.solve(
        [H, [SX / 2, nm.Kicks(np.pi, [1.1, 2.7])]], ONE_OPERATOR, KET, TS, method
    ).states


def batch_of_baths_and_operators(method):
    baths = nm.ExponentSum(np.array([[0.1], [0.4 - 0.1j]]), [1.5])
    operators = np.array([Q, SX / 3, 0 * Q])[:, None]
    return nm.solve(H, [nm.Coupling(operators, baths)], KET, TS, method).states


def fast_loss(method):
    couplings = [nm.Coupling(Q, COLD), nm.Lindblad(1e3 * LOWER)]
    return nm.solve(SMOOTH, couplings, KET, TS, nm.extend.with_fields(method, stiff=True)).states


def _in_a_cavity(levels):
    a = np.kron(np.eye(2), np.diag(np.sqrt(np.arange(1, levels)), 1))
    lower = np.kron(LOWER, np.eye(levels))
    H = 0.4 * (a.T @ lower + lower.T @ a) + 0.2 * (a + a.T)
    return H, [nm.Coupling(lower.T @ lower, COLD), nm.Lindblad(a)], lower


def degenerate_operator(method):
    H, couplings, lower = _in_a_cavity(7)
    drive = [H, [lower + lower.T, nm.Gaussian(1.0, 2.0, 1.0)]]
    return nm.solve(drive, couplings, np.eye(14)[0], TS, method).states


def large_steady_state(method):
    H, couplings, _ = _in_a_cavity(7)
    return with_heat(nm.steady_state(H, couplings, method))


def five_levels(method):
    position = np.diag(np.linspace(-0.6, 0.6, 5))
    hopping = np.eye(5, k=1) + np.eye(5, k=-1)
    drive = [hopping / 2, [position, jnp.cos]]
    return nm.solve(drive, [nm.Coupling(position, COLD)], np.eye(5)[0], TS, method).states


def operator_that_only_shifts(method):
    couplings = [nm.Coupling(0.7 * np.eye(2), COLD)]
    return with_heat(nm.solve(H, couplings, KET, TS, method, currents=True))


def no_bath(method):
    couplings = [nm.Lindblad(LOWER)]
    return nm.solve(H, couplings, KET, TS, method).states, nm.steady_state(
        H, couplings, method
    ).state


LONG_JOBS = (
    two_operators,
    steady_with_two_operators,
    two_operators_driven,
    continued,
    quenched_for_long,
    maps,
    spectrum,
    correlation,
    stationary_correlation,
    cycle,
    kicks,
    batch_of_baths_and_operators,
    fast_loss,
    degenerate_operator,
    large_steady_state,
    five_levels,
    operator_that_only_shifts,
    no_bath,
)


@pytest.mark.slow
@pytest.mark.parametrize("job", [driven, steady, *(pytest.param(x, marks=long) for x in LONG_JOBS)])
def test_it_agrees_with_the_hierarchy(job):
    ours = jax.tree.leaves(job(TENSOR))
    theirs = jax.tree.leaves(job(HIERARCHY))
    assert max(distance(a, b) for a, b in zip(ours, theirs, strict=True)) < 1e-5


def random_bath(rng, terms=3):
    nu = rng.uniform(0.3, 3, terms) + 1j * rng.normal(size=terms)
    c = rng.uniform(0.1, 0.4, terms) + 0.05j * rng.normal(size=terms)
    return influence.JoinedBath(c, nu, np.ones((1, terms)))


@pytest.mark.parametrize("seed", range(3))
def test_an_entry_of_the_hankel_matrix_is_the_functional_of_the_joined_path(seed):
    rng = np.random.default_rng(seed)
    bath = random_bath(rng)
    scales = PathScales(horizon=3.0, fastest=8.0, dephasing=1.0)
    past, future = (drawn_paths(rng, 1, np.array([-0.3, 0.2, 1]), scales, 1) for _ in range(2))
    segments = np.vstack([np.vstack(past[:3]).T[::-1], np.vstack(future[:3]).T])

    def slope(_, y, left, right):
        u, w = np.split(y[1:], 2)
        decay = -(left - right) * (u - w.conj()).sum()
        return np.r_[decay, left * bath.c - bath.nu * u, right * bath.c - bath.nu * w]

    y = np.zeros(7, complex)
    for length, *sides in segments[segments[:, 0] > 0]:
        y = solve_ivp(slope, (0, length), y, args=sides, rtol=1e-11, atol=1e-13).y[:, -1]
    sets = influence.futures_of(np, future, bath), influence.pasts_of(np, past, bath)
    entries = influence.hankel(np, *sets)
    assert abs(entries[1, 1] - np.exp(y[0])) < 1e-9
    assert abs(entries[2, 2] - np.exp(y[0]).conj()) < 1e-9
    sizes = (np.linalg.svd(x, compute_uv=False) for x in (entries, influence.real_form(entries)))
    assert distance(*sizes) < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_a_tensor_keeps_the_trace_and_dephases_as_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-6, 6)
    c, nu, belongs = random_bath(rng)
    bath = influence.JoinedBath(c * unit**2, nu * unit, belongs)
    tensor = concrete_tensor(bath, sample_for(bath, np.array([0.0, 1]), 8 / unit, 90), 90)
    assert abs(tensor.block(1, 1)[0]).max() < 1e-10 * unit
    g = (c * (np.expm1(-3 * nu) + 3 * nu) / nu**2).sum()
    assert abs(expm(3 / unit * tensor.block(1, 0))[0, 0] - np.exp(-g)) < 1e-5


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_mode_that_grows_is_made_to_decay(xp):
    bath = random_bath(np.random.default_rng(0))
    levels = np.array([-0.5, 0.5])
    tensor = concrete_tensor(bath, sample_for(bath, levels, 8.0, 12), 12).widened(13, 8.0)
    growing = tensor._replace(free=tensor.free + np.diag(np.eye(13)[-1]), spectrum=None)
    assert np.linalg.eigvals(growing.block(0.5, 0.5)).real.max() > 0.8
    mended = stability.stabilised(xp, growing, xp.asarray(levels), 8.0)
    assert mended.spectrum.real.max() < 1e-9
    assert distance(mended.free[:12, :12], tensor.free[:12, :12]) < 1e-9


def _population(parameters, drive, method):
    bias, size, c, nu = parameters
    operator = Q if drive is SMOOTH else size * Q
    couplings = [nm.Coupling(operator, nm.ExponentSum([c - 0.1j], [nu]))]
    if drive is None:
        return nm.steady_state(H + bias * SZ, couplings, method).state[0, 0].real
    return nm.solve([*drive, bias * SZ], couplings, KET, TS, method).states[-1, 0, 0].real


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drive", "derivative"),
    [
        (SMOOTH, jax.grad),
        pytest.param(SMOOTH, jax.jacfwd, marks=long),
        pytest.param(PIECES, jax.grad, marks=long),
        pytest.param(None, jax.grad, marks=long),
        pytest.param(None, jax.jacfwd, marks=long),
    ],
)
def test_derivatives_in_the_model_and_the_bath(drive, derivative):
    point = np.array([0.1, 1.0, 0.4, 1.5])
    couplings = [nm.Coupling(Q, nm.ExponentSum([0.4 - 0.1j], [1.5]))]
    method = nm.ProcessTensor(20)
    if drive is None:
        chosen = nm.steady_state(H, couplings, method).chosen
    else:
        chosen = nm.solve([*drive, 0 * SZ], couplings, KET, TS, method).chosen
    found = jax.jit(derivative(lambda x: _population(x, drive, chosen)))(point)
    expected = central_difference(lambda x: _population(x, drive, chosen), point)
    assert abs(found[2]) > 1e-3
    assert distance(found, expected) < 1e-5


@long
def test_a_bath_of_no_strength_has_its_derivative():
    chosen = nm.solve(H, [nm.Coupling(Q, COLD)], KET, TS, nm.ProcessTensor(20)).chosen

    def population(scale, method):
        couplings = [nm.Coupling(Q, nm.ExponentSum(scale * COLD.c, COLD.nu))]
        return nm.solve(H, couplings, KET, TS, method).states[-1, 0, 0].real

    ours, theirs = (
        jax.jit(jax.grad(lambda x, m=m: population(x, m)))(0.0) for m in (chosen, nm.Redfield())
    )
    assert abs(ours / theirs - 1) < 1e-3


@pytest.mark.slow
def test_a_saved_method_and_a_saved_memory_go_on(tmp_path):
    first = nm.solve(SMOOTH, ONE_OPERATOR, KET, TS, TENSOR, store_final=True)
    nm.save(tmp_path / "run", {"result": first, "exact": nm.Exact(tol=1e-2)})
    loaded = nm.load(tmp_path / "run")
    assert loaded["exact"].tol == 1e-2
    assert loaded["result"].chosen._sampling == first.chosen._sampling
    rest = nm.solve(SMOOTH, ONE_OPERATOR, loaded["result"].final, TS + 4, TENSOR, store_final=True)
    whole = nm.solve(SMOOTH, ONE_OPERATOR, KET, TS + 4, loaded["result"].chosen, store_final=True)
    assert distance(rest.states, whole.states) < 1e-6
    stronger = [*ONE_OPERATOR[:2], nm.Coupling(2 * Q, COLD)]
    with pytest.raises(ValueError, match="must keep their ratios"):
        nm.solve(SMOOTH, stronger, first.final, TS + 4, TENSOR)


def test_equal_baths_reuse_their_tensor_and_a_new_one_is_the_same():
    def built():
        bath = random_bath(np.random.default_rng(1))
        return concrete_tensor(bath, sample_for(bath, np.array([0.0, 1]), 8.0, 12), 12)

    first = built()
    assert built() is first
    nm.methods.process_tensor.sample._kept_sample.cache_clear()
    nm.methods.process_tensor.compression._kept_tensor.cache_clear()
    assert built() is not first
    assert np.array_equal(built().free, first.free)


LEAD = nm.LorentzianLead(1.0, 0.0, 0.1, 5.0)


@pytest.mark.parametrize(
    ("couplings", "reason"),
    [
        ([nm.Coupling(x, COLD) for x in (SX, SY, SZ)], "3 different operators"),
        ([nm.Coupling([[SZ, jnp.cos]], COLD)], r"`couplings\[0\].Q` depends on time"),
        ([nm.Coupling(SZ, COLD), nm.LeadCoupling(LOWER, LEAD)], r"\[1\]` is a LeadCoupling"),
        ([nm.RotatingWaveCoupling(LOWER, COLD)], "RotatingWaveCoupling"),
        ([nm.Coupling(np.diag(np.arange(9.0)), COLD)], "9 distinct eigenvalues"),
    ],
)
@pytest.mark.parametrize("method", [TENSOR, nm.ProcessTensor(tol=1e-2)])
def test_what_it_cannot_take_is_sent_to_the_hierarchy(couplings, reason, method):
    size = 9 if "9" in reason else 2
    with pytest.raises(ValueError, match=f"{reason}.*nm.HEOM"):
        nm.solve(np.zeros((size, size)), couplings, np.eye(size)[0], TS, method)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, TypeError, "either `bond` or `tol`"),
        ({"bond": 8, "tol": 0.1}, TypeError, "either `bond` or `tol`"),
        ({"bond": 1}, ValueError, "`bond`"),
        ({"bond": 10**4}, ValueError, "`bond`"),
        ({"tol": 0.0}, ValueError, "`tol`"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        nm.ProcessTensor(**arguments)


@pytest.mark.parametrize("operator", [LOWER, SZ * np.nan])
def test_a_bad_operator_is_named(operator):
    with pytest.raises(ValueError, match=r"couplings\[0\].Q"):
        nm.solve(SMOOTH, [nm.Coupling(operator, COLD)], UP, TS, nm.ProcessTensor(8))


def test_a_traced_bath_needs_chosen_paths():
    def states(c):
        return nm.solve(H, [nm.Coupling(Q, nm.ExponentSum([c], [1.0]))], UP, TS, TENSOR).states

    with pytest.raises(TypeError, match=r"found\.chosen"):
        jax.jit(states)(0.1)


def test_a_tensor_too_large_for_the_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("NMJAX_MEMORY_GIB", "0.05")
    with pytest.raises(ValueError, match="GiB"):
        nm.solve(
            np.zeros((400, 400)),
            [nm.Coupling(np.diag(np.arange(400) % 2), COLD)],
            np.eye(400)[0],
            TS,
            TENSOR,
            store_final=True,
        )
