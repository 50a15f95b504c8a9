"""A member of a batch that runs out of steps fails alone, on either integrator."""

import diffrax
import jax
import numpy as np
import pytest
from models import SX, SZ, UP, distance

import nmjax as nm

pytestmark = pytest.mark.slow

TS = np.linspace(0, 5, 4)
PLUS = np.full((2, 2), 0.5)
# Under pure dephasing, C(t) = c exp(−t) leaves exp(−4c (t − 1 + exp(−t))) of the coherence.
DECAY = 4 * (TS - 1 + np.exp(-TS))


def coherence(method, gap, c):
    coupling = nm.Coupling(SZ, nm.ExponentSum(c[..., None], [1.0]))
    return nm.solve(gap[..., None, None] * SZ / 2, [coupling], PLUS, TS, method)


def exact(gap, c):
    return np.exp(-1j * gap[:, None] * TS - c[:, None] * DECAY) / 2


@pytest.mark.parametrize(
    "method",
    [nm.Redfield(max_steps=100), nm.Redfield(max_steps=300, solver=diffrax.Tsit5())],
    ids=["collocation", "diffrax"],
)
def test_hard_members_fail_alone_in_value_and_gradient(method):
    def total(gap, c):
        result = coherence(method, gap, c)
        return result.states[..., 0, 1].real.sum(), result

    rng = np.random.default_rng(0)
    with nm.failures_as_nan():
        both = jax.jit(jax.grad(total, (0, 1), has_aux=True))
        for _ in range(4):
            gap, c = rng.uniform(0.2, 2, 8), rng.uniform(0.01, 0.1, 8)
            *hard, strong, broken = rng.choice(8, 4, replace=False)
            gap[hard], gap[broken], c[strong] = 10 ** rng.uniform(4, 9, 2), np.inf, 1e7
            (by_gap, by_c), result = both(gap, c)
            expected = np.zeros(8)
            expected[[*hard, strong]], expected[broken] = (
                nm.Status.OUT_OF_STEPS,
                nm.Status.BAD_INPUT,
            )
            ok = expected == nm.Status.OK
            assert result.status.tolist() == expected.tolist()
            assert np.isnan(result.states[~ok]).all() and np.isnan(by_gap[~ok]).all()
            values = exact(gap[ok], c[ok])
            assert distance(result.states[ok][..., 0, 1], values) < 1e-6
            assert distance(by_gap[ok], (-1j * TS * values).real.sum(axis=1)) < 1e-5
            assert distance(by_c[ok], (-DECAY * values).real.sum(axis=1)) < 1e-4


def test_a_plain_call_names_the_hard_member():
    H, method = np.array([1, 1e6, 2])[:, None, None] * SX, nm.Redfield(max_steps=50)
    with pytest.raises(nm.SolverError, match=r"ran out of steps.*member \(1,\).*one of 1 that"):
        nm.solve(H, [nm.Coupling(SZ, nm.ExponentSum([0.1], [1.0]))], UP, TS, method)


def test_a_chunk_of_a_sweep_does_not_wait_for_its_hard_members(monkeypatch):
    # A chunk this small would wait for thousands of steps before it compiled a second program.
    monkeypatch.setattr("nmjax.sweeps.failures._WASTED_WORK", 0)

    def rabi(rate):
        H = [0 * SZ, [SX, lambda t: rate * jax.numpy.cos(rate * t)]]
        result = nm.solve(H, [], UP, TS, nm.Redfield(max_steps=3000))
        return result.expect(SZ), result.steps

    rates = np.linspace(1, 2, 16)
    hard, hopeless = [3, 9], 12
    rates[hard], rates[hopeless] = [400, 500], 1e8
    with pytest.warns(RuntimeWarning, match="1 of 16 members failed.*ran out of steps"):
        scan = nm.sweep(rabi, {"rate": rates}, chunk_size=16, progress=False)
    values, steps = scan.values
    assert list(scan.failures) == [(hopeless,)]
    exact = np.cos(2 * np.sin(rates[:, None] * TS))
    assert distance(values[~scan.failed], exact[~scan.failed]) < 1e-5
    assert steps[rates <= 2].max() < 250 < steps[hard].min()
