"""The doubt about an echo that revives a coherence from below the tolerance of the steps."""

from nmjax._util.precision import epsilon
from nmjax.accuracy.doubts import Doubt
from nmjax.accuracy.screen.verdict import LIMIT
from nmjax.baths.backend import Values, namespace
from nmjax.integrate.ode import default_tolerance
from nmjax.methods.method import Method
from nmjax.problem.job import frozen
from nmjax.runtime.status import Status

# A revival is doubted once it may have raised the error to this many times the tolerance.
_AMPLIFIED = 2000

_REVIVED = (
    "The steps of {name} could be off here by {{size}}: an echo revives a coherence that had "
    "decayed to near `atol`. Use nm.Cumulant(), which does not need that coherence, or lower "
    "`rtol` and `atol`."
)


def revival_doubt(method: Method, amplification: Values) -> Doubt:
    """For a result whose error is about `amplification` times the tolerance."""
    default = default_tolerance()
    given = [frozen(default if x is None else x) for x in (method.rtol, method.atol)]
    amplification = frozen(amplification)
    xp = namespace(given, amplification)
    tolerance = xp.maximum(xp.maximum(*given), 16 * epsilon())
    error = xp.minimum(tolerance * amplification, 1)
    limit = xp.minimum(_AMPLIFIED * xp.maximum(tolerance, default), LIMIT)
    return Doubt(error, limit, Status.NOT_CONVERGED, _REVIVED.format(name=type(method).__name__))
