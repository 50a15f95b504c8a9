"""Checking a table, and the cubic that runs through its rows."""

import numpy as np
from jaxtyping import Array

from nmjax._util.aliases import Unchecked
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Namespace, Values, as_jax, namespace, numbers

MAX_ROWS = 200_000
_STENCIL = 5


def _require_rows(value: Values, ok: Values, name: str, fault: str, remedy: str) -> Values:
    where = ""
    if not is_traced(value) and not ok.all():
        first = int(np.argmin(ok))
        where = f" ({name}[{first}] = {value[first]})"
    return require(value, ok, f"`{name}` {fault}{where}. {remedy}")


def checked_table(
    x: Unchecked, y: Unchecked, names: tuple[str, str], *, half_axis: bool, dtype: type = float
) -> tuple[Array, Array]:
    """Finite columns sorted by `x`, without repeated rows. A real `y` must be ≥ 0."""
    x_name, y_name = names
    x = numbers(x, x_name)
    y = numbers(y, y_name, dtype)
    if x.ndim != 1 or x.shape != y.shape or not 2 <= x.size <= MAX_ROWS:
        raise ValueError(
            f"`{x_name}` and `{y_name}` must be vectors of one length, from 2 to {MAX_ROWS:,} "
            f"rows, but their shapes are {x.shape} and {y.shape}. Thin out a longer table."
        )
    x = _require_rows(x, abs(x) < np.inf, x_name, "holds NaN or inf", "Drop those rows.")
    y = _require_rows(y, abs(y) < np.inf, y_name, "holds NaN or inf", "Drop those rows.")
    if half_axis:
        remedy = f"Keep the rows with {x_name} >= 0: the others follow by symmetry."
        x = _require_rows(x, x >= 0, x_name, "is negative", remedy)
    if dtype is float:
        remedy = f"If that is noise, pass `np.maximum({y_name}, 0)`."
        y = _require_rows(y, y >= 0, y_name, "is negative", remedy)
    order = namespace(x).argsort(x, stable=True)
    y = namespace(x, y).asarray(y)[order]
    x = x[order]
    if not is_traced(x, y):
        fresh = np.r_[True, (np.diff(x) != 0) | (np.diff(y) != 0)]
        x = x[fresh]
        y = y[fresh]
    distinct = x[1:] > x[:-1]
    if x.size < 2:
        raise ValueError(f"`{x_name}` needs at least two different values.")
    at = "" if is_traced(x) else f" ({x[np.argmin(distinct)]})"
    message = f"`{x_name}` repeats a value{at} with different `{y_name}`. Average those rows."
    return as_jax(require(x, distinct, message)), as_jax(y)


def _slopes(xp: Namespace, x: Values, y: Values) -> Values:
    """The slope at each row of the polynomial through its five nearest, kept from overshooting."""
    rows = np.arange(x.size)
    size = min(_STENCIL, x.size)
    stencil = np.clip(rows - size // 2, 0, x.size - size)[:, None] + np.arange(size)
    others = stencil[stencil != rows[:, None]].reshape(x.size, size - 1)
    step = x[others] - x[:, None]
    rise = y[others] - y[:, None]
    same = np.eye(size - 1, dtype=bool)
    gaps = xp.where(same, 1.0, step[:, None, :] - step[:, :, None])
    # The derivative of Lagrange's polynomial at a row is Σ_j secant_j Π_{m≠j} h_m / (h_m − h_j),
    # where h are the steps to its neighbours.
    slopes = (rise / step * xp.where(same, 1.0, step[:, None, :] / gaps).prod(-1)).sum(-1)

    # Noise between two close rows must not swing the curve across a wide interval beside them.
    widths = xp.diff(x)
    before = xp.concatenate([widths[:1], widths])
    after = xp.concatenate([widths, widths[-1:]])
    steepest = 3 * abs(rise).max(-1) / xp.maximum(before, after)
    wild = abs(slopes) > steepest
    slopes = xp.where(wild, slopes * steepest / xp.where(wild, abs(slopes), 1.0), slopes)
    if xp.iscomplexobj(y):
        return slopes
    # Within these bounds, a cubic between values that are not negative is not negative.
    lowest = xp.where(rows < x.size - 1, -3 * y / after, -np.inf)
    highest = xp.where(rows > 0, 3 * y / before, np.inf)
    return xp.where(slopes < lowest, lowest, xp.where(slopes > highest, highest, slopes))


def cubic(xp: Namespace, x: Values, y: Values, at: Values, over_x: bool = False) -> Values:
    """The local cubic through the rows, and zero outside them. Its error falls as spacing⁴.

    With `over_x` it is divided by `at`; at `at` = 0 that is its slope.
    """
    slopes = _slopes(xp, x, y)
    k = xp.clip(xp.searchsorted(x, at, side="right") - 1, 0, x.size - 2)
    width = x[k + 1] - x[k]
    outside = (at < x[0]) | (at > x[-1])
    u = xp.where(outside, 0.0, (at - x[k]) / width)
    secant = (y[k + 1] - y[k]) / width
    mean_slope = (1 - u) * ((1 - u) * slopes[k] - u * slopes[k + 1]) + u * (3 - 2 * u) * secant
    value = y[k] + u * width * mean_slope
    if over_x:
        value = xp.where(at == 0, mean_slope, value / xp.where(at == 0, 1.0, at))
    return xp.where(outside, 0.0, value)
