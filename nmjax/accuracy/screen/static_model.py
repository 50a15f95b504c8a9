"""A model with a constant Hamiltonian that stands for a job, in that Hamiltonian's eigenbasis.

A drive is taken for one cosine, with the size and the frequency of its `Extent`. In the frame that
turns with it, each coupling operator falls into harmonics, which see the bath at ω + nΩ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from nmjax._jax.factorisations import frozen_eigh
from nmjax._util.precision import epsilon, tiny
from nmjax.baths.backend import Namespace, Values

_SIDEBANDS = np.array([-1, 0, 1])


class Swinging(NamedTuple):
    """`mean` + `swing` cos(`frequency` t). A constant operator has only the first."""

    mean: Values
    swing: Values = None
    frequency: Values = None


class StaticModel(NamedTuple):
    """Levels, and operators in their basis.

    Attributes:
        w: The energy that each jump b → a gives up, `(..., d, d)`.
        offsets: What each harmonic adds to that, `(..., harmonics)`.
        operators: `(..., kinds, terms, harmonics, d, d)`. The kinds are A† and B of the coupling
            terms, and then any others that go through the same frames.
        matrices: The first state, and then any others, `(..., matrices, d, d)`.
    """

    w: Values
    offsets: Values
    operators: Values
    matrices: Values

    def kind(self, index: int) -> Values:
        """One kind of operators, with an axis for the times."""
        return self.operators[..., index : index + 1, :, :, :, :]

    @property
    def start(self) -> Values:
        """The first state, with an axis for the times."""
        return self.matrices[..., :1, :, :]

    def laplace_variable(self, eta: Values) -> Values:
        """η − iω, `(..., times, harmonics, d, d)`, for η of the shape `(..., times, 1, 1)`."""
        w = self.w[..., None, None, :, :] + self.offsets[..., None, :, None, None]
        return eta[..., None] - 1j * w

    def among(self, xp: Namespace, levels: Values) -> "StaticModel":
        """The same model, cut down to these levels."""
        w, operators, matrices = (
            cut(xp, x, levels) for x in (self.w, self.operators, self.matrices)
        )
        return StaticModel(w, self.offsets, operators, matrices)


def cut(xp: Namespace, matrices: Values, levels: Values) -> Values:
    """The rows and columns `levels`, whose leading axes are the first of `matrices`."""
    levels = levels.reshape(*levels.shape[:-1], *(1,) * (matrices.ndim - levels.ndim - 1), -1)
    rows = xp.take_along_axis(matrices, levels[..., None], axis=-2)
    return xp.take_along_axis(rows, levels[..., None, :], axis=-1)


def dagger(matrices: Values) -> Values:
    return matrices.conj().mT


def diagonal(matrices: Values) -> Values:
    """The diagonal, as a column."""
    return matrices.diagonal(0, -2, -1)[..., None]


def traceless(matrices: Values) -> Values:
    size = matrices.shape[-1]
    return matrices - diagonal(matrices).sum(axis=-2, keepdims=True) / size * np.eye(size)


def largest(values: Values) -> Values:
    """The largest size in each matrix, with the axes kept."""
    return abs(values).max(axis=(-2, -1), keepdims=True)


def unlike_weights(count: int) -> np.ndarray:
    """A factor near one for each term, such that no symmetry makes a sum of terms cancel."""
    return (1 - np.arange(count) * 0.618 % 1 / 2)[:, None, None, None]


def rotated(vectors: Values, matrices: Values) -> Values:
    """Matrices in the basis `vectors`, whose leading axes are their first."""
    room = (1,) * (matrices.ndim - vectors.ndim)
    vectors = vectors.reshape(*vectors.shape[:-2], *room, *vectors.shape[-2:])
    return dagger(vectors) @ matrices @ vectors


def harmonics(xp: Namespace, operators: Swinging) -> tuple[Values, Values]:
    """The harmonics of the operators `(..., kinds, terms, d, d)`, and their offsets."""
    mean, swing, frequency = operators
    if swing is None:
        return mean[..., None, :, :], xp.zeros((*mean.shape[:-4], 1))
    return xp.stack([swing / 2, mean, swing / 2], axis=-3), frequency[..., None] * _SIDEBANDS


def levels_of(xp: Namespace, H: Values) -> tuple[Values, Values]:
    """The eigenvalues and the eigenvectors. Bad input is reported elsewhere."""
    eigh = np.linalg.eigh if xp is np else jnp.vectorize(frozen_eigh, signature="(d,d)->(d),(d,d)")
    return eigh(xp.where(xp.isfinite(H), H, 0))


def eigenbasis(xp: Namespace, H: Values, operators: Values) -> tuple[Values, Values]:
    """The energy that each jump gives up, and the vectors. The couplings split equal levels."""
    B = operators[..., 1, :, :, :, :]
    split = (B / (largest(B) + tiny()) * unlike_weights(B.shape[-4])).sum(axis=(-4, -3))
    step = 30 * epsilon() * largest(H) + tiny()
    energies, vectors = levels_of(xp, H + step * (split + dagger(split)))
    w = energies[..., None, :] - energies[..., None]
    return xp.where(abs(w) < 10 * H.shape[-1] * step, 0, w), vectors


def static_model(
    xp: Namespace, H: Swinging, operators: Values, offsets: Values, matrices: Values
) -> StaticModel:
    w, vectors = eigenbasis(xp, H.mean, operators)
    model = StaticModel(w, offsets, rotated(vectors, operators), rotated(vectors, matrices))
    if H.swing is None:
        return model
    return _dressed(xp, model, rotated(vectors, H.swing), H.frequency[..., None, None])


def _dressed(xp: Namespace, model: StaticModel, swing: Values, frequency: Values) -> StaticModel:
    """The model under a drive: in the rotating frame of a fast one, or at a slow one's rms."""
    size = largest(swing)
    energies = model.w[..., :1, :]
    quanta = xp.where(frequency > size, xp.round(energies / (frequency + tiny())), 0)
    given_up = quanta - quanta.mT
    # What is not resonant averages out, the more so the faster it is.
    share = xp.where(abs(given_up) == 1, 0.5, 0.7 * size / (size + frequency / 2 + tiny()))
    H = (energies - quanta * frequency) * np.eye(swing.shape[-1]) + share * swing

    # The elements that lower, keep and raise the drive's quanta each make one harmonic.
    given_up = given_up[..., None, :, :]
    masks = xp.sign(given_up) == _SIDEBANDS[:, None, None]
    weights = (
        masks * (abs(model.operators[..., 1, :, :, :, :]) ** 2).sum(axis=(-4, -3))[..., None, :, :]
    )
    mean_quanta = (weights * given_up).sum(axis=(-2, -1)) / (weights.sum(axis=(-2, -1)) + tiny())
    offsets = model.offsets[..., None] + frequency * mean_quanta[..., None, :]
    parts = model.operators[..., None, :, :] * masks[..., None, None, None, :, :, :]
    operators = parts.reshape(*parts.shape[:-4], -1, *parts.shape[-2:])
    offsets = offsets.reshape(*offsets.shape[:-2], -1)
    return static_model(xp, Swinging(H), operators, offsets, model.matrices)
