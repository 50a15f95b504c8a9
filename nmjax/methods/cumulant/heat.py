"""The cumulant's currents, from the first moment of its map tilted by a counting field.

With K = Σ_b K_b and φ(K) = (exp K − 1)/K, bath b has given the system

    Q_b(t) = Tr[W_b φ(K) ρ(0)],    Tr[W_b ·] = ∫₀^t Tr[H(s) L_b(s) ·] ds,

in the interaction picture. For a constant H that is Tr[H K_b ·]. The current is dQ_b/dt, and the
number of particles takes the place of H for a lead's particle current.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax.linalg.action import apply_exponential
from nmjax.linalg.coordinates import to_coordinates
from nmjax.linalg.matrices import Stack

Weights = Float[Array, "kinds couplings n times"]
"""The real coordinates of each W_b, for energy and for particles."""


def weights_of(carried: Stack, generators: Float[Array, "couplings n n times"]) -> Weights:
    """The operators whose expectations are those of `carried` after each of the generators."""
    return jnp.sum(to_coordinates(carried)[..., None, :] * generators, axis=-3)


def mean_state(
    K: Float[Array, "n n times"], slope: Float[Array, "n n times"], x: Float[Array, " n"]
) -> tuple[Float[Array, "n times"], Float[Array, "n times"]]:
    """φ(K) x, the mean of exp(sK) x over s from 0 to 1, and its change along `slope`."""
    size = len(x)

    def last_column(K: Array) -> Array:
        # exp of K bordered by x has φ(K) x in its last column.
        border = jnp.broadcast_to(x[:, None, None], (size, 1, K.shape[-1]))
        bordered = jnp.pad(jnp.concatenate([K, border], axis=1), [(0, 1), (0, 0), (0, 0)])
        return apply_exponential(bordered, jnp.eye(size + 1)[-1])[0][:-1]

    return jax.jvp(last_column, (K,), (slope,))


def currents(
    weights: Weights, rates: Weights, mean: Array, change: Array
) -> Float[Array, "kinds couplings times"]:
    """dQ_b/dt, from W_b, dW_b/dt and the two results of `mean_state`."""
    return jnp.sum(rates * mean + weights * change, axis=-2)
