"""Stand-ins for a solve whose batch shares its steps, so that one hard member fails them all."""

import jax


@jax.custom_batching.custom_vmap
def contagious(x):
    """The identity, but one NaN spoils its whole batch."""
    return x


contagious.def_vmap(lambda size, batched, x: (x + 0 * x.sum(), True))
contagious_smooth = jax.custom_jvp(contagious)
contagious_smooth.defjvp(lambda x, dx: (contagious(*x), dx[0]))
