import numpy as np
import pytest
import qutip
from qutip.solver.heom import HEOMSolver
from scipy.interpolate import BSpline

import nmjax as nm
from nmjax.examples import gate, otto, recovery

pytestmark = pytest.mark.slow


def infidelity_by_qutip(drive, bath):
    """The average over the cardinal states, with QuTiP's hierarchy and SciPy's spline."""

    def spline(pulse):
        a = np.asarray(pulse.amplitudes)
        knots = np.arange(-3, len(a) + 3) * gate.DURATION / (len(a) - 1)
        curve = BSpline(knots, [2 * a[0] - a[1], *a, 2 * a[-1] - a[-2]], 3)
        return lambda t: float(curve(t))

    sx, sy, sz = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    H = [gate.DETUNING * sz / 2, [sx / 2, spline(drive["x"])], [sy / 2, spline(drive["y"])]]
    options = {"progress_bar": "", "rtol": 1e-9, "atol": 1e-11, "nsteps": 10**5}
    solver = HEOMSolver(qutip.QobjEvo(H), (nm.to_qutip(bath), sz), 3, options=options)
    evolved = [(s, solver.run(s, [0, gate.DURATION]).states[-1]) for s in (sx, sy, sz)]
    return 0.5 - sum((sx * s * sx * image).tr().real for s, image in evolved) / 12


def test_the_gate_tuned_with_memory_wins_under_the_hierarchy():
    study = gate.run(quick=True, progress=False)
    judged = study.infidelities
    assert 2 * judged["Redfield"] < judged["GKLS"] < judged["plain"]
    assert study.runs["Redfield"].loss == pytest.approx(judged["Redfield"], rel=0.05)
    assert study.runs["GKLS"].loss < 0.6 * judged["GKLS"]
    independent = infidelity_by_qutip(study.drives["Redfield"], study.bath)
    assert judged["Redfield"] == pytest.approx(independent, abs=1e-6)
    assert f"{judged['plain']:.2e}" in str(study)


def test_the_otto_engine_gains_power_within_the_laws_of_thermodynamics():
    study = otto.run(quick=True, progress=False)
    gaps = np.hypot([otto.COLD_GAP, study.run.params["hot_gap"]], otto.TUNNELLING)
    assert study.after.power > 1.4 * study.before.power > 0
    assert study.after.power == pytest.approx(-study.run.loss, rel=1e-3)
    assert study.after.efficiency < 1 - gaps[0] / gaps[1] < 1 - otto.T_COLD / otto.T_HOT
    assert study.after.drift < 1e-3
    # On the limit cycle, all the entropy that is produced ends up in the baths.
    period = sum(study.run.params["ramps"]) + sum(study.run.params["contacts"])
    work = study.after.power * float(period)
    hot = work / study.after.efficiency
    expected = (hot - work) / otto.T_COLD - hot / otto.T_HOT
    assert study.after.entropy_production == pytest.approx(expected, rel=1e-3)
    assert "hot_gap" in str(study)


def test_bath_parameters_are_recovered_within_their_errors():
    study = recovery.run(quick=True, progress=False)
    for name, truth in recovery.TRUTH.items():
        assert abs(study.run.params[name] - truth) < 3 * study.errors[name] < 0.15 * truth
    assert study.run.status == "converged" and "+/-" in str(study)
    assert study.run.p_value > 0.01 and not study.run.doubts
    assert np.std(study.fitted - study.data) == pytest.approx(recovery.NOISE, rel=0.15)
