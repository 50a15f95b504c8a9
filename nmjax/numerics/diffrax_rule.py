"""The one call into diffrax, which integrates a cascade of tiers with any of its solvers."""

from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from nmjax.numerics.derivatives import Rule, pull_through
from nmjax.numerics.ode import Solution, Tier, Values
from nmjax.numerics.replay import Args


class Diffrax(Rule):
    """The integration of (ode, ts, control) by `control.solver`."""

    def value(self, args: Args) -> Solution:
        return _integrate(args, diffrax.ForwardMode())

    def pull(self, args: Args, moving: PyTree[bool], memo: None, cotangent: Solution) -> PyTree:
        reversible = partial(_integrate, adjoint=diffrax.RecursiveCheckpointAdjoint(64))
        return pull_through(reversible, args, moving, cotangent)


def _integrate(args: Args, adjoint: Any) -> Solution:
    """Integrates in s, which runs from k to k + 1 over segment k, so that edges can move."""
    ode, ts, control = args
    edges, lengths, like = ode.edges, jnp.diff(ode.edges), ode.initial()
    last = jnp.searchsorted(edges, edges[-1]) - 1
    segments = jnp.minimum(jnp.searchsorted(edges, ts, side="right") - 1, last)
    save_at = segments + (ts - edges[segments]) / lengths[segments]

    # This closes over the equation, since diffrax warns of complex values in `args`.
    def evaluate(s: Any, y: list[Array]) -> tuple[list[Array], PyTree]:
        segment = jnp.minimum(jnp.floor(s).astype(jnp.int32), last)
        length = lengths[segment]
        t = (edges[segment] + (s - segment) * length)[None]
        slopes = []

        def track(tier: Tier) -> Values:
            index = len(slopes)
            value = _from_real(y[index], like[index])[..., None]
            slope = tier.linear_part(value) + (0 if tier.source is None else tier.source)
            slopes.append(_to_real(length * slope[..., 0]))
            return value

        values = ode.flow(t, segment, track)
        return slopes, jax.tree.map(lambda x: x[..., 0], ode.observe(t, values))

    controller = diffrax.PIDController(
        rtol=control.rtol,
        atol=control.atol,
        dtmax=jax.lax.stop_gradient(jnp.minimum(control.max_step / lengths.max(), 1)),
        norm=lambda y: jnp.stack([abs(x).max(initial=0) for x in jax.tree.leaves(y)]).max(),
    )
    if len(lengths) > 1:
        controller = diffrax.ClipStepSizeController(
            controller, jump_ts=jnp.arange(1.0, len(lengths))
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: evaluate(s, y)[0]),
        control.solver,
        t0=0.0,
        t1=last + 1.0,
        dt0=jax.lax.stop_gradient(jnp.minimum(0.01 * ode.first_step / edges[-1], 1)),
        y0=[_to_real(y) for y in like],
        saveat=diffrax.SaveAt(ts=save_at, fn=lambda s, y, _: evaluate(s, y)[1]),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=control.max_steps,
        throw=False,
    )
    outputs = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), solution.ys)
    has_failed = jnp.asarray(solution.result != diffrax.RESULTS.successful)
    steps = jnp.asarray(solution.stats["num_accepted_steps"])
    return Solution(outputs, steps.astype(float), has_failed.astype(float))


def _to_real(y: Array) -> Float[Array, "parts ..."]:
    return jnp.stack([y.real, y.imag]) if jnp.iscomplexobj(y) else y


def _from_real(y: Float[Array, "parts ..."], like: Array) -> Array:
    return jax.lax.complex(y[0], y[1]) if jnp.iscomplexobj(like) else y
