"""The estimate for a steady state between Lorentzian or wide-band leads.

It is that of `expansion.py`, for what a map of a dot can afford at each point. A lead's response
has a closed form, so it needs no Lorentzians. No coherence is left, and tunnelling changes the
charge, so it neither displaces nor dephases a level, and never commutes with the other couplings.
"""

from typing import NamedTuple, cast

import numpy as np

from nmjax._util.precision import tiny
from nmjax.accuracy.screen.dissipator import Entries
from nmjax.accuracy.screen.estimate import (
    MARGIN,
    NEVER,
    SHARE_OF_RATES,
    Errors,
    Numbers,
    Question,
    Reading,
)
from nmjax.accuracy.screen.motion import (
    Motion,
    distance,
    leaving,
    motion,
    net_gain,
    of_all_terms,
    saturated,
)
from nmjax.accuracy.screen.response import Moments
from nmjax.accuracy.screen.static_model import StaticModel, Swinging, static_model, traceless
from nmjax.baths.backend import Namespace, Values
from nmjax.baths.leads import LeadPart, LorentzianLead, fermi
from nmjax.linalg.integrals import squared_modulus

# A jump that its lead allows less than this counts only by the relative change of its rate. What
# flows in its place is cotunnelling, which hardly moves the state.
_BLOCKED = 0.3


class _Bands(NamedTuple):
    """The lead of each coupling term, `(terms, 1, 1, 1)`. An absorption's energies are mirrored."""

    T: Values
    mu: Values
    gamma: Values
    W: Values
    w0: Values


def is_tunnelling(question: Question, numbers: Numbers) -> bool:
    """Whether `tunnelling_estimate` applies."""
    is_at_rest = numbers.times is None and question.reading is not Reading.LINES
    are_leads = all(
        isinstance(x, LeadPart) and isinstance(x.lead, LorentzianLead) for x in numbers.baths
    )
    is_constant = numbers.H.swing is None and numbers.operators.swing is None
    is_plain = question.order == 2 and numbers.H_local is None and not question.is_cumulant
    return is_at_rest and are_leads and is_constant and is_plain


def tunnelling_estimate(xp: Namespace, question: Question, numbers: Numbers) -> Errors:
    model = _model(xp, question, numbers)
    bands = _bands(xp, [cast(LeadPart, numbers.baths[k]) for k in question.bath_of_term])
    unit = (bands.T + bands.gamma).max() + tiny()
    bands = _Bands(*(x / unit for x in bands))
    model = model._replace(w=model.w / unit)

    w = model.w[..., None, None, None, :, :]
    allowed = fermi(xp, bands.mu - w, bands.T)
    moments = _moments(xp, bands, w)
    rates = allowed * bands.gamma / (1 + ((w - bands.w0) / bands.W) ** 2)
    G = rates / 2 + 1j * moments.G.imag
    run = motion(xp, model, G, np.full((1, 1, 1), NEVER))

    own_share = (1 + _BLOCKED) * allowed / (allowed + _BLOCKED)
    expansion = _expansion_error(xp, question, model, moments, own_share, run)
    secular = expansion
    if question.is_secular and not question.is_diagonal:
        entries = Entries.of(xp, model, run)
        secular = expansion + MARGIN * entries.secular_error(xp, G * model.kind(1))
    return Errors(*(x[..., 0] for x in (expansion, expansion, expansion, secular, secular)))


def _model(xp: Namespace, question: Question, numbers: Numbers) -> StaticModel:
    H = traceless(numbers.H.mean)
    operators = numbers.operators.mean[..., None, :, :]
    offsets = xp.zeros((*H.shape[:-2], 1))
    if not question.is_diagonal:
        return static_model(xp, Swinging(H), operators, offsets, numbers.matrices)
    energies = H.diagonal(0, -2, -1).real
    w = energies[..., None, :] - energies[..., None]
    return StaticModel(w, offsets, operators, numbers.matrices)


def _bands(xp: Namespace, parts: list[LeadPart]) -> _Bands:
    table = xp.array([[getattr(x.lead, name) for x in parts] for name in _Bands._fields])
    bands = _Bands(*table[..., None, None, None])
    signs = np.array([x.sign for x in parts])[:, None, None, None]
    return bands._replace(mu=signs * bands.mu, w0=signs * bands.w0)


def _inverse(z: Values) -> Values:
    """XLA's complex division guards against overflow, and is slow to compile and to run."""
    return z.conj() * (1 / squared_modulus(z))


def _fermi_edge(xp: Namespace, y: Values, T: Values) -> Moments:
    """Those of a flat band of unit height at y above μ, from a digamma function good to 5%."""
    first = _inverse(np.pi * T + NEVER - 1j * y)
    rest = 2 * np.pi * T + NEVER - 1j * y
    pole = 1j * T * first
    logarithm = xp.log(squared_modulus(rest)) / 2 + 1j * xp.arctan(rest.imag / rest.real)
    G = 1 / 4 + 0.5j / np.pi * logarithm - pole
    tail = 0.5j / np.pi * _inverse(rest)
    return Moments(G, -pole * first - tail, -pole * first * first - tail * _inverse(rest) / 2)


def _moments(xp: Namespace, bands: _Bands, w: Values) -> Moments:
    """By partial fractions, each pole of J multiplies the Fermi edge less its value there."""
    y = w - bands.mu
    pole = bands.w0 - bands.mu + 1j * bands.W
    edge = _fermi_edge(xp, y, bands.T)
    at_pole = _fermi_edge(xp, pole, bands.T).G
    total = Moments(0, 0, 0)
    for sign, place, value in (-1, pole, at_pole), (1, pole.conj(), -at_pole.conj()):
        inverse = 1j * _inverse(y - place)
        G = (edge.G - value) * inverse
        first = (edge.first + G) * inverse
        second = (edge.second + first) * inverse
        weight = sign * bands.gamma * bands.W / 2
        total = Moments(*(x + weight * y for x, y in zip(total, (G, first, second), strict=True)))
    return total


def _expansion_error(
    xp: Namespace,
    question: Question,
    model: StaticModel,
    moments: Moments,
    own_share: Values,
    run: Motion,
) -> Values:
    elements = (model.kind(0).conj() * model.kind(1)).real
    slope = elements * moments.first
    squared_memory = squared_modulus(moments.second) / (squared_modulus(moments.first) + tiny())
    dressing = abs(of_all_terms(slope))
    dressing = dressing + dressing.mT
    relative = saturated(dressing)

    losses = leaving(run.jumps)
    z = (losses - losses.mT)[..., None, None, :, :]
    change = -(slope * z).real / (1 + xp.sqrt(squared_modulus(z) * squared_memory))
    moved_rates = 2 * of_all_terms(own_share * change)
    rates = 2 * run.jumps.real
    scaled_rates = 1.1 * rates * relative
    p = run.populations
    populations = 0.7 * abs(run.resolvent @ net_gain(moved_rates, p))
    populations = populations + abs(run.resolvent @ net_gain(scaled_rates, p))
    dressed = abs(p - p.mT) * (0.13 * saturated(2 * dressing) + 0.3 * relative**2)
    error = distance(populations, 0 * rates) + distance(0 * p, dressed**2)

    flux = (rates * p.mT).sum(axis=(-2, -1))
    wrong_flux = ((0.7 * abs(moved_rates) + scaled_rates) * p.mT).sum(axis=(-2, -1))
    return xp.maximum(error, SHARE_OF_RATES.get(question.reading, 0) * wrong_flux / (flux + tiny()))
