"""How much a run amplifies the errors of its own steps.

An equation with memory can have negative rates. In an echo they revive a coherence that had decayed
by exp(−R), and so multiply by exp(R) whatever error was made while it was small. With I(t) the
integral of the rate of growth, an error from the time s grows by exp(I(t) − I(s)). The
amplification is the mean of that over s, and is at most one while all rates are positive.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._util.precision import is_double
from nmjax.integrate.ode import BlockSolver, LinearODE

_GROWTH = "growth"
_SHRINKAGE = "mean shrinkage"


def amplification(
    rate: Float[Array, " times"], duration: Float[Array, ""], solve_block: BlockSolver
) -> Float[Array, " times"]:
    """The amplification at the times of `rate`, by two integrals that do not steer the steps."""

    def integral(name: str, source: Array) -> Array:
        block = LinearODE(jnp.zeros(1), source=jax.lax.stop_gradient(source)[None], unit=None)
        return jax.lax.stop_gradient(solve_block(name, block)[0])

    # A run that has relaxed for longer than this is no longer watched, lest the numbers overflow.
    largest = 300 if is_double() else 30
    growth = jnp.clip(integral(_GROWTH, rate), -largest, largest)
    return jnp.exp(growth) * integral(_SHRINKAGE, jnp.exp(-growth) / duration)
