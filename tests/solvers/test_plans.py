"""The plan: the cheapest engine, options honoured or refused, and subclasses like their bases."""

from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from models import LOWER, SX, SZ, UP, distance

import nmjax as nm
from nmjax.io.saved_methods import _ENGINES

pytestmark = pytest.mark.slow

BATH = nm.ExponentSum([0.02, 0.01], [1.0, 2.0 + 1j])
PULSE = nm.Gaussian(0.3, 2.0, 1.0)
MODE = np.diag(np.sqrt(np.arange(1.0, 40)), 1)
KERR = MODE.T @ MODE + 0.01 * MODE.T @ MODE.T @ MODE @ MODE
VACUUM = np.eye(40)[0]
DENSE = np.cos(np.arange(40)[:, None] * np.arange(40))
STEPS = nm.PiecewiseConstant(np.linspace(0, 1, 50), 4.0)


def engine_of(*arguments, **options):
    """The engine's words, with nothing compiled."""
    words = []
    jax.eval_shape(lambda: words.append(str(nm.solve(*arguments, **options).chosen)))
    return words[0]


@pytest.mark.parametrize(
    ("H", "couplings", "start", "end", "method", "words"),
    [
        (SX, [], UP, 1e6, None, "eigenbasis"),
        (SX, [nm.Lindblad(1e4 * LOWER)], UP, 4.0, None, "matrix exponential"),
        ([SZ, [SX, PULSE]], [nm.Lindblad(LOWER)], UP, 4.0, None, "collocation"),
        ([SZ, [SX, PULSE]], [nm.Lindblad(1e4 * LOWER)], UP, 4.0, None, "implicit"),
        (KERR + MODE + MODE.T, [nm.Lindblad(MODE)], VACUUM, 4.0, None, "Faber"),
        (KERR + MODE + MODE.T, [nm.Lindblad(MODE)], VACUUM, 1e6, None, "matrix exponential"),
        ([KERR, [MODE + MODE.T, PULSE]], [nm.Lindblad(MODE)], VACUUM, 4.0, None, "rotating frame"),
        ([DENSE, [KERR, PULSE]], [], VACUUM, 4.0, None, "interaction picture"),
        ([SZ, [SX, STEPS]], [nm.Lindblad(LOWER)], UP, 4.0, None, "exponential for each piece"),
        ([SZ, [SX, PULSE]], [nm.Coupling(SZ, BATH)], UP, 4.0, None, "collocation\n"),
        (SX, [nm.Coupling(SZ, BATH)], UP, 40.0, nm.HEOM(2), "collocation"),
        (SX, [nm.Coupling(SZ, BATH)], UP, 40.0, nm.HEOM(9), "Faber"),
        ([SZ, [SX, PULSE]], [nm.Coupling(SZ, BATH)], UP, 40.0, nm.HEOM(9), "fifth order"),
    ],
)
def test_the_engine_that_suits_the_job_is_chosen(H, couplings, start, end, method, words):
    assert words in engine_of(H, couplings, start, [end], method)


def test_the_slow_tail_of_a_fit_does_not_pass_for_the_frequency_of_a_traced_H():
    bath = nm.ExponentSum(np.full(8, 0.01), np.geomspace(0.05, 60, 8) * (1 + 0.1j))
    words = []

    def solved(H):
        words.append(str(nm.solve(H, [nm.Coupling(SZ, bath)], UP, [200.0], nm.HEOM(3)).chosen))

    jax.eval_shape(solved, SX)
    assert "Faber" in words[0]


@pytest.mark.parametrize("couplings", [[], [0.1 * MODE]])
@pytest.mark.parametrize("shape", [nm.Spline, nm.PiecewiseConstant])
def test_the_choice_does_not_depend_on_the_unit_of_time(shape, couplings):
    def chosen(unit):
        H = [unit * KERR, [MODE + MODE.T, shape(unit * np.linspace(0, 1, 9), 4 / unit)]]
        return engine_of(H, [nm.Lindblad(unit**0.5 * L) for L in couplings], VACUUM, [4 / unit])

    assert chosen(1e-6) == chosen(1.0) == chosen(1e9)


def test_the_manual_has_a_row_for_each_engine():
    table = (
        (Path(__file__).parents[2] / "docs/engines.md")
        .read_text("utf-8")
        .split("| Engine |")[1]
        .split("\n\n")[0]
    )
    # The two Krylov spaces of a spectrum share a row.
    assert len(table.splitlines()) - 2 == len(_ENGINES) - 1


def test_stiff_is_honoured_for_a_large_hierarchy_or_refused():
    model = SX, [nm.Coupling(SZ, BATH)], UP, [1.0]
    assert "exponential" in engine_of(*model, nm.HEOM(9, stiff=True))
    assert "implicit" in engine_of([SX, [SZ, PULSE]], *model[1:], nm.HEOM(9, stiff=True))
    with pytest.raises(ValueError, match="Leave out `stiff=True`"):
        nm.solve(*model, nm.HEOM(40, stiff=True))
    with pytest.raises(ValueError, match="stiff"):
        nm.solve(*model, nm.HEOM(2, stiff=True, solver=diffrax.Tsit5()))


def test_stiff_false_and_a_solver_are_honoured():
    model = [SZ, [SX, PULSE]], [nm.Lindblad(1e4 * LOWER)], UP, [4.0]
    assert "implicit" not in engine_of(*model, nm.Redfield(stiff=False))
    for couplings in ([], [nm.Lindblad(LOWER)], [nm.Coupling(SZ, BATH)]):
        assert "diffrax" in engine_of(SX, couplings, UP, [1.0], nm.Redfield(solver=diffrax.Tsit5()))


@pytest.mark.parametrize(
    ("base", "arguments"),
    [(nm.Redfield, ()), (nm.GlobalGKLS, ()), (nm.Cumulant, ()), (nm.TCL, (4,)), (nm.HEOM, (9,))],
)
def test_an_empty_subclass_has_the_plan_of_its_base(base, arguments):
    class Mine(base):
        pass

    a = MODE[:20, :20]
    for model in [
        (SX, [nm.Coupling(SZ, BATH)], UP),
        (a.T @ a + a + a.T, [nm.Lindblad(a)], np.eye(20)[0]),
        (a.T @ a, [nm.Coupling(a.T @ a, BATH)], np.eye(20)[:2].sum(axis=0) / 2**0.5),
    ]:
        ours, theirs = (engine_of(*model, [1.0], kind(*arguments)) for kind in (base, Mine))
        assert ours.splitlines()[1:] == theirs.splitlines()[1:]


def test_an_empty_subclass_takes_a_large_sparse_ket():
    class Mine(nm.Redfield):
        pass

    size = 5000
    H = scipy.sparse.diags_array([np.ones(size - 1)] * 2, offsets=[-1, 1]).tocsr()
    middle = scipy.sparse.csr_array(([1.0], ([size // 2], [size // 2])), shape=(size, size))
    result = nm.solve(H, [], middle.diagonal(), [1.0], Mine(), e_ops=[middle])
    assert distance(result.expectations, scipy.special.j0(2.0) ** 2) < 1e-6
