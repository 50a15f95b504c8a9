"""A traced environment, operator or time goes into a solver as it is."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import LOWER, PLUS, SX, SZ, UP, distance
from numpy.polynomial import legendre

import nmjax as nm
from nmjax.baths.laplace import laplace_transform
from nmjax.baths.leads import WideBandLead
from nmjax.fitting.traced.fit import TracedBath, fits_in_program

pytestmark = pytest.mark.slow

H = (SZ + SX) / 2
END = 20.0
TS = np.linspace(0, END, 5)
NODES, WEIGHTS = legendre.leggauss(10)
# From values at the nodes to their integrals since the start of the panel.
PARTIAL = legendre.legval(NODES, legendre.legint(np.eye(10), lbnd=-1)).T @ np.linalg.inv(
    legendre.legvander(NODES, 9)
)


def redfield(H, terms, rho0, end):
    """The last state by Gauss collocation, with C(t) itself. Each term is (A, B, environment)."""
    edges = end * np.r_[0, np.geomspace(1e-11, 1 / 80, 24)[:-1], np.arange(1, 81) / 80]
    half = np.diff(edges)[:, None] / 2
    t = edges[:-1, None] + half * (1 + NODES)
    energies, V = np.linalg.eigh(H)
    gaps = energies[:, None] - energies
    one = np.eye(2)
    generator = np.diag(-1j * gaps.ravel())
    for A, B, env in terms:
        A, B = (V.conj().T @ x @ V for x in (A, B))
        C = half * np.asarray(env.correlation(t))
        slope = C[..., None, None] * B * np.exp(-1j * gaps * t[..., None, None])
        whole = np.einsum("k,pkab->pab", WEIGHTS, slope)
        L = np.einsum("jk,pkab->pjab", PARTIAL, slope) + (whole.cumsum(0) - whole)[:, None]
        for left, right, sign in [(A @ L, one, -1), (L, A, 1)]:
            left, right = np.broadcast_arrays(left, right)
            part = sign * np.einsum("...ac,...db->...abcd", left, right)
            part = part + part.swapaxes(-4, -3).swapaxes(-2, -1).conj()
            generator = generator + part.reshape(*t.shape, 4, 4)
    rho = (V.conj().T @ rho0 @ V).ravel() + 0j
    for M in half[..., None, None] * generator:
        stages = np.eye(40) - np.einsum("jk,kab->jakb", PARTIAL, M).reshape(40, 40)
        at_nodes = np.linalg.solve(stages, np.tile(rho, 10)).reshape(10, 4)
        rho = rho + np.einsum("k,kab,kb->a", WEIGHTS, M, at_nodes)
    return V @ rho.reshape(2, 2) @ V.conj().T


def parts(rho):
    return jnp.array([rho[0, 0].real, rho[0, 1].real, rho[0, 1].imag])


def check_sweep(solved, exact, members, names):
    """States to 1e-6 and logarithmic derivatives to 1e-5, with no doubt about the fit."""
    with warnings.catch_warnings():
        # The equation's own error is not at issue, since both sides solve the same one.
        warnings.filterwarnings("ignore", category=nm.AccuracyWarning)
        scan = nm.sweep(
            lambda **p: parts(solved(**p)), zipped=members, grad=names, chunk_size=4, progress=False
        )
    assert not scan.failures
    assert not [text for texts in scan.doubts.values() for text in texts if "bath's fit" in text]
    for k in range(scan.shape[0]):
        p = scan.parameters_at(k)
        assert distance(scan.values[k], parts(exact(**p))) < 1e-6, p
        for name in names:
            up, down = (parts(exact(**p | {name: p[name] * (1 + h)})) for h in (1e-5, -1e-5))
            assert distance(p[name] * scan.gradients[name][k], (up - down) / 2e-5) < 1e-5, (p, name)


def check_bath(bath, members, names):
    check_sweep(
        lambda **p: nm.solve(H, [nm.Coupling(SZ, bath(**p))], UP, TS).states[-1],
        lambda **p: redfield(H, [(SZ, SZ, bath(**p))], UP, END),
        members,
        names,
    )


def test_an_ohmic_bath_with_its_operator_and_the_times():
    def model(T, wc, s, mix):
        return SZ + mix * SX, nm.Ohmic(T, 0.01, wc, s)

    def solved(stretch, **p):
        return nm.solve(H, [nm.Coupling(*model(**p))], UP, stretch * TS).states[-1]

    def exact(stretch, **p):
        Q, env = model(**p)
        return redfield(H, [(Q, Q, env)], UP, stretch * END)

    members = {
        "T": [0.0, 0.03, 0.3, 3.0],
        "wc": [3.0, 30.0, 0.3, 1.0],
        "s": [0.5, 1.0, 3.0, 0.3],
        "mix": [0.2, -0.5, 1.0, 0.1],
        "stretch": [1.0, 2.0, 0.1, 0.5],
    }
    check_sweep(solved, exact, members, list(members))


@pytest.mark.long
def test_a_sum_of_a_drude_bath_and_a_mode():
    def bath(T, gamma, width, w0):
        return nm.DrudeLorentz(T, 0.01, gamma) + nm.Underdamped(T, 0.1 * w0, width, w0)

    # The second has a Matsubara frequency at the cutoff, and a critically damped mode.
    members = {
        "T": [0.02, 1 / (2 * np.pi), 2.0, 0.0],
        "gamma": [10.0, 1.0, 0.1, 3.0],
        "width": [0.01, 2.0, 0.003, 0.5],
        "w0": [1.4, 1.0, 0.1, 10.0],
    }
    check_bath(bath, members, list(members))


@pytest.mark.long
def test_a_spectral_density_in_jax_numpy_with_a_sharp_peak_and_a_hard_edge():
    def bath(T, wc, w0):
        def J(w):
            exp = jnp.exp if isinstance(wc, jax.Array) else np.exp
            peak = 2e-4 * w0**3 * w / ((w**2 - w0**2) ** 2 + (0.02 * w0 * w) ** 2)
            return 0.02 * w * exp(-((w / wc) ** 2)) + peak

        return nm.SpectralDensity(J, T, w_max=30.0)

    members = {"T": [0.03, 0.3, 3.0], "wc": [30.0, 0.3, 2.0], "w0": [1.4, 10.0, 0.1]}
    check_bath(bath, members, list(members))


def three_modes(w0, quality):
    return sum(nm.Underdamped(0.5, 0.03 * w, w / quality, w) for w in w0 * np.array([1, 1.7, 0.45]))


def test_narrow_peaks_of_a_function_have_two_derivatives_in_their_frequency():
    z = np.array([-1.4, 0, 1.4]) + 1j / 2000

    def fitted(w0, quality):
        env = nm.SpectralDensity(three_modes(w0, quality).spectral_density, 0.5)
        (bath,) = fits_in_program([TracedBath(env)], 2000.0, 1.4)
        return (bath.c / (bath.nu - 1j * z[:, None])).sum(axis=1)

    @jax.jit
    def derivatives(w0, quality):
        def first(w0):
            return jax.jvp(lambda w0: fitted(w0, quality), [w0], [1.0])[1]

        return jax.jvp(first, [w0], [1.0])

    for w0, quality in [(1.3, 1000.0), (10.0, 100.0), (0.14, 100.0)]:
        h = 1e-4 * w0
        down, here, up = (laplace_transform(three_modes(w0 + x, quality))(z) for x in (-h, 0, h))
        slope, curvature = derivatives(w0, quality)
        assert distance(slope, (up - down) / (2 * h)) < 5e-5 * abs(slope).max()
        assert distance(curvature, (up - 2 * here + down) / h**2) < 1e-2 * abs(curvature).max()


@pytest.mark.long
def test_a_temperature_beside_more_peaks_than_the_program_could_find():
    modes = np.linspace(0.3, 3, 14)

    def J(w):
        w = np.asarray(w)[..., None]
        return (1e-5 * w / ((w**2 - modes**2) ** 2 + (0.01 * w) ** 2)).sum(-1)

    check_bath(lambda T: nm.SpectralDensity(J, T), {"T": [0.03, 3.0]}, ["T"])


@pytest.mark.long
def test_one_of_two_equal_modes_can_move():
    def bath(w0):
        return nm.Underdamped(0.3, 0.03, 0.05, w0) + nm.Underdamped(1.0, 0.1, 0.05, 1.3)

    check_bath(bath, {"w0": [1.3, 1.3 + 1e-7]}, ["w0"])


@pytest.mark.long
def test_a_level_empties_into_a_wide_band():
    def occupation(T, mu):
        coupling = nm.LeadCoupling(LOWER, WideBandLead(T, mu, 0.05))
        return nm.solve(SZ / 2, [coupling], UP, [400.0]).states[-1, 0, 0].real

    grid = {"T": [0.05, 5.0], "mu": [0.9, -2.0]}
    scan = nm.sweep(occupation, grid, grad=True, chunk_size=4, progress=False)
    T, mu = np.meshgrid(*grid.values(), indexing="ij")
    fermi = 1 / (1 + np.exp((1 - mu) / T))
    assert distance(scan.values, fermi) < 1e-6
    assert distance(T * scan.gradients["mu"], fermi * (1 - fermi)) < 1e-5
    assert distance(T * scan.gradients["T"], fermi * (1 - fermi) * (1 - mu) / T) < 1e-5


@pytest.mark.long
def test_a_lead():
    def solved(**p):
        coupling = nm.LeadCoupling(LOWER, nm.LorentzianLead(gamma=0.05, **p))
        return nm.solve(SZ / 2, [coupling], UP, TS).states[-1]

    def exact(**p):
        lead = nm.LorentzianLead(gamma=0.05, **p)
        terms = [(LOWER.T, LOWER, lead.emission), (LOWER, LOWER.T, lead.absorption)]
        return redfield(SZ / 2, terms, UP, END)

    members = {
        "T": [0.0, 0.02, 0.2, 2.0],
        "mu": [1.1, -0.5, 8.0, 0.3],
        "W": [3.0, 0.1, 10.0, 1e3],
        "w0": [0.5, 1.0, 0.1, 2.0],
    }
    check_sweep(solved, exact, members, list(members))


def ohmic(T, alpha=0.02):
    return [nm.Coupling(SZ, nm.Ohmic(T, alpha, 5.0, 1.0))]


def test_a_fit_that_cannot_serve_is_doubted_and_bad_input_is_named():
    def status(T, end):
        result = nm.solve(0 * SZ, ohmic(T, alpha=1e-3), PLUS, end * np.arange(2), nm.Cumulant())
        return result.status, abs(result.states[-1, 0, 1])

    # At T = 0 the coherence is (1 + ω_c² t²)^(−2α/π) / 2, whose phases add up over all times.
    ends = np.array([1e2, 1e16, 1e2, -1.0])
    with nm.failures_as_nan():
        statuses, found = jax.jit(jax.vmap(status))(np.array([0.0, 0.0, -1.0, 0.0]), ends)
    exact = (1 + 25 * ends**2) ** (-2e-3 / np.pi) / 2
    assert statuses[0] == nm.Status.OK and abs(found[0] - exact[0]) < 1e-8
    assert statuses[1] == nm.Status.POOR_FIT and abs(found[1] - exact[1]) > 1e-5
    assert np.isnan(found[2:]).all() and (statuses[2:] == nm.Status.BAD_INPUT).all()


def test_a_hierarchy_asks_for_chosen():
    with pytest.raises(TypeError, match=r"HEOM.*tracing that environment(.|\n)*found\.chosen"):
        jax.eval_shape(lambda T: nm.solve(H, ohmic(T), UP, TS, nm.HEOM(2)), 0.5)


@pytest.mark.long
def test_a_plain_derivative_at_no_coupling_is_right_and_one_of_a_poor_fit_warns():
    def coherence(alpha, end):
        result = nm.solve(0 * SZ, ohmic(0.0, alpha), PLUS, [end], nm.Cumulant())
        return result.states[-1, 0, 1].real

    _, slope = jax.jvp(lambda alpha: coherence(alpha, 100.0), [0.0], [1.0])
    assert slope == pytest.approx(-np.log(1 + 25e4) / np.pi, rel=1e-6)
    with pytest.warns(nm.AccuracyWarning, match="fixed number of terms"):
        jax.jvp(lambda alpha: coherence(alpha, 1e16), [1e-3], [1.0])


def drive(t):
    return 0.2 * jnp.cos(t)


@pytest.mark.long
def test_a_steady_heat_current_at_fourth_order():
    def current(hot, cold):
        couplings = [nm.Coupling(SZ, hot), nm.Coupling(SX, cold)]
        return nm.steady_state(H, couplings, nm.TCL(4)).heat_currents[0]

    def baths(T):
        return [nm.Ohmic(x, 0.02, 5.0, 1.0) for x in (T, 0.4 * T)]

    # The fits that a solver makes on the host aim at the state, and are too coarse to judge this.
    def exact(T):
        return float(current(*[nm.fit(env, t_max=1e5, tol=1e-10) for env in baths(T)]))

    value, slope = jax.jit(lambda T: jax.jvp(lambda T: current(*baths(T)), [T], [1.0]))(0.5)
    assert float(value) == pytest.approx(exact(0.5), rel=1e-5)
    assert float(slope) == pytest.approx((exact(0.502) - exact(0.498)) / 0.004, rel=1e-4)


def continued(T):
    final = nm.solve(H, ohmic(T), UP, TS, store_final=True).final
    return nm.solve(H, ohmic(T), final, END + TS).states


JOBS = {
    "TCL4": lambda T: nm.solve(H, ohmic(T), UP, TS, nm.TCL(4)).states,
    "map": lambda T: nm.dynamical_map(H, ohmic(T), TS, nm.Cumulant()),
    "cycle": lambda T: nm.periodic_state([H, [SX, drive]], ohmic(T), 2 * np.pi, [0.0]).states,
    "correlation": lambda T: nm.correlation(H, ohmic(T), None, TS, SX, SX),
    "spectrum": lambda T: nm.spectrum(H, ohmic(T), np.linspace(-2, 2, 9), SX, SX),
    "continued": continued,
}


@pytest.mark.long
@pytest.mark.parametrize("name", JOBS)
def test_every_kind_of_solver_agrees_with_a_fit_on_the_host(name):
    job = JOBS[name]
    traced = jax.jit(lambda T: jax.jvp(job, [T], [1.0]))
    value, slope = traced(0.5)
    assert distance(value, job(0.5)) < 1e-5 * abs(value).max()
    difference = (traced(0.501)[0] - traced(0.499)[0]) / 0.002
    assert distance(slope, difference) < 1e-4 * abs(slope).max()
