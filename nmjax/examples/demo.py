"""`nmjax demo`: heat transport through two qubits, from spectral densities to a gradient."""

from pathlib import Path

import jax
import numpy as np

import nmjax as nm
from nmjax._util.errors import import_extra
from nmjax.examples.models import heat_transport

_BATHS = ("cold", "hot")
_T_COLD = 0.01
_T_HOT = 2.0
_TOL = 1e-6
_PRINTED_TIMES = (1, 5, 100, 200)


def _print_currents(shifted: nm.Result, unshifted: nm.Result) -> None:
    print("\nHeat currents into the system")
    print(f"{'':6}{'with the Lamb shift':>28}{'without':>28}")
    print(f"{'t':>6}" + "".join(f"{name:>14}" for name in _BATHS * 2))
    currents = np.hstack([np.asarray(result.heat_currents) for result in (shifted, unshifted)])
    for t in _PRINTED_TIMES:
        row = currents[abs(np.asarray(shifted.times) - t).argmin()]
        print(f"{t:6}" + "".join(f"{current:14.4e}" for current in row))


def draw(shifted: nm.Result, unshifted: nm.Result, path: Path) -> None:
    """Save the currents side by side, or say which extra that needs."""
    try:
        # A bare Figure needs no display, and leaves pyplot's state alone.
        figure = import_extra("matplotlib.figure", "plot").Figure((10, 3.8), layout="constrained")
    except ImportError as error:
        print(f"No figure was drawn. {error}")
        return
    left, right = figure.subplots(1, 2, sharey=True)
    labels = [f"{name} bath" for name in _BATHS]
    nm.plot.heat_currents(shifted, labels, ax=left).set(title="Redfield with the Lamb shift")
    nm.plot.heat_currents(unshifted, labels, ax=right).set(title="Without it", ylabel="")
    figure.savefig(path, dpi=150)
    print(f"Drew the currents in {path}")


def run(figure: Path) -> None:
    """Print the currents and one derivative, and draw `figure` if matplotlib is installed."""
    model = heat_transport(T_cold=_T_COLD, T_hot=_T_HOT)
    ts = np.linspace(0, model.t_max, 1001)
    print(f"Two qubits between a cold bath (T = {_T_COLD:g}) and a hot one (T = {_T_HOT:g}).")
    baths = [nm.fit(env, t_max=model.t_max, tol=_TOL) for env in model.envs]
    for name, bath in zip(_BATHS, baths, strict=True):
        print(f"The {name} bath takes {bath.terms} exponentials to fit C(t) within {_TOL:g}.")

    cold_bath, hot_bath = baths
    cold_Q, hot_Q = model.Qs

    def evolve(hot: nm.ExponentSum | nm.Environment, lamb_shift: bool) -> nm.Result:
        couplings = [nm.Coupling(cold_Q, cold_bath), nm.Coupling(hot_Q, hot)]
        method = nm.Redfield(lamb_shift=lamb_shift)
        return nm.solve(model.H, couplings, model.rho0, ts, method, currents=True)

    def last_hot_current(T: jax.Array) -> tuple[jax.Array, nm.Result]:
        _, hot_env = heat_transport(T_hot=T).envs
        result = evolve(hot_env, lamb_shift=True)
        assert result.heat_currents is not None
        return result.heat_currents[-1, _BATHS.index("hot")], result

    print("Compiling the Redfield equation and its derivative...", flush=True)
    with_slope = jax.jit(lambda T: jax.jvp(last_hot_current, (T,), (1.0,), has_aux=True))
    _, slope, shifted = with_slope(_T_HOT)
    unshifted = evolve(hot_bath, lamb_shift=False)
    _print_currents(shifted, unshifted)
    print(f"\nd(hot current at t = {model.t_max:g}) / dT_hot = {slope:.4e}, through the fit.")
    draw(shifted, unshifted, figure)
