"""Variable projection: c by linear least squares, and ν by Levenberg-Marquardt steps.

For fixed ν the best c is linear in C, which leaves a cost |(1 − P(ν)) C|², where P projects on the
exponentials. Kaufman's Jacobian of that residual is −(1 − P) (∂ exp(−νt)/∂ν) c. Lawson's iteration
then multiplies each sample's weight by its error, which leads from least squares towards the
smallest maximum error.

References:
    Golub and Pereyra, SIAM J. Numer. Anal. 10, 413 (1973).
    Kaufman, BIT 15, 49 (1975).
    Lawson, Contributions to the Theory of Linear Least Maximum Approximation, thesis, UCLA (1961).
"""

from typing import NamedTuple

import numpy as np

from nmjax.baths.backend import Values
from nmjax.fitting.algorithms.conjugates import UNPAIRED, symmetrised
from nmjax.fitting.algorithms.target import Candidate, Target

# Penalties, in units of the error aimed at: on the size of the amplitudes, which solvers lose
# digits to, and on each e-fold by which Re ν leaves the range that the samples can see.
RIDGE = 0.01
_RANGE_PENALTY = 0.1
_SLOWEST = 0.5  # Slower terms look constant on [0, 1], but put a spike into S.
# Upper limits: both loops usually stop by themselves.
_DESCENT_STEPS = 80
_LAWSON_STEPS = 20


def decaying(nu: Values) -> np.ndarray:
    """Proposed exponents in a target's units, with those that grow reflected."""
    nu = np.where(np.isfinite(nu), nu, 1.0)
    return np.maximum(np.abs(nu.real), 1e-6) + 1j * nu.imag


def _factor(rows: np.ndarray, terms: int, ridge: float) -> Values:
    """R of the QR decomposition, with a ridge on the first `terms` columns."""
    return np.linalg.qr(np.vstack([rows, ridge * np.eye(terms, rows.shape[1])]), mode="r")


def _triangle(target: Target, nu: Values, ridge: float) -> Values:
    t, values = target.fitted
    return _factor(np.hstack([target.basis(nu, t), values]) / np.sqrt(t.size), nu.size, ridge)


def amplitudes(target: Target, nu: Values, ridge: float = 1e-14) -> Candidate:
    """The least-squares amplitudes of fixed exponents."""
    R = _triangle(target, nu, ridge)
    return target.judge(np.linalg.solve(R[: nu.size, : nu.size], R[: nu.size, nu.size :]), nu)


class _Point(NamedTuple):
    """The cost at some ν, and its quadratic model in (δ log Re ν, δ Im ν / Re ν)."""

    nu: Values
    c: Values
    misfit: np.ndarray
    cost: float
    gradient: np.ndarray
    curvature: np.ndarray

    @property
    def error(self) -> float:
        return self.misfit.max()


class _Problem(NamedTuple):
    """A weighted least-squares problem, with penalties scaled to an error of `level`."""

    target: Target
    weights: np.ndarray
    level: float
    ridge: float
    partners: np.ndarray | None


def _expand(problem: _Problem, nu: Values) -> _Point:
    target, weights, level, ridge, partners = problem
    t, values = target.fitted
    m = nu.size
    basis = target.basis(nu, t)
    slopes = target.slopes(nu, basis) * nu.real
    rows = np.hstack([basis, slopes, values]) * np.sqrt(weights)[:, None]
    # In R of [basis, slopes, values], the first m rows give the amplitudes. The other rows hold
    # the slopes and the values with the basis projected out: Kaufman's Jacobian (up to a factor c
    # on each column) and the residual.
    R = _factor(rows, m, ridge * level)
    c = np.linalg.solve(R[:m, :m], R[:m, 2 * m :])
    projected = R[m:, m : 2 * m]
    residual = R[m:, 2 * m :]
    gram = (projected.conj().T @ projected) * (c.conj() @ c.T)
    pull = -(c.conj() * (projected.conj().T @ residual)).sum(1)
    curvature = np.vstack([np.hstack([gram.real, -gram.imag]), np.hstack([gram.imag, gram.real])])

    # A faster term has decayed by the first sample.
    fastest = 3 / (target.t_min / 4 or t[1])
    excess = np.log(nu.real / np.clip(nu.real, _SLOWEST, fastest))
    stiffness = (_RANGE_PENALTY * level) ** 2
    curvature[np.arange(m), np.arange(m)] += stiffness * (excess != 0)
    cost = float((np.abs(residual) ** 2).sum() + stiffness * excess @ excess)
    gradient = np.concatenate([pull.real + stiffness * excess, pull.imag])
    if partners is not None:
        # Conjugation swaps partners and flips the sign of δ Im ν. The model is projected on the
        # steps that this leaves unchanged, which are those that keep the symmetry.
        paired = partners != UNPAIRED
        index = np.where(paired, partners, np.arange(m))
        index = np.r_[index, m + index]
        sign = np.r_[np.ones(m), np.where(paired, -1, 1)]
        gradient = (gradient + sign * gradient[index]) / 2
        curvature = (curvature + sign * curvature[:, index]) / 2
        curvature = (curvature + sign[:, None] * curvature[index]) / 2
    return _Point(nu, c, np.abs(basis @ c - values).max(1), cost, gradient, curvature)


def _step(problem: _Problem, point: _Point, damping: float) -> tuple[_Point, float]:
    """One step downhill and the next damping, or the same point if there is no way down."""
    m = point.nu.size
    partners = problem.partners
    # Levenberg-Marquardt: the damping falls if the cost drops as the quadratic model promised, and
    # rises if not. Eight failures raise it a millionfold, so that the point is then a minimum.
    for _ in range(8):
        # Damping in units of the cost makes a trust region on the relative change of each ν.
        shift = damping * point.cost + 1e-15 * point.curvature.diagonal() + 1e-300
        move = -np.linalg.solve(point.curvature + np.diag(shift), point.gradient)
        # No step changes Re ν by more than a factor e.
        move /= max(1.0, np.abs(move[:m]).max())
        nu = point.nu.real * np.exp(move[:m]) + 1j * (point.nu.imag + point.nu.real * move[m:])
        trial = _expand(problem, nu if partners is None else symmetrised(nu, partners))
        if trial.cost < point.cost:
            promised = -2 * point.gradient @ move - move @ point.curvature @ move
            gain = (point.cost - trial.cost) / promised
            return trial, max(damping * (0.25 if gain > 0.6 else 1.0 if gain > 0.2 else 2.0), 1e-4)
        damping *= 6
    return point, damping


def optimise(
    target: Target,
    nu: Values,
    goal: float | None,
    ridge: float = RIDGE,
    partners: np.ndarray | None = None,
) -> Candidate:
    """Move the exponents to lower the largest error, until it is below `goal` or stops falling.

    Least squares comes first. Lawson's reweighting then evens the error out, if that could
    reach the goal. Without a goal both run to their end. With `partners`, exponents that are real
    or conjugate stay so.
    """
    size = target.fitted.t.size
    damping = 1.0
    level = goal or max(0.1 * amplitudes(target, nu, 1e-12).error, 1e-14)
    problem = _Problem(target, np.full(size, 1 / size), level, ridge, partners)
    best = point = _expand(problem, nu)
    # The margin of a tenth is for the checked samples, which lie between the fitted ones.
    enough = 0.9 * (goal or 0.0)
    stalls = 0
    for _ in range(_DESCENT_STEPS):
        before = point.cost
        point, damping = _step(problem, point, damping)
        # Among fits that are good enough, the later one has paid less in penalties.
        best = point if point.error < max(best.error, enough) else best
        # The further off the goal is, the faster the cost must fall to be worth following.
        distant = goal is not None and np.sqrt(point.cost) > 3 * goal
        stalls = stalls + 1 if point.cost > (0.9 if distant else 0.97) * before else 0
        if stalls >= 2 or (point.error < enough and np.sqrt(point.cost) < 0.15 * enough):
            break
        if goal is None and 1e-14 < point.error < 0.5 * problem.level:
            problem = problem._replace(level=0.5 * point.error)
            point = _expand(problem, point.nu)

    for _ in range(_LAWSON_STEPS):
        # No weighting can bring the largest error below the weighted mean square.
        floor = np.sqrt(problem.weights @ point.misfit**2)
        if best.error < max(enough, 1.02 * floor, 1e-14) or floor > (goal or np.inf):
            break
        # A hundredth of the weight stays even, or a sample that once had no error would be lost.
        weights = problem.weights * point.misfit
        problem = problem._replace(weights=0.99 * weights / weights.sum() + 0.01 / size)
        point, damping = _step(problem, _expand(problem, point.nu), min(damping, 10.0))
        best = min(best, point, key=lambda p: p.error)
    result = target.judge(best.c, best.nu)
    if result.error > max(1.5 * best.error, goal or 1e-12) and size < target.checked.t.size // 2:
        # The fit swings between the samples, where C itself is too smooth to have asked for more.
        return optimise(target.with_worst_samples(result), best.nu, goal, ridge, partners)
    return result


def without_weakest(target: Target, nu: Values, terms: int, level: float) -> np.ndarray:
    """Drop exponents until `terms` are left, each time the one that is missed least."""
    R: Values = _triangle(target, nu, RIDGE * level)
    # Without term k, the squared error of a least-squares fit rises by |c_k|² / [(R†R)⁻¹]_kk.
    while (m := nu.size) > terms:
        inverse = np.linalg.inv(R[:m, :m])
        loss = (np.abs(inverse @ R[:m, m:]) ** 2).sum(1) / (np.abs(inverse) ** 2).sum(1)
        weakest = np.argmin(loss)
        nu = np.delete(nu, weakest)
        R = _factor(np.delete(R, weakest, axis=1), 0, 0.0)
    return nu
