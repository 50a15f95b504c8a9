"""Exponents that also serve a slightly warmer and a slightly colder bath.

The fewest exponents that fit C to `tol` span ∂C/∂T only to about √tol, and that is then the error
of a derivative through `project`. Nearly as few span it far better, if the fit is told to.
"""

from nmjax._util.fields import with_fields
from nmjax.baths.models import DrudeLorentz, Ohmic, Underdamped
from nmjax.fitting.algorithms import auto
from nmjax.fitting.algorithms.target import Candidate, Target, build_target

# A fit that holds over this share of T has T ∂C/∂T to `tol` over that share.
_SPREAD = 1e-3
# From this tolerance on, that is hardly better than the √tol which any fit has.
_LOOSE = 5e-8
_SPARE_TERMS = 1


def serving_nearby_temperatures(
    target: Target, best: Candidate, tol: float, most: int
) -> Candidate:
    """A fit that also holds at nearby temperatures, if that costs little, or else `best`."""
    env, *others = target.sources
    # Any other class may have tables that were made for its temperature.
    is_formula = isinstance(env, Ohmic | DrudeLorentz | Underdamped)
    if others or not is_formula or env.T == 0 or not best.error <= tol < _LOOSE:
        return best
    envs = [with_fields(env, T=env.T * (1 + shift)) for shift in (0, -_SPREAD, _SPREAD)]
    together = build_target(envs, target.t_max, target.t_min * target.t_max, tol)
    joint = auto.to_tolerance(together, tol, min(most, best.nu.size + _SPARE_TERMS))
    own = target.judge(joint.c[:, :1], joint.nu)
    return own if max(joint.error, own.error) <= tol else best
