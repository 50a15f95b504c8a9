"""Aggregates, against Kronecker products, sums over rotations, plain NumPy and closed forms."""

import warnings
from functools import reduce

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from aggregate_jobs import FMO, KELVIN, made_up_geometry, plain_absorption
from models import central_difference
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import nmjax as nm
from nmjax.linalg.poles import Poles
from nmjax.problem.problem import make_problem
from nmjax.signals.dipoles import Pulses
from nmjax.signals.manifolds import Ladder

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*The equation of")

# The 60 rotations of an icosahedron average a product of up to five vectors exactly.
ROTATIONS = Rotation.create_group("I").as_matrix()
GAP = 500.0
WS = GAP + np.linspace(-5, 7, 25)
C, NU = np.array([0.3 - 0.1j, 0.4]), np.array([1.5, 0.8 + 4j])
BATH = nm.ExponentSum(C, NU)
GEOMETRY = made_up_geometry(3)
TRIMER = GAP * np.eye(3) + np.array([[1, 0.7, -0.2], [0.7, 0, 0.5], [-0.2, 0.5, -1]])
DISORDER = np.random.default_rng(1).normal(0, 0.5, (4, 3))
CIRCULAR = np.array([[1, 1j, 0], [1, 0.3, 0.2], [0.5, -1j, 1], [1, 1j, 0]])
T1, T2, T3 = np.array([0.5, 0, 1.5]), np.array([0.7, 0]), np.array([0, 0.4, 1, 2])


def error_of(found, exact):
    return abs(np.asarray(found) - np.asarray(exact)).max() / abs(np.asarray(exact)).max()


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_builder_gives_the_low_levels_of_qubits(count):
    random = np.random.default_rng(count)
    h = random.normal(size=(count, count, 2)) @ [1, 1j]
    h, U = h + h.conj().T, random.normal(size=(count, count))
    shifts, geometry = random.normal(size=(2, count)), made_up_geometry(count)
    built = nm.aggregate(h, BATH, disorder=shifts, doubles=True, pair_shifts=U + U.T, **geometry)
    one, lower = np.eye(2), np.array([[0, 1], [0, 0]])
    a = [reduce(np.kron, [lower if k == n else one for k in range(count)]) for n in range(count)]
    pairs = [(m, n) for m in range(count) for n in range(m + 1, count)]
    ground = np.eye(2**count)[0]
    kets = [ground, *(x.T @ ground for x in a), *(a[m].T @ a[n].T @ ground for m, n in pairs)]
    P = np.array(kets)
    for H, own in zip(built.H, shifts, strict=True):
        whole = np.einsum("mn,mji,njk->ik", h + np.diag(own), a, a)
        whole += sum((U + U.T)[m, n] * a[m].T @ a[m] @ a[n].T @ a[n] for m, n in pairs)
        assert_allclose(H, P @ whole @ P.T, atol=1e-14)
    assert_allclose(built.lowering, P @ a @ P.T)
    assert_allclose([x.Q for x in built.couplings], [P @ x.T @ x @ P.T for x in a])
    assert_allclose(built.dipole.electric, P @ np.tensordot(geometry["dipoles"].T, a, 1) @ P.T)
    assert built.excitations.tolist() == [0] + count * [1] + len(pairs) * [2]


def test_point_dipoles_couple_as_their_charges_do():
    dipoles, positions = GEOMETRY.values()
    ends = [(q, positions + q * 5e-4 * dipoles) for q in (1, -1)]
    energy = sum(p * q / np.linalg.norm(x[0] - y[2]) for p, x in ends for q, y in ends) / 1e-6
    found = nm.dipole_couplings(dipoles, positions, 5.0)
    assert found[0, 2] == pytest.approx(5 * energy, rel=1e-5)
    assert_allclose(found, found.T * (1 - np.eye(3)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": np.triu(TRIMER)}, "`H` must be Hermitian"),
        ({"baths": [BATH, BATH]}, "a list of 3"),
        ({"dipoles": np.ones((3, 2))}, r"`dipoles` must have the shape \(..., 3, 3\)"),
        ({"dipoles": np.full((3, 3), np.nan)}, "`dipoles` holds NaN"),
        ({"disorder": np.ones((3, 5))}, "`disorder` must have the shape"),
        ({"disorder": DISORDER, "dipoles": np.ones((5, 3, 3))}, "broadcast"),
        ({"positions": np.ones((3, 3))}, "needs `dipoles`"),
        ({"pair_shifts": 1.0}, "doubles=True"),
        ({"pair_shifts": np.tri(3), "doubles": True}, "symmetric"),
        ({"H": np.eye(400), "doubles": True}, "Leave out `doubles`"),
    ],
)
def test_bad_aggregates_are_refused(arguments, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        nm.aggregate(**{"H": TRIMER} | arguments)


def test_bad_dipoles_and_polarisations_are_refused():
    model = nm.aggregate(TRIMER, BATH, dipoles=GEOMETRY["dipoles"])
    given = model.H, model.couplings, T1, T2, T3
    with pytest.raises(TypeError, match="`positions`"):
        nm.circular_dichroism(model.H, model.couplings, WS, model.dipole)
    with pytest.raises(ValueError, match="three components"):
        nm.third_order_response(*given, model.lowering[0], polarisations=np.zeros(4))
    with pytest.raises(ValueError, match="four vectors or four angles"):
        nm.third_order_response(*given, model.dipole, polarisations=np.eye(3))
    with pytest.raises(ValueError, match="zero, NaN or inf"):
        nm.third_order_response(*given, model.dipole, polarisations=np.eye(4, 3))
    with pytest.raises(ValueError, match="`isotropic=False`"):
        nm.third_order_response(*given, model.dipole, isotropic=False)
    with pytest.raises(ValueError, match="three square matrices"):
        nm.VectorDipole(np.eye(3))
    with pytest.raises(ValueError, match="are equal"):
        nm.dipole_couplings(np.eye(3), np.ones((3, 3)))


def test_a_response_without_double_excitations_is_doubted():
    model = nm.aggregate(TRIMER, **GEOMETRY)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(nm.AccuracyWarning, match="`doubles=True`"):
            nm.third_order_response(model.H, [], T1, T2, T3, model.dipole)


def test_equal_baths_are_summed_together():
    baths = [nm.DrudeLorentz(1.0, x, 1.0) for x in (0.1, 0.2, 0.1)] + [None, BATH]
    model = nm.aggregate(np.eye(5), baths)
    ladder = Ladder.of(make_problem(model.H, model.couplings), model.excitations)
    assert ladder.groups == ((0, 2), (1,), (3,))


def products(lowering):
    """A stand-in for the two signals, with the same dependence on the four dipoles."""
    down = np.moveaxis(lowering, -3, 0)
    up = down.conj().mT
    orders = down[0] @ up[1], up[0] @ down[1]
    return tuple(np.trace(x @ up[2] @ down[3], axis1=-2, axis2=-1) for x in orders)


@pytest.mark.parametrize("polarisations", [None, [0.8, -0.8, 1.6, 0], CIRCULAR])
def test_four_pulses_are_averaged_as_over_rotations(polarisations):
    dipole = np.random.default_rng(0).normal(size=(3, 2, 2, 2)) @ [1, 1j]
    turned = np.einsum("rab,bij->raij", ROTATIONS, dipole)
    fixed = np.zeros(4) if polarisations is None else polarisations
    each = Pulses.of(turned, fixed, is_isotropic=False).summed(products, ())
    found = Pulses.of(dipole, polarisations, is_isotropic=True).summed(products, ())
    assert_allclose(found, np.mean(each, axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_absorption_is_that_of_plain_numpy(seed):
    random = np.random.default_rng(seed)
    c, nu = C * random.uniform(0.3, 2, 2), NU * random.uniform(1, 1.5, 2)
    H = TRIMER + DISORDER[..., None] * np.eye(3)
    exact = plain_absorption(H, c, nu, GEOMETRY["dipoles"], WS, 20, 4000)
    unit = 10 ** random.uniform(-12, 12)
    bath = nm.ExponentSum(unit**2 * c, unit * nu)
    model = nm.aggregate(unit * TRIMER, bath, disorder=unit * DISORDER, **GEOMETRY)
    found = nm.absorption_spectrum(model.H, model.couplings, unit * WS, model.dipole)
    assert error_of(unit * found, exact) < 1e-6


@pytest.mark.long
def test_absorption_in_a_sweep_and_then_in_single_precision():
    exact = plain_absorption(TRIMER[None], C, NU, GEOMETRY["dipoles"], WS, 20, 4000)[0]

    def spectrum(x):
        bath = nm.ExponentSum(C, NU)
        model = nm.aggregate(TRIMER, bath, disorder=x * np.arange(3), **GEOMETRY)
        return nm.absorption_spectrum(model.H, model.couplings, WS, model.dipole)

    assert error_of(nm.sweep(spectrum, {"x": np.array([0.0, 1, 2])}).values[0], exact) < 1e-6
    with jax.enable_x64(False):
        assert error_of(spectrum(0.0), exact) < 1e-3


def with_circular_light(model, positions, method=None, k=1e-3):
    """The mean absorption and the dichroism, from light that has its phase at each pigment."""
    turned = ROTATIONS @ GEOMETRY["dipoles"].T
    phases = np.exp(1j * k * (ROTATIONS @ positions.T)[:, 2])
    fields = np.array([[1, 1j, 0], [1, -1j, 0]]) / 2**0.5  # Left and right, along z.
    raising = np.einsum("ha,ran,rn,nij->hrji", fields, turned, phases, model.lowering)
    given = model.H, model.couplings, WS, raising.conj().mT, method
    left, right = nm.absorption_spectrum(*given).mean(axis=1)
    return (left + right) / 2, (left - right) / k


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, pytest.param(nm.GlobalGKLS(), marks=pytest.mark.long)])
def test_dichroism_is_the_difference_of_circular_light(method):
    positions = GEOMETRY["positions"]
    # Neither the origin nor the unit of length matters.
    model = nm.aggregate(
        TRIMER, BATH, dipoles=GEOMETRY["dipoles"], positions=1e-9 * (positions + 7)
    )
    _, exact = with_circular_light(model, positions, method)
    found = nm.circular_dichroism(model.H, model.couplings, WS, model.dipole, method)
    assert error_of(1e9 * found, exact) < 1e-5


@pytest.mark.slow
def test_poles_serve_at_an_exceptional_point():
    a, b, ws = np.ones((4, 1), complex), np.arange(1.0, 5)[:, None] + 0j, np.linspace(-2, 2, 5)
    transform = jax.jit(lambda K: Poles.of(K, a, b, jnp.ones(())).transform(ws))
    for spacing in (0, 0.5):
        K = np.diag(1 + 1j * spacing * np.arange(4)) + np.eye(4, k=1)
        exact = [np.linalg.solve(K - 1j * w * np.eye(4), b).sum() for w in ws]
        assert_allclose(transform(K), exact, rtol=1e-10)


def response_of_one_pigment(c, nu):
    """Mukamel's four functions, for a line at zero."""

    def g(t):
        return (c / nu**2 * (np.expm1(-nu * t[..., None]) + nu * t[..., None])).sum(axis=-1)

    t1, t2, star = T1[:, None, None], T2[:, None], np.conj
    a, b, d, ab, bd, abd = map(g, (t1, t2, T3, t1 + t2, t2 + T3, t1 + t2 + T3))
    rephasing = np.exp(-star(a) + b - star(d) - star(ab) - bd + star(abd))
    rephasing += np.exp(-star(a) + star(b) - d - star(ab) - star(bd) + star(abd))
    nonrephasing = np.exp(-a - star(b) - star(d) + ab + star(bd) - abd)
    return rephasing, nonrephasing + np.exp(-a - b - d + ab + bd - abd)


@pytest.mark.slow
def test_pigments_that_are_not_coupled_add_their_responses():
    energies, dipoles = GAP + np.linspace(-1, 2, 5), made_up_geometry(5)["dipoles"]
    model = nm.aggregate(np.diag(energies), BATH, dipoles=dipoles, doubles=True)
    given = model.H, model.couplings, T1, T2, T3, model.dipole
    found = nm.third_order_response(*given, polarisations=CIRCULAR)
    fields = CIRCULAR / np.linalg.norm(CIRCULAR, axis=1, keepdims=True)
    e1, e2, e3, e4 = np.einsum("pa,rab,nb->prn", fields, ROTATIONS, dipoles)
    first = np.exp(-1j * np.multiply.outer(energies, T1))
    last = np.exp(-1j * np.multiply.outer(energies, T3))
    orders = (e1.conj() * e2, first.conj()), (e1 * e2.conj(), first)
    for signal, one, (pair, phases) in zip(
        found[:2], response_of_one_pigment(C, NU), orders, strict=True
    ):
        weights = (pair * e3 * e4.conj()).mean(axis=0)
        assert error_of(signal, np.einsum("n,na,abc,nc->abc", weights, phases, one, last)) < 1e-5


@pytest.mark.long
def test_absorption_is_that_of_the_general_equation():
    """With unequal and correlated baths, a complex H, a lifetime, and a displaced ground level."""
    H = TRIMER + 0.3j * (np.eye(3, k=1) - np.eye(3, k=-1))
    other = nm.ExponentSum([0.2 - 0.2j], [2.0])
    model = nm.aggregate(H, [BATH, other, BATH], **GEOMETRY)
    ground, hopping = np.diag([1.0, 0, 0, 0]), model.lowering[0].T @ model.lowering[1]
    Qs = [model.occupations[0] - 0.5 * ground, hopping + hopping.T]
    couplings = [
        *model.couplings,
        nm.CorrelatedCoupling(Qs, other, [[1, 0.3], [0.3, 0.2]]),
        nm.Lindblad(0.3 * model.lowering[2]),
        nm.Lindblad(0.4 * ground + 0.2j * model.occupations[1]),
    ]
    given = model.H, couplings, WS, model.dipole
    general = nm.absorption_spectrum(*given, nm.Redfield(solver=diffrax.Tsit5()))
    assert error_of(nm.absorption_spectrum(*given), general) < 1e-6


@pytest.mark.long
def test_weak_baths_give_the_averaged_lines_of_the_hierarchy():
    """The dipoles lie in a plane, so that one component vanishes."""
    geometry = GEOMETRY | {"dipoles": GEOMETRY["dipoles"] * [1, 1, 0]}
    for signal in (nm.absorption_spectrum, nm.circular_dichroism):
        errors = []
        for strength in (0.02, 0.01):
            bath = nm.ExponentSum([strength * (1 - 0.3j)], [1.5])
            model = nm.aggregate(TRIMER, bath, disorder=DISORDER[:2], **geometry)
            couplings = model.couplings + [nm.Lindblad(a) for a in model.lowering]
            given = model.H, couplings, WS, model.dipole
            errors.append(error_of(signal(*given), signal(*given, nm.HEOM(3))))
        assert errors[0] < 1e-3
        assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.long
def test_emission_is_averaged_over_its_components():
    model = nm.aggregate(TRIMER, nm.DrudeLorentz(2.0, 0.05, 2.0), **GEOMETRY)
    given = model.H, model.couplings, WS
    each = nm.emission_spectrum(*given, model.dipole.along(ROTATIONS[:, 0]))
    assert error_of(nm.emission_spectrum(*given, model.dipole), each.mean(axis=0)) < 1e-6


@pytest.mark.long
def test_the_derivatives_of_dichroism_are_those_of_differences():
    """In every argument of the builder, at equal levels, for a batch, and in both modes."""

    def loss(p):
        H = p[0] * (1 - np.eye(3)) + p[1] * np.diag([1.0, 0, 0])
        bath = nm.ExponentSum(p[2] * C, p[3] * NU)
        geometry = {name: x + p[4] * np.eye(3) for name, x in GEOMETRY.items()}
        model = nm.aggregate(H, bath, disorder=DISORDER[:2] * np.array([[0], [1]]), **geometry)
        ws = p[5] * np.linspace(-2, 2, 5)
        return jnp.sin(nm.circular_dichroism(model.H, model.couplings, ws, model.dipole)).sum()

    p = np.array([0.5, 0, 0.3, 1, 0, 1])
    slopes = central_difference(jax.jit(loss), p, 1e-3)
    assert_allclose(jax.jit(jax.grad(loss))(p), slopes, rtol=1e-4, atol=1e-5)
    assert jax.jvp(loss, (p,), (np.ones(6),))[1] == pytest.approx(slopes.sum(), rel=1e-4)


@pytest.mark.long
def test_a_member_that_fails_costs_only_itself():
    exact = plain_absorption(TRIMER[None], C, NU, GEOMETRY["dipoles"], WS, 20, 4000)

    def spectrum(scale):
        model = nm.aggregate(TRIMER, nm.ExponentSum(C, NU * np.array([1, 0]) + scale), **GEOMETRY)
        method = nm.Redfield(max_steps=2000)
        return nm.absorption_spectrum(model.H, model.couplings, WS, model.dipole, method)

    # The second exponent is as given, NaN, and a mode too fast and too sharp to follow.
    scales = np.array([[0, NU[1]], [0, np.nan], [0, 1e-3 + 1e5j]])
    with nm.failures_as_nan():
        found = jax.vmap(spectrum)(scales)
    assert error_of(found[0], exact[0]) < 1e-6
    assert np.isnan(found[1]).all()


def dimer_response(p, method=None, **options):
    H = jnp.array([[GAP + p[0], p[1]], [p[1], GAP]])
    baths = [nm.ExponentSum(p[2] * C, NU), nm.ExponentSum(C[:1], p[3] * NU[:1])]
    dipoles = GEOMETRY["dipoles"][:2] * p[4]
    model = nm.aggregate(H, baths, dipoles=dipoles, doubles=True, pair_shifts=p[5])
    given = model.H, model.couplings, T1, p[6] * T2, T3, model.dipole, method
    return jnp.stack(nm.third_order_response(*given, **options)[:2])


DIMER = np.array([1, 0.6, 0.5, 1, 1, -0.4, 1])


@pytest.mark.long
def test_the_response_in_the_sites_is_that_of_the_general_equation(monkeypatch):
    monkeypatch.setattr("nmjax.signals.echoes._MOST_RECALLED", 0)
    method = nm.Redfield(max_steps=20_000)  # Its programs are not those of other tests.
    in_sites = dimer_response(DIMER, method, polarisations=CIRCULAR)
    monkeypatch.setattr("nmjax.signals.echoes.is_local", lambda *_: False)
    assert error_of(in_sites, dimer_response(DIMER, method, polarisations=CIRCULAR)) < 1e-5


@pytest.mark.long
def test_the_gradient_of_the_response_in_the_sites(monkeypatch):
    monkeypatch.setattr("nmjax.signals.echoes._MOST_RECALLED", 0)

    def loss(p):
        angles = jnp.array([0, 0, p[7], p[7]])
        signals = dimer_response(p, nm.Redfield(max_steps=20_000), polarisations=angles)
        return (signals[0].real + signals[1].imag).sum()

    p, both = np.r_[0, 0, DIMER[2:], 0.7], jax.jit(jax.value_and_grad(loss))
    slopes = central_difference(lambda p: both(p)[0], p, 1e-4)
    assert_allclose(both(p)[1], slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("polarisations", [None, CIRCULAR], ids=["parallel", "circular"])
def test_a_closed_batch_has_the_response_of_its_commutators(polarisations):
    model = nm.aggregate(TRIMER, disorder=DISORDER[:2], doubles=True, **GEOMETRY)
    given = model.H, [], 0.5, 0.7, T3, model.dipole
    found = nm.third_order_response(*given, polarisations=polarisations)
    fields = np.tile([1, 0, 0], (4, 1)) if polarisations is None else polarisations
    down = model.dipole.along(np.einsum("pa,rab->prb", fields, ROTATIONS))
    up = down.conj().mT
    for signal, pulses in zip(found[:2], [(down[0], up[1]), (up[0], down[1])], strict=True):
        rho = np.diag(np.eye(7)[0])
        for mu, t in zip([*pulses, up[2]], [0.5, 0.7, T3[-1]], strict=True):
            U = expm(-1j * t * model.H)[:, None]
            rho = U @ (mu @ rho - rho @ mu) @ U.conj().mT
        assert error_of(signal[:, -1], np.einsum("rij,mrji->m", down[3], rho) / 60) < 1e-6


@pytest.mark.long
def test_a_bath_that_is_too_rough_for_all_times_gets_a_fit_that_is_not_doubted():
    geometry = made_up_geometry(7)
    model = nm.aggregate(FMO, nm.fmo_environment(77 * KELVIN), **geometry)
    ws = np.linspace(11_700, 13_200, 51)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The error of the bath's fit")
        found = nm.absorption_spectrum(model.H, model.couplings, ws, model.dipole)
    bath = nm.fit(model.couplings[0].bath, t_max=3.0, tol=3e-8)
    terms = np.asarray(bath.c), np.asarray(bath.nu)
    (exact,) = plain_absorption(FMO[None], *terms, geometry["dipoles"], ws, 2.5, 20_000)
    assert error_of(found, exact) < 1e-5
