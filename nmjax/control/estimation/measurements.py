"""The measured data and their standard deviations, checked against the form of the model."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from nmjax._util.aliases import Unchecked
from nmjax._util.arrays import as_array
from nmjax.control.estimation.model import Point, Prediction


class Residuals(NamedTuple):
    """(model − data)/σ at the point `x`, and its derivatives. Data that are left out give zeros."""

    x: Point
    values: Float[np.ndarray, " data"]
    jacobian: Float[np.ndarray, "data parameters"]
    prediction: Prediction

    @property
    def chi_squared(self) -> float:
        """The sum of the squares, or inf where the model has failed."""
        with np.errstate(over="ignore"):
            total = float(self.values @ self.values)
        return total if total < np.inf and np.isfinite(self.jacobian).all() else np.inf


class Measurements(NamedTuple):
    """The data as real numbers, in the order of `Prediction.values`.

    Attributes:
        weights: 1/σ, or zero for a datum that is left out.
        shapes: That of each array. A complex one has a first axis more, for its two parts.
        has_errors: Whether the σ are known, and not just their ratios.
    """

    values: Float[np.ndarray, " data"]
    weights: Float[np.ndarray, " data"]
    shapes: list[tuple[int, ...]]
    has_errors: bool

    @classmethod
    def of(cls, form: PyTree, data: PyTree, sigma: PyTree, is_relative: bool) -> "Measurements":
        """Check `data` and `sigma` against the shapes that the model returns."""
        named, structure = jax.tree.flatten_with_path(form)
        try:
            arrays = structure.flatten_up_to(data)
        except ValueError:
            raise ValueError(
                f"`data` must have the structure of what `model` returns, which is {structure}."
            ) from None
        if sigma is None or np.isscalar(sigma) or hasattr(sigma, "shape"):
            deviations = [1.0 if sigma is None else sigma] * len(arrays)
        else:
            try:
                deviations = structure.flatten_up_to(sigma)
            except ValueError:
                message = "`sigma` must be one number or array, or have the structure of `data`."
                raise ValueError(message) from None
        values = []
        weights = []
        for (path, like), array, deviation in zip(named, arrays, deviations, strict=True):
            place = jax.tree_util.keystr(path)
            parts = _parts(array, like, f"data{place}")
            own = _weights(deviation, like, f"sigma{place}") * ~np.ma.getmaskarray(array)
            _require_finite(parts, own, like, f"data{place}")
            values.append(np.where(own > 0, parts, 0))
            weights.append(own)
        return cls(
            values=np.concatenate([x.ravel() for x in values]),
            weights=np.concatenate([x.ravel() for x in weights]),
            shapes=[x.shape for x in values],
            has_errors=sigma is not None and not is_relative,
        )

    @property
    def count_used(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def size(self) -> float:
        """The norm of the weighted data, which sets their rounding."""
        return float(np.linalg.norm(self.weights * self.values))

    def residuals(self, x: Point, prediction: Prediction) -> Residuals:
        is_used = self.weights > 0
        misses = np.where(is_used, prediction.values - self.values, 0)
        slopes = np.where(is_used[:, None], prediction.jacobian, 0)
        return Residuals(x, self.weights * misses, self.weights[:, None] * slopes, prediction)

    def as_arrays(self, flat: Float[np.ndarray, " data"]) -> list[np.ndarray]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        pieces = np.split(flat, ends[:-1])
        return [x.reshape(shape) for x, shape in zip(pieces, self.shapes, strict=True)]


def _is_complex(like: jax.ShapeDtypeStruct) -> bool:
    return like.dtype.kind == "c"


def _parts(value: Unchecked, like: jax.ShapeDtypeStruct, name: str) -> np.ndarray:
    array = as_array(value, name, on_host=True)
    if array.shape != like.shape:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but `model` returns {like.shape} for it."
        )
    if _is_complex(like) and not np.iscomplexobj(value):
        raise TypeError(f"`model` is complex where `{name}` is real. Return its `.real`.")
    if _is_complex(like):
        return np.stack([array.real, array.imag])
    if np.iscomplexobj(value):
        raise TypeError(f"`{name}` is complex where `model` is real. Pass its real part.")
    return array.real


def _weights(value: Unchecked, like: jax.ShapeDtypeStruct, name: str) -> np.ndarray:
    has_two_parts = _is_complex(like) and np.iscomplexobj(value)
    sigma = as_array(value, name, complex if has_two_parts else float, on_host=True)
    try:
        sigma = np.broadcast_to(sigma, like.shape)
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {sigma.shape}, which does not broadcast to the data's "
            f"{like.shape}."
        ) from None
    if _is_complex(like):
        sigma = np.stack([np.real(sigma), np.imag(sigma) if has_two_parts else sigma])
    if not (sigma > 0).all():
        raise ValueError(
            f"`{name}` must be positive, but holds {sigma[~(sigma > 0)][0]}. No datum is exact: "
            "for a count of zero, use the deviation of a count of one."
        )
    return 1 / sigma


def _require_finite(
    parts: np.ndarray, weights: np.ndarray, like: jax.ShapeDtypeStruct, name: str
) -> None:
    is_bad = ~np.isfinite(parts) & (weights > 0)
    is_bad = is_bad.any(axis=0) if _is_complex(like) else is_bad
    if is_bad.any():
        raise ValueError(
            f"`{name}` holds NaN or inf in {is_bad.sum()} places, the first at the index "
            f"{np.argwhere(is_bad)[0].tolist()}. To leave them out, pass `np.ma.masked_invalid` "
            "of it, or give them a `sigma` of inf."
        )
