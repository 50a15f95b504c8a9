"""A driven H as Σ w_k(t) M_k, with real weights and constant Hermitian matrices.

Whatever is linear in H can then be laid out once for each M_k, before the steps.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, sum_of
from nmjax.linalg.matrices import plus_dagger
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.problem.drives import Driven, Operator

Weights = Float[Array, "weights times"]


def has_linear_form(H: Operator) -> bool:
    return isinstance(H, Driven) and H.function is None


def matrices_of_H(frame: Frame) -> Complex[Array, "weights d d"]:
    """The M_k of the Hermitian part of H. The first is the constant part."""
    H = frame.operators[0]
    assert isinstance(H, Driven)
    matrices = [jnp.zeros_like(frame.h) if H.constant is None else H.constant]
    for control, signal in zip(H.controls, H.signals, strict=True):
        is_complex = jnp.iscomplexobj(jax.eval_shape(signal.at, jnp.zeros(1), None))
        matrices += [control, 1j * control] if is_complex else [control]
    return plus_dagger(jnp.stack(matrices)[..., None])[..., 0] / 2


def weights_of_H(now: OperatorsAt) -> Weights:
    H = now.frame.operators[0]
    assert isinstance(H, Driven)
    weights = [jnp.ones_like(now.elapsed)]
    for signal in H.signals:
        value = signal.at(now.elapsed, now.segment)
        weights += [value.real, value.imag] if jnp.iscomplexobj(value) else [value]
    return fusion_barrier(jnp.stack(weights))


def weighted_images(
    matrices: Float[Array, "weights*rows n"], weights: Weights, y: Float[Array, "n ... times"]
) -> Float[Array, "rows ... times"]:
    """Σ w_k(t) A_k y(t), in one product with the A_k, which lie one above the other."""
    images = matmul(matrices, y.reshape(len(y), -1)).reshape(len(weights), -1, *y.shape[1:])
    return sum_of([weight * image for weight, image in zip(weights, images, strict=True)])
