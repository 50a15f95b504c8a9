"""Every method against values from literal NumPy sums and from QuTiP."""

import numpy as np
import pytest
import qutip
from models import REFERENCES, distance, reference

import nmjax as nm


def solved(name, method, **options):
    model = reference(name)
    return nm.solve(model.H, model.couplings, model.rho0, model.ts, method, **options)


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize(
    "lamb_shift",
    [
        pytest.param(True, marks=pytest.mark.user_settings),
        pytest.param(False, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    ("method", "tolerance"), [(nm.Redfield, (1e-8, 1e-7)), (nm.Cumulant, (1e-9, 1e-9))]
)
def test_second_order_states_and_currents(name, lamb_shift, method, tolerance):
    key = method.__name__.lower() + ("" if lamb_shift else "_no_lamb_shift")
    result, expected = (
        solved(name, method(lamb_shift), currents=True),
        reference(name).expected[key],
    )
    assert distance(result.states, expected["states"]) < tolerance[0]
    assert distance(result.heat_currents, expected["heat_currents"]) < tolerance[1]


@pytest.mark.user_settings
@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize(
    ("key", "method"), [("bloch_redfield", nm.BlochRedfield()), ("global_gkls", nm.GlobalGKLS())]
)
def test_markov_states(name, key, method):
    assert distance(solved(name, method).states, reference(name).expected[key]["states"]) < 1e-10


@pytest.mark.user_settings
@pytest.mark.parametrize("name", ["spin_boson", "degenerate"])
def test_tcl4_states(name):
    expected = reference(name).expected["tcl4"]["states"]
    assert distance(solved(name, nm.TCL(order=4)).states, expected) < 1e-8


@pytest.mark.user_settings
@pytest.mark.parametrize("name", ["spin_boson", "heat_transport", "degenerate"])
def test_heom_states(name):
    """The reference is QuTiP's, and is itself good to a few times 1e-7."""
    expected = reference(name).expected["heom"]
    assert distance(solved(name, nm.HEOM(expected["depth"])).states, expected["states"]) < 1e-6


def test_bloch_redfield_without_principal_part_is_qutips():
    model = reference("heat_transport")

    def spectrum(bath):
        return lambda w: float(bath.power_spectrum(w))

    a_ops = [(qutip.Qobj(c.Q), spectrum(c.bath)) for c in model.couplings]
    ts = np.append(0, model.ts)
    theirs = qutip.brmesolve(
        qutip.Qobj(model.H),
        qutip.Qobj(model.rho0),
        ts,
        a_ops,
        sec_cutoff=-1,
        options={"atol": 1e-12, "rtol": 1e-11, "nsteps": 100_000},
    )
    ours = solved("heat_transport", nm.BlochRedfield(principal_part=False))
    assert distance(ours.states, [state.full() for state in theirs.states[1:]]) < 1e-8
