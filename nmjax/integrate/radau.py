"""The constants of Radau collocation, on the start of a step and the Radau points after it."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from nmjax._util.precision import is_double


class Tableau(NamedTuple):
    """Matrices that act from the right, on values at the nodes.

    Attributes:
        nodes: Zero, then the Radau IIA points of (0, 1].
        integrate: Takes slopes to their integrals from 0 to each Radau point. Its first column,
            which would be zero, gives an error estimate: the miss of the slopes' polynomial at
            0, weighted so as to match the largest error inside the step.
        eigenvalues, to_modes, from_modes: `integrate`, diagonalised. Its eigenvectors are badly
            conditioned, so they serve as a preconditioner only.
    """

    nodes: np.ndarray
    integrate: np.ndarray
    eigenvalues: np.ndarray
    to_modes: np.ndarray
    from_modes: np.ndarray


def tableau(size: int | None = None) -> Tableau:
    """By default, that for the precision in force. Its nodes fill whole vector registers."""
    return _tableau(size or (16 if is_double() else 8))


@cache
def _tableau(size: int) -> Tableau:
    stages = size - 1
    # The Radau points are the roots of P_n − P_{n−1}, polished by one step of Newton's method.
    radau = np.zeros(size)
    radau[-2:] = -1, 1
    roots = np.sort(legendre.legroots(radau).real)
    roots -= legendre.legval(roots, radau) / legendre.legval(roots, legendre.legder(radau))
    roots[-1] = 1
    # Each column holds the Legendre coefficients of one Lagrange polynomial.
    lagrange = np.linalg.inv(legendre.legvander(roots, stages - 1))
    weight = (roots[0] + 1) / 2
    integrate = np.zeros((size, size))
    integrate[1:, 1:] = legendre.legval(roots, legendre.legint(lagrange, lbnd=-1)) / 2
    integrate[:, 0] = weight * np.append(1, -legendre.legval(-1, lagrange))
    eigenvalues, vectors = np.linalg.eig(integrate)
    nodes = np.append(0, (roots + 1) / 2)
    return Tableau(nodes, integrate, eigenvalues, vectors, np.linalg.inv(vectors))


def interpolation(
    x: Float[Array, " points"], nodes: np.ndarray | None = None
) -> Float[Array, "nodes points"]:
    """The matrix from values at the nodes to those at `x`. Exact and smooth on the nodes too."""
    nodes = tableau().nodes if nodes is None else nodes
    same = np.eye(len(nodes), dtype=bool)
    gaps = np.where(same, 1, nodes - nodes[:, None])
    factors = jnp.where(same[..., None], 1, x - nodes[:, None, None])
    return jnp.prod(factors, axis=0) / gaps.prod(axis=0)[:, None]
