"""Warm times through the public interface, as ratios to a peer in the same run, and cold times."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks import peers
from benchmarks.common import (
    STANDARD,
    Row,
    Timed,
    duration,
    markdown,
    race,
    standard_model,
    time_once,
)
from tests.models import distance, reference

TIGHT = {"rtol": 1e-12, "atol": 1e-12}


def _race(ours: Iterable[Callable], *theirs: Callable, seconds: float = 2.0) -> list[Timed]:
    """`race`, with each of our first calls timed when JAX has nothing traced or compiled."""
    ours, colds = list(ours), []
    for function in ours:
        jax.clear_caches()
        colds.append(time_once(function)[0])
    timed = race(*ours, *theirs, seconds=seconds)
    pairs = zip(timed, colds, strict=False)
    return [x._replace(compile_seconds=cold - x.seconds) for x, cold in pairs] + timed[len(ours) :]


def _row(work: str, peer: str, ours: Timed, theirs: Timed, *errors: float) -> Row:
    return {
        "work": work,
        "peer": peer,
        "seconds": ours.seconds,
        "cold_seconds": ours.seconds + ours.compile_seconds,
        "peer_seconds": theirs.seconds,
        "errors": errors,
    }


def _error(name: str, key: str, method: nm.Method) -> float:
    """The distance from the reference values, which are at times of their own."""
    model = reference(name)
    states = nm.solve(model.H, model.couplings, model.rho0, model.ts, method).states
    return distance(states, model.expected[key]["states"])


def second_order() -> Iterator[Row]:
    for name, label in STANDARD.items():
        model = standard_model(name)
        runs = (partial(nm.solve, *model, method) for method in (nm.Redfield(), nm.Cumulant()))
        redfield, cumulant, theirs = _race(runs, peers.brmesolve(*model))
        markov = nm.solve(*model, nm.BlochRedfield(principal_part=False)).states
        their_error = distance(peers.states_of(theirs.value), markov)
        error = distance(redfield.value.states, nm.solve(*model, nm.Redfield(**TIGHT)).states)
        yield _row(f"Redfield, {label}", "brmesolve", redfield, theirs, error, their_error)
        error = _error(name, "cumulant", nm.Cumulant())
        yield _row(f"Cumulant, {label}", "brmesolve", cumulant, theirs, error, their_error)


def new_values() -> Iterator[Row]:
    """A repeated call reuses its screen of the equation, which a loop over parameters cannot."""
    H, *rest = standard_model("spin_boson")
    calls = count()

    def run(H: np.ndarray, rest: list) -> nm.Result:
        return nm.solve((1 + 1e-12 * next(calls)) * H, *rest)

    ours, theirs = _race([partial(run, H, rest)], peers.brmesolve(H, *rest))
    yield _row("Redfield, spin-boson, a new `H` in each call", "brmesolve", ours, theirs)
    _, *rest = standard_model("spin_boson", times=100)
    Hs = np.linspace(0.5, 1.5, 1024)[:, None, None] * H
    loop = [peers.brmesolve(one, *rest) for one in Hs]
    ours, theirs = _race([partial(run, Hs, rest)], lambda: [each() for each in loop][-1])
    yield _row("1,024 Redfield models, new in each call", "a brmesolve loop", ours, theirs)


def gkls() -> Iterator[Row]:
    for name, label in STANDARD.items():
        model = standard_model(name)
        run = partial(nm.solve, *model, nm.GlobalGKLS())
        ours, *others = _race([run], peers.mesolve(*model), peers.dynamiqs_mesolve(*model))
        named = zip(("mesolve", "dynamiqs"), others, strict=True)
        peer, theirs = min(named, key=lambda pair: pair[1].seconds)
        error = _error(name, "global_gkls", nm.GlobalGKLS())
        their_error = distance(peers.states_of(theirs.value), ours.value.states)
        yield _row(f"Global GKLS, {label}", peer, ours, theirs, error, their_error)


def higher_orders() -> Iterator[Row]:
    model = standard_model("spin_boson")
    runs = (partial(nm.solve, *model, method) for method in (nm.TCL(4), nm.HEOM(3)))
    tcl, heom, theirs = _race(runs, peers.hierarchy(*model, depth=3), seconds=8)
    exact, peer = nm.solve(*model, nm.HEOM(3, **TIGHT)).states, "QuTiP HEOM, depth 3"
    their_error = distance(peers.states_of(theirs.value), exact)
    error = distance(tcl.value.states, nm.solve(*model, nm.TCL(4, **TIGHT)).states)
    yield _row("TCL4, spin-boson", peer, tcl, theirs, error, their_error)
    error = distance(heom.value.states, exact)
    yield _row("HEOM, depth 3, spin-boson", peer, heom, theirs, error, their_error)


def batches() -> Iterator[Row]:
    H, *rest = standard_model("spin_boson", times=100)
    Hs = np.linspace(0.5, 1.5, 1024)[:, None, None] * H
    loop = [peers.brmesolve(one, *rest) for one in Hs]
    methods = nm.Redfield(), nm.Cumulant(), nm.GlobalGKLS()
    redfield, cumulant, secular, theirs, dynamiqs = _race(
        (partial(nm.solve, Hs, *rest, method) for method in methods),
        lambda: [run() for run in loop][-1],
        peers.dynamiqs_mesolve(Hs, *rest),
        seconds=12,
    )

    def error(timed: Timed, method: nm.Method) -> float:
        picks = (0, 511, 1023)
        alone = [nm.solve(Hs[k], *rest, method).states for k in picks]
        return distance(np.asarray(timed.value.states)[list(picks)], alone)

    markov = nm.solve(Hs[-1], *rest, nm.BlochRedfield(principal_part=False)).states
    peer, their_error = "a brmesolve loop", distance(peers.states_of(theirs.value), markov)
    errors = error(redfield, nm.Redfield(**TIGHT)), their_error
    yield _row("1,024 Redfield models", peer, redfield, theirs, *errors)
    errors = error(cumulant, nm.Cumulant()), their_error
    yield _row("1,024 cumulant models", peer, cumulant, theirs, *errors)
    their_error = distance(peers.states_of(dynamiqs.value), secular.value.states)
    errors = error(secular, nm.GlobalGKLS()), their_error
    yield _row("1,024 global GKLS models", "dynamiqs, batched", secular, dynamiqs, *errors)


def rates() -> Iterator[Row]:
    bath = nm.fit(nm.Ohmic(T=0.5, alpha=0.05 * np.pi, wc=1, s=1.5), t_max=200)
    w, ts = np.sqrt(2) * np.array([-1, 0, 1]), np.linspace(0, 200, 100)
    both = partial(nm.rates.cumulant_rate_and_shift, bath, w[:, None, None], w[:, None], ts)
    ours, theirs = _race([both], peers.cumulant_rates(w, ts), seconds=6)
    error = distance(ours.value[0], theirs.value) / abs(theirs.value).max()
    yield _row("Cumulant rates and shifts", "quad_vec, rates alone", ours, theirs, error)


def gradients() -> Iterator[Row]:
    for method in (nm.Redfield(), nm.Cumulant()):
        for name, label in STANDARD.items():
            H, couplings, rho0, ts = standard_model(name)

            def loss(x: tuple, rest: tuple = (rho0, ts, method), H: Any = H) -> jax.Array:
                return nm.solve(*x, *rest).expect(H).mean()

            gradient = partial(jax.jit(jax.value_and_grad(loss)), (H, couplings))
            ours, plain = _race(
                [gradient], partial(nm.solve, H, couplings, rho0, ts, method), seconds=8
            )
            yield _row(f"Value and gradient, {method.name}, {label}", "our solve", ours, plain)
    loss = jax.jit(pulse_loss)
    amplitudes = jnp.sin(jnp.arange(200.0))
    ours, plain = _race(
        [partial(jax.jit(jax.value_and_grad(loss)), amplitudes)], partial(loss, amplitudes)
    )
    yield _row("Value and gradient in 200 pulse amplitudes", "our solve", ours, plain)


def pulse_loss(amplitudes: jax.Array, duration: float = 20.0) -> jax.Array:
    """The final energy of the spin-boson model under a piecewise constant drive."""
    H, couplings, rho0, _ = standard_model("spin_boson")
    driven = [H, [np.array([[0, 1], [1, 0]]), nm.PiecewiseConstant(amplitudes, duration)]]
    return nm.solve(driven, couplings, rho0, jnp.array([duration])).expect(H)[0]


PARTS = second_order, new_values, gkls, higher_orders, batches, rates, gradients


def measure() -> list[Row]:
    return [row for part in PARTS for row in part()]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ratio = row["seconds"] / row["peer_seconds"]
        errors = [f"{error:.0e}" for error in row["errors"]] + [""] * (2 - len(row["errors"]))
        times = duration(row["seconds"]), duration(row["peer_seconds"])
        cold = f"{row['cold_seconds']:.1f} s"
        return [row["work"], row["peer"], *times, f"**{ratio:.2g}**", *errors, cold]

    header = ["Work", "Peer", "nmjax", "Peer's time", "Ratio", "Error", "Peer's error"]
    return markdown([*header, "First call"], map(cells, rows), text_columns=2)
