"""What an equation of second order leaves out.

It takes each rate at a sharp Bohr frequency. The true line is shifted and broadened by some complex
z, which changes G(ω) by about z G′(ω). That change is put into the secular equation, beside the
other terms of fourth order, which are known only by their sizes. The weights are rounded
from a fit to hierarchies, on other seeds of `tests/solvers/screen_study.py` than it reports.
"""

from typing import NamedTuple

import numpy as np

from nmjax._util.precision import tiny
from nmjax.accuracy.screen.motion import (
    Motion,
    distance,
    leaving,
    net_gain,
    of_all_terms,
    saturated,
)
from nmjax.accuracy.screen.response import Baths, Response
from nmjax.accuracy.screen.static_model import (
    StaticModel,
    dagger,
    diagonal,
    largest,
    traceless,
    unlike_weights,
)
from nmjax.baths.backend import Namespace, Values


class Expansion(NamedTuple):
    """At each time, `(..., times)`.

    Attributes:
        error: That of the state.
        of_rates: The relative error of the rates, weighted by how often each jump is made.
        parameter: By about what factor the error falls with each further order.
        tilt: How far the baths turn the levels into each other as their memory builds up.
    """

    error: Values
    of_rates: Values
    parameter: Values
    tilt: Values


def expansion_error(
    xp: Namespace, model: StaticModel, baths: Baths, answer: Response, run: Motion
) -> Expansion:
    G, slope, curvature = answer.moments
    memory = abs(curvature) / (abs(slope) + tiny())
    elements = model.kind(0).conj() * model.kind(1) * (1 - np.eye(model.w.shape[-1]))
    weights = elements * _noncommuting(xp, model, run, abs(elements * slope), memory, G)

    # Q² |G′| is the share of a quantum with which the baths dress a transition. The displacement
    # is the same for the diagonal of Q, and together they make up the Franck-Condon exponent.
    dressing = _both_ways(weights * slope)
    outer = diagonal(model.kind(0).conj())
    inner = diagonal(model.kind(1))
    contrast = (outer - outer.mT) * (inner - inner.mT)
    displacement = abs(of_all_terms(contrast * answer.on_levels))
    franck_condon = saturated(2 * _both_ways(elements * slope) + displacement)
    relative = saturated(dressing)

    losses = leaving(run.jumps)
    z = (losses - losses.mT + run.dephasing)[..., None, None, :, :]
    change = (-weights * slope * z / (1 + abs(z) * memory)).real
    # The Lorentzians of an environment tell only the relative change of a rate.
    own_share = xp.minimum(abs(answer.G.real) / (abs(G.real) + tiny()), 1)
    moved_rates = 2 * of_all_terms(own_share * change)
    rates = 2 * xp.maximum(run.jumps.real, 0)
    displaced_rates = 2 * xp.maximum(of_all_terms(weights * answer.G).real, 0)
    scaled_rates = 1.1 * rates * relative + 0.6 * displaced_rates * saturated(displacement)
    p = run.populations
    populations = 0.7 * abs(run.resolvent @ net_gain(moved_rates, p))
    populations = populations + abs(run.resolvent @ net_gain(scaled_rates, p))

    # The Lamb shift turns each coherence by an angle, of which the dressing changes a share.
    angle = abs((losses + dagger(losses)).imag) / run.eta
    dephasing = _two_quanta_dephasing(xp, model, baths, weights, run.eta) / run.eta
    drifted = run.coherences * xp.minimum(1.2 * angle * franck_condon + 0.3 * dephasing, 2)
    polarisation = abs(p - p.mT) + 2 * run.coherences
    dressed = polarisation * (0.13 * saturated(angle) * franck_condon + 0.3 * relative**2)
    error = distance(populations, 0 * rates) + distance(0 * p, (drifted + dressed) ** 2)

    flux = (rates * p.mT).sum(axis=(-2, -1))
    wrong_flux = ((0.7 * abs(moved_rates) + scaled_rates) * p.mT).sum(axis=(-2, -1))
    of_rates = wrong_flux / (flux + tiny())
    strongest = ((dressing + 0.1 * displacement) * (p + p.mT)).max(axis=(-2, -1))
    is_young = 1 - saturated(abs(run.decay.real) / (run.eta + tiny()) / 30)
    tilt = xp.minimum(dressing * displacement, 1) * (is_young * polarisation) ** 2
    return Expansion(error, of_rates, 10 * error + strongest + of_rates / 2, distance(0 * p, tilt))


def _both_ways(per_term: Values) -> Values:
    """The size for a jump, and that for its reverse."""
    size = abs(of_all_terms(per_term))
    return size + size.mT


def _noncommuting(
    xp: Namespace, model: StaticModel, run: Motion, dressing: Values, memory: Values, G: Values
) -> Values:
    """From zero to one. Second order is exact for an operator that commutes with all others."""
    B = model.kind(1)
    sizes = largest(G[..., -1:, :, :, :, :]) ** 0.5 * unlike_weights(B.shape[-4])
    others = of_all_terms(sizes * B)[..., None, None, :, :]
    others = traceless(others + dagger(others))
    with_others = largest(B @ others - others @ B) / (largest(B) * largest(others) + tiny())
    # H turns the operator while the bath remembers it. Strong noise gives that longer to show.
    lifetimes = abs(run.decay / run.eta)[..., None, None, :, :]
    turn = (
        abs(model.w[..., None, None, None, :, :]) * memory * (1 + saturated(dressing) * lifetimes)
    )
    return xp.minimum(saturated(turn) + with_others, 1)


def _two_quanta_dephasing(
    xp: Namespace, model: StaticModel, baths: Baths, weights: Values, eta: Values
) -> Values:
    """The rate at which noise in the Lamb shifts dephases each coherence."""
    c, nu = baths.poles
    s = model.laplace_variable(eta[..., -1:, :, :])[..., None]
    poles = nu[..., None, None, None, :]
    per_pole = 1 / (poles + s) - 1 / (poles + s.conj())
    if per_pole.shape[-5] > 1:
        per_pole = per_pole[..., baths.of_term, :, :, :, :]
    # The shift of each level, `(..., terms, d, poles)`, is a sum over the harmonics and its jumps.
    jumps = weights[..., -1, :, :, :, :].mT[..., None, :]
    shifts = (jumps @ per_pole.swapaxes(-3, -2)).sum(axis=-4)[..., 0, :]

    # One quantum comes from each pole, and the other must be found at the opposite frequency.
    width = eta[..., None, :, :, 0]
    points = nu[..., None, :] + width
    partners = baths.rates(xp, points.reshape(*nu.shape[:-1], -1)).reshape(points.shape)
    resolved = saturated(4 * nu.real[..., None, :] / width)
    noise = c[..., None, :] * partners * xp.where(baths.is_environment[..., None], resolved, 1)
    noise = noise[..., baths.of_term, :, :]
    # Σ noise (x_a − x_b)², written out, is one product over all the terms and poles.
    rows = shifts.swapaxes(-3, -2).reshape(*shifts.shape[:-3], 1, shifts.shape[-2], -1)
    columns = noise.swapaxes(-3, -2).reshape(*noise.shape[:-3], noise.shape[-2], 1, -1)
    overlaps = ((rows * columns) @ rows.mT).real
    own = diagonal(overlaps)
    return abs(own + own.mT - 2 * overlaps)
