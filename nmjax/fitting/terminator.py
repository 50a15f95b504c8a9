"""White noise in place of the fast terms that a series leaves out.

Ishizaki and Tanimura, J. Phys. Soc. Jpn. 74, 3131 (2005).
"""

from dataclasses import replace

import numpy as np

from nmjax._util.tracing import require
from nmjax.baths.backend import constant, namespace, readable
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.origin import FitOrigin
from nmjax.baths.sources import Source

WHITE = 2.0**20
"""A terminator's ν over the fastest other one. Only methods other than HEOM see its value."""


def with_terminator(bath: ExponentSum, env: Source) -> ExponentSum:
    """`bath`, and a term of the depth cost zero that brings G(0, ∞) to that of `env`."""
    xp = namespace(bath, env)
    c = readable(bath.c)
    nu = readable(bath.nu)
    missing = readable(env.half_fourier(0.0)) - (c / nu).sum()
    message = "`terminator` needs a finite S(0), which a sub-Ohmic bath at T > 0 has not."
    missing = require(missing, abs(missing) < np.inf, message)
    fast = WHITE * constant(xp, abs(nu).max())
    c = xp.append(c, missing * fast)
    nu = xp.append(nu, fast)
    whole = ExponentSum(c, nu, depth_costs=[1] * bath.terms + [0])
    # The window of the fit says nothing of a term that makes up for all later times.
    origins = [replace(origin, c=c, nu=nu, t_max=0.0) for origin in bath.origins]
    return whole.with_origins(*origins if xp is np else [FitOrigin((env,), c, nu)])
