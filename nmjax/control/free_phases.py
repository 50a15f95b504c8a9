"""The largest overlap of a map with a gate whose entries may take some free phases.

With v = exp(i Σ_k θ_k z_k), where each z_k holds zeros and ones, the overlap is f = v† T v. In one
angle that is A + 2 Re(B exp(iθ)), whose maximum is known. So the angles are raised in turn, from
several starts, and Newton's method ends the ascent.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from nmjax._jax.factorisations import frozen_eigh
from nmjax._util.precision import epsilon

Form = Complex[Array, "entries entries"]
Angles = Float[Array, " angles"]

_STARTS = 16
_SWEEPS = 12
_NEWTON_STEPS = 4


def best_overlap(terms: Complex[Array, "*batch n n n n"], turned: np.ndarray) -> Array:
    """The maximum of f, with its derivatives. `turned` holds the z_k, `(angles, n, n)`."""
    entries = terms.shape[-1] ** 2
    forms = terms.reshape(-1, entries, entries)
    z = jnp.asarray(turned.reshape(-1, entries), float)
    return _best_overlaps(forms, z).reshape(terms.shape[:-4])


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def _best_overlaps(form: Form, z: Array) -> Float[Array, ""]:
    form = (form + form.conj().T) / 2
    frozen = stop_gradient(form)
    # Multiples of unrelated irrational numbers spread evenly over the torus.
    starts = 2 * np.pi * (np.arange(_STARTS)[:, None] * 2 ** (1 / np.arange(2, len(z) + 2)) % 1)
    found = jax.vmap(partial(_ascended, frozen, z))(jnp.asarray(starts))
    angles = found[jnp.argmax(jax.vmap(partial(_overlap, frozen, z))(found))]
    angles = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: _polished(frozen, z, x), angles)
    # The first derivative needs no motion of the angles. The second gets it from one more step.
    return _overlap(form, z, _polished(form, z, angles))


def _overlap(form: Form, z: Array, angles: Angles) -> Float[Array, ""]:
    v = jnp.exp(1j * (angles @ z))
    return (v.conj() @ form @ v).real


def _ascended(form: Form, z: Array, angles: Angles) -> Angles:
    def raise_one(turn: Array, angles: Angles) -> Angles:
        k = turn % len(z)
        v = jnp.exp(1j * (angles @ z))
        return angles.at[k].add(-jnp.angle(((1 - z[k]) * v.conj()) @ form @ (z[k] * v)))

    return jax.lax.fori_loop(0, _SWEEPS * len(z), raise_one, angles)


def _polished(form: Form, z: Array, angles: Angles) -> Angles:
    """One step of Newton's method, in those directions in which the overlap has a maximum."""
    overlap = partial(_overlap, stop_gradient(form), z)
    curvatures, directions = frozen_eigh(-jax.hessian(overlap)(angles))
    # Angles before and after a gate can cancel, and then nothing changes along them.
    is_curved = curvatures > epsilon() ** 0.5 * abs(curvatures).max()
    slopes = jax.grad(partial(_overlap, form, z))(angles) @ directions
    step = directions @ jnp.where(is_curved, slopes / jnp.where(is_curved, curvatures, 1), 0)
    is_no_worse = overlap(angles + step) >= overlap(angles) * (1 - 64 * epsilon())
    return angles + jnp.where(is_no_worse, step, 0)
