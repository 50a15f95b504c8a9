"""A dot and a double dot with spin between two leads, for the tests and the benchmark."""

import numpy as np
from scipy.special import expit

import nmjax as nm

U, BETWEEN, HOPPING, T, GAMMA = 20.0, 10.0, 2.0, 1.0, 0.5
GATES, BIASES = np.linspace(-50, 30, 101), np.linspace(-60, 60, 101)


def leads(bias):
    return [nm.WideBandLead(T, mu, GAMMA) for mu in (bias / 2, -bias / 2)]


def dot(gate, bias):
    """H and the couplings. The first two are the left lead's."""
    c = nm.fermions(2)
    n = c.mT @ c
    couplings = [nm.LeadCoupling(x, lead, n.sum(axis=0)) for lead in leads(bias) for x in c]
    return gate * n.sum(axis=0) + U * n[0] @ n[1], couplings


def double_dot(gate, bias):
    """The same for two dots in series, whose levels are left ↑, left ↓, right ↑ and right ↓."""
    c = nm.fermions(4)
    n = c.mT @ c
    left, right = n[0] + n[1], n[2] + n[3]
    hop = c[0].T @ c[2] + c[1].T @ c[3]
    rest = U * (n[0] @ n[1] + n[2] @ n[3]) + BETWEEN * left @ right + HOPPING * (hop + hop.T)
    sides = leads(bias)
    couplings = [nm.LeadCoupling(x, sides[k // 2], left + right) for k, x in enumerate(c)]
    return gate * (left + right) + rest, couplings


def current(model, gate, bias):
    return nm.steady_state(*model(gate, bias)).particle_currents[:2].sum()


def pauli_current(gate, mus, Ts=(T, T), gammas=(GAMMA, GAMMA)):
    """The dot's current by hand. Its charge is a chain of births and deaths."""
    filling, emptying = (
        np.array(
            [
                [
                    gamma * expit(sign * (mu - gate - extra) / own_T)
                    for mu, own_T, gamma in zip(mus, Ts, gammas, strict=True)
                ]
                for extra in (0, U)
            ]
        )
        for sign in (1, -1)
    )
    into, out_of = filling.sum(axis=1), emptying.sum(axis=1)
    single = 1 / (out_of[0] / into[0] + 2 + into[1] / out_of[1])
    net = filling[:, 0] * emptying[:, 1] - filling[:, 1] * emptying[:, 0]
    return 2 * single * (net[0] / into[0] + net[1] / out_of[1])


def pauli_map(gates, biases, step=1e-4):
    """The current and dI/dV on a grid."""
    below, centre, above = (
        pauli_current(gates[:, None], (x / 2, -x / 2))
        for x in (biases - step, biases, biases + step)
    )
    return centre, (above - below) / (2 * step)
