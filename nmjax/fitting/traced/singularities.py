"""What is known in advance of where an environment's G is not smooth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._util.fields import with_fields
from nmjax.baths.backend import Tree, Values
from nmjax.baths.environment import Environment, EnvironmentSum
from nmjax.baths.leads import LeadPart, LorentzianLead
from nmjax.baths.models import DrudeLorentz, Ohmic, Underdamped
from nmjax.baths.shifted import Shifted
from nmjax.baths.thermal import OneSided

# In a sum, a part that is switched on must not hide the others.
_WEAK = 1e-3


class Singularities(NamedTuple):
    """Where the exponents of an environment belong.

    Attributes:
        centre: The frequency at which S has its thermal step or its kink. Exponents of every
            decay rate fan out from it.
        poles: Exponents that C(t) is known to have, and that may lie outside that fan.
        is_complete: Whether S is smooth everywhere else.
    """

    centre: Values = 0.0
    poles: Values = np.zeros(0, complex)
    is_complete: bool = True


def singularities_of(env: Environment) -> Singularities:
    if isinstance(env, Ohmic | DrudeLorentz):
        return Singularities()
    if isinstance(env, Underdamped):
        # The poles of a broad mode lie in the fan, and have no derivative at critical damping.
        decay = jnp.minimum(env.gamma, env.w0) / 2
        frequency = env.w0 * jnp.sqrt(1 - (decay / env.w0) ** 2)
        return Singularities(poles=decay + 1j * frequency * np.array([1, -1]))
    if isinstance(env, OneSided):
        return singularities_of(env.source)
    if isinstance(env, LeadPart):
        lead = env.lead
        if isinstance(lead, LorentzianLead):
            return Singularities(env.sign * lead.mu, (lead.W + 1j * env.sign * lead.w0)[None])
        return Singularities(env.sign * lead.mu, is_complete=False)
    if isinstance(env, Shifted):
        centre, poles, is_complete = singularities_of(env.source)
        return Singularities(centre - env.shift, poles - 1j * env.shift, is_complete)
    if isinstance(env, EnvironmentSum):
        parts = [singularities_of(part) for part in env.parts]
        poles = jnp.concatenate([part.poles for part in parts])
        # Only a rotating frame moves the centre of a part, and it moves them all alike.
        return Singularities(parts[0].centre, poles, all(part.is_complete for part in parts))
    return Singularities(is_complete=False)


def switched_on(env: Environment) -> Environment:
    """`env` with a weak coupling in place of none, which shows the shape of its derivative."""

    def with_strength(part: Tree, name: str, scale: Values) -> Tree:
        strength = getattr(part, name)
        return with_fields(part, **{name: jnp.where(strength == 0, _WEAK * scale, strength)})

    def mended(part: Tree) -> Tree:
        if isinstance(part, Ohmic):
            return with_strength(part, "alpha", 1.0)
        if isinstance(part, DrudeLorentz):
            return with_strength(part, "lam", part.gamma)
        return with_strength(part, "gamma", part.W) if isinstance(part, LorentzianLead) else part

    kinds = Ohmic | DrudeLorentz | LorentzianLead
    return jax.tree.map(mended, env, is_leaf=lambda part: isinstance(part, kinds))
