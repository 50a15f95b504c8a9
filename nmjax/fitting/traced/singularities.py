"""What is known in advance of where an environment's G is not smooth."""

from typing import NamedTuple

import jax.numpy as jnp

from nmjax.baths.backend import Values
from nmjax.baths.environment import Environment, EnvironmentSum
from nmjax.baths.leads import LeadPart, LorentzianLead
from nmjax.baths.models import DrudeLorentz, Ohmic, Underdamped
from nmjax.baths.shifted import Shifted
from nmjax.baths.thermal import OneSided


class Singularities(NamedTuple):
    """Where the exponents of an environment belong.

    Attributes:
        centre: The frequency at which S has its thermal step or its kink. Exponents of every
            decay rate fan out from it.
        poles: Exponents that C(t) is known to have, and that may lie outside that fan.
        is_complete: Whether S is smooth everywhere else.
    """

    centre: Values = 0.0
    poles: tuple[Values, ...] = ()
    is_complete: bool = True


def singularities_of(env: Environment) -> Singularities:
    if isinstance(env, Ohmic | DrudeLorentz):
        return Singularities()
    if isinstance(env, Underdamped):
        # The poles of a broad mode lie in the fan, and have no derivative at critical damping.
        decay = jnp.minimum(env.gamma, env.w0) / 2
        frequency = env.w0 * jnp.sqrt(1 - (decay / env.w0) ** 2)
        return Singularities(poles=(decay + 1j * frequency, decay - 1j * frequency))
    if isinstance(env, OneSided):
        return singularities_of(env.source)
    if isinstance(env, LeadPart):
        lead = env.lead
        if isinstance(lead, LorentzianLead):
            return Singularities(env.sign * lead.mu, (lead.W + 1j * env.sign * lead.w0,))
        return Singularities(env.sign * lead.mu, is_complete=False)
    if isinstance(env, Shifted):
        centre, poles, is_complete = singularities_of(env.source)
        moved = tuple(pole - 1j * env.shift for pole in poles)
        return Singularities(centre - env.shift, moved, is_complete)
    if isinstance(env, EnvironmentSum):
        parts = [singularities_of(part) for part in env.parts]
        poles = tuple(pole for part in parts for pole in part.poles)
        # Only a rotating frame moves the centre of a part, and it moves them all alike.
        return Singularities(parts[0].centre, poles, all(part.is_complete for part in parts))
    return Singularities(is_complete=False)
