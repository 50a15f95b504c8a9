"""The programs that `make gpu-compile` compiles, and that the tests lower for CUDA and shard.

A program is a function of one number, or of a batch of them. A new method needs one more line in
`METHODS`, and a new solver or engine one more in `VALUES` or `GRADIENTS`.
"""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm

SX = np.array([[0.0, 1], [1, 0]])
SZ = np.diag([1.0, -1])
UP = np.diag([1.0, 0])
LOWER = np.array([[0.0, 0], [1, 0]])
TS = np.linspace(0, 10, 100)
WS = np.linspace(-3, 3, 200)
BATH = nm.ExponentSum([0.1, 0.1], [1.0, 2 + 1j])
COUPLINGS = [nm.Coupling(SZ, BATH)]
DECAY = [nm.Lindblad(LOWER)]
PULSE = nm.Gaussian(0.5, 5.0, 2.0)
STEPS = nm.PiecewiseConstant(np.linspace(0.5, 1, 10), 10.0)

METHODS = {
    "Redfield": nm.Redfield(),
    "Cumulant": nm.Cumulant(),
    "BlochRedfield": nm.BlochRedfield(),
    "GlobalGKLS": nm.GlobalGKLS(),
    "LocalGKLS": nm.LocalGKLS(SZ),
    "TCL(4)": nm.TCL(order=4),
    "HEOM(2)": nm.HEOM(2),
    "ProcessTensor(20)": nm.ProcessTensor(20),
}


def times(x, matrix):
    return x[..., None, None] * matrix


def constant(x):
    return times(x, SZ) + SX


def driven(x):
    return [times(x, SZ), [SX, PULSE]]


def stepped(x):
    return [times(x, SZ), [SX, STEPS]]


def by_vmap(function):
    """For a function that takes one number."""
    return lambda x: jax.vmap(function)(x) if jnp.ndim(x) else function(x)


def solved(method, H, x):
    return nm.solve(H(x), COUPLINGS, UP, TS, method).states


def steady(method, x):
    return nm.steady_state(constant(x), COUPLINGS, method).state


def with_currents(method, x):
    return nm.solve(driven(x), COUPLINGS, UP, TS, method, currents=True).heat


def oscillator(levels, x, has_bath=False):
    """H, the couplings and the lowering operator of a driven and damped oscillator."""
    a = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    coupling = nm.Coupling(a + a.T, BATH) if has_bath else nm.Lindblad(0.3 * a)
    return times(x, a.T @ a) + 0.1 * (a + a.T), [coupling], a


def oscillator_states(levels, method, x):
    H, couplings, a = oscillator(levels, x, has_bath=method is not None)
    return nm.solve(H, couplings, np.eye(levels)[1], TS, method, e_ops=[a.T @ a]).expect(a.T @ a)


def driven_ket(x):
    H, _, a = oscillator(20, x)
    return nm.solve([H, [a + a.T, PULSE]], [], np.eye(20)[0], TS, e_ops=[a.T @ a]).expect(a.T @ a)


def oscillator_at_rest(levels, has_bath, x):
    return nm.steady_state(*oscillator(levels, x, has_bath)[:2]).state


def oscillator_spectrum(x):
    H, couplings, a = oscillator(8, x)
    return nm.spectrum(H, couplings, WS, a.T, a)


def between_leads(T):
    lead = nm.LeadCoupling(LOWER, nm.LorentzianLead(T=T, mu=0.0, gamma=0.02, W=10.0))
    bath = nm.project(nm.Ohmic(T=T, alpha=0.05, wc=1.0, s=1.0), BATH.nu, t_max=3, tol=1)
    return nm.steady_state(UP, [lead, nm.Coupling(SZ, bath)], nm.GlobalGKLS()).state


def at_temperature(T):
    bath = nm.Ohmic(T=T, alpha=0.05, wc=1.0, s=1.0)
    return nm.solve(SZ + SX, [nm.Coupling(SZ, bath)], UP, TS).states


def function_of_time(x):
    return solved(nm.Redfield(), lambda x: lambda t: x * SZ + jnp.cos(x * t) * SX, x)


def echoed(x):
    lengths = np.array([5.0, 10.0])
    H = [constant(x), [SX / 2, nm.Kicks.cpmg(1, lengths)]]
    return nm.echo(H, COUPLINGS, UP, lengths).states


def gate_error(x):
    return nm.losses.gate_infidelity(nm.dynamical_map(stepped(x), COUPLINGS, [10.0])[-1], SX)


def in_rotating_frame(x):
    H = [100 * UP, [SX, nm.Carrier(x, frequency=100.0)]]
    frame = nm.rotating_frame(H, DECAY, UP, 100.0, rwa=True)
    return nm.solve(frame.H, frame.couplings, UP, TS).states


def measured(x):
    rho = np.eye(2) / 2 + times(x / 4, SX)
    distances = nm.fidelity(rho, UP) + nm.trace_distance(rho, UP)
    return distances + nm.entropy(rho) + nm.quantum_fisher_information(rho, SZ)


def optical(function, *axes):
    return lambda x: function(times(x, UP), [nm.Coupling(UP, BATH)], *axes, LOWER)


def dichroism(x):
    twisted = {"dipoles": [[1, 0, 0], [0, 1, 0]], "positions": [[0, 0, 0], [0, 0, 3]]}
    dimer = nm.aggregate(SX, **twisted)
    decays = [nm.Lindblad(a) for a in dimer.lowering]
    return nm.circular_dichroism(times(x, dimer.H), decays, WS, dimer.dipole)


VALUES = {
    **{name: partial(solved, method, constant) for name, method in METHODS.items()},
    "Redfield, driven, with the heat": partial(with_currents, nm.Redfield()),
    "Redfield, a function of time": by_vmap(function_of_time),
    "Redfield, a traced temperature": by_vmap(at_temperature),
    "Redfield, by diffrax": partial(solved, nm.Redfield(solver=diffrax.Tsit5()), constant),
    "Cumulant, in steps": partial(solved, nm.Cumulant(), stepped),
    "Cumulant, 17 levels": partial(oscillator_states, 17, nm.Cumulant()),
    "HEOM(4), in steps": partial(solved, nm.HEOM(4), stepped),
    "HEOM(8), driven": partial(solved, nm.HEOM(8), driven),
    "Lindblad, 40 levels": partial(oscillator_states, 40, None),
    "ket, 20 levels, driven": driven_ket,
    "rotating_frame": by_vmap(in_rotating_frame),
    "steady_state, traced environments": by_vmap(between_leads),
    "steady_state, Lindblad, 40 levels": partial(oscillator_at_rest, 40, False),
    "steady_state, Redfield, 40 levels": partial(oscillator_at_rest, 40, True),
    "circular_dichroism": dichroism,
    "spectrum, HEOM(12)": lambda x: nm.spectrum(constant(x), COUPLINGS, WS, SX, SZ, nm.HEOM(12)),
}
# Each of these is compiled as its value and its gradient together.
GRADIENTS = {
    **{f"{name}, driven": partial(solved, method, driven) for name, method in METHODS.items()},
    "Cumulant": partial(solved, nm.Cumulant(), constant),
    "GlobalGKLS": partial(solved, nm.GlobalGKLS(), constant),
    "HEOM(8)": partial(solved, nm.HEOM(8), constant),
    "propagator": lambda x: nm.propagator(stepped(x), TS),
    "dynamical_map": by_vmap(gate_error),
    "echo": by_vmap(echoed),
    "steady_state": partial(steady, nm.Redfield()),
    "steady_state, HEOM(6)": partial(steady, nm.HEOM(6)),
    "periodic_state": lambda x: nm.periodic_state(stepped(x), DECAY, 10.0, TS).states,
    "correlation": lambda x: nm.correlation(constant(x), COUPLINGS, UP, TS, SX, SX, t=1.0),
    "g2": lambda x: nm.g2(constant(x), DECAY, None, TS, LOWER),
    "multitime_correlation": lambda x: nm.multitime_correlation(
        constant(x), DECAY, UP, [(SX, None, TS[:8]), (None, SX, TS[:8])], SZ
    ),
    "spectrum, 8 levels": oscillator_spectrum,
    "absorption_spectrum": optical(nm.absorption_spectrum, WS),
    "emission_spectrum": optical(nm.emission_spectrum, WS),
    "third_order_response": lambda x: (
        optical(nm.third_order_response, TS[:8], 1.0, TS[:8])(x).rephasing
    ),
    "counting_statistics": lambda x: nm.counting_statistics(constant(x), COUPLINGS),
    "volterra": by_vmap(lambda x: nm.volterra(BATH, 1.0, TS, A=-x)),
    "jaynes_cummings": by_vmap(lambda x: nm.jaynes_cummings.population(BATH, x, TS)),
    "measures": measured,
}


def differentiated(program):
    """Its sum over the batch and the outputs, with the gradient."""
    return jax.value_and_grad(lambda x: program(x).real.sum())


PROGRAMS = VALUES | {f"{name}, gradient": differentiated(x) for name, x in GRADIENTS.items()}
