"""Uses of a rotating frame's parts that would mean another model."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import TypeVar

import numpy as np

from nmjax._util.errors import AccuracyWarning
from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced, warn_user
from nmjax.baths.backend import readable
from nmjax.problem.couplings import AbstractCoupling
from nmjax.problem.drives import Matrix, Operator, matrices
from nmjax.problem.rotation.generator import Generator

Part = TypeVar("Part")

_LEFT_BEHIND = (
    "`H` is in a rotating frame, but `couplings[{index}]` is not, so its bath would see the "
    "frequencies of the frame. Pass it to `rotating_frame` too, and solve with `frame.couplings`."
)
_OTHER_HEAT = (
    "These couplings are in a rotating frame, whose energies leave out the quanta of the frame. So "
    "the currents, heat and work are not the laboratory's. For those, solve without the frame."
)


class Motion(Enum):
    """Which part of a coupling carries the frequency of the frame."""

    OPERATOR = auto()
    BATH = auto()


_WRONG_FREQUENCIES = {
    Motion.OPERATOR: "A coupling's operator turns with a rotating frame, and a method with no "
    "memory does not see that frequency, so its rates would be wrong. Use nm.Redfield(), or pass "
    "`rwa=True` to `rotating_frame`, which turns the baths instead. LocalGKLS serves here with the "
    "laboratory's `H_local`.",
    Motion.BATH: "The baths turn with a rotating frame, but `H_local` looks like the laboratory's, "
    "so they would be read at the wrong frequencies. Subtract frequency × number from it.",
}


def with_motion(coupling: AbstractCoupling, motion: Motion) -> AbstractCoupling:
    return with_fields(coupling, _motion=motion)


def marked(part: Part, generator: Generator) -> Part:
    """A driven operator or a coupling that knows its frame. That is no field, so `jit` drops it."""
    return with_fields(part, _frame=generator)


def warn_of_frames(H: Operator, couplings: Sequence[AbstractCoupling], wants_heat: bool) -> None:
    """Warn of a bath that was left in the laboratory, and of heat that is asked for in a frame."""
    if wants_heat and any(hasattr(coupling, "_frame") for coupling in couplings):
        warn_user(_OTHER_HEAT, AccuracyWarning)
    generator: Generator | None = getattr(H, "_frame", None)
    if generator is None:
        return
    for index, coupling in enumerate(couplings):
        if not hasattr(coupling, "_frame") and _has_turning_bath(coupling, generator):
            warn_user(_LEFT_BEHIND.format(index=index), AccuracyWarning)


def _has_turning_bath(coupling: AbstractCoupling, generator: Generator) -> bool:
    operators = list(coupling.operators.values())
    if is_traced([matrices(x) for x in operators]) or not _has_bath(coupling):
        return False
    return any(map(generator.turns, operators))


def _has_bath(coupling: AbstractCoupling) -> bool:
    return any(bath is not None for bath in coupling.baths)


def warn_of_markov_frequencies(
    couplings: Sequence[AbstractCoupling], H_local: Matrix | None
) -> None:
    """Warn if a method with no memory would read a bath at the frequencies of the wrong frame."""
    for coupling in couplings:
        motion = getattr(coupling, "_motion", None)
        generator: Generator | None = getattr(coupling, "_frame", None)
        if motion is None or generator is None or not _has_bath(coupling):
            continue
        if H_local is not None and is_traced(H_local, generator.frequencies):
            continue
        is_of_laboratory = H_local is not None and _is_nearer(readable(H_local), generator.matrix)
        if is_of_laboratory != (motion is Motion.OPERATOR):
            warn_user(_WRONG_FREQUENCIES[motion], AccuracyWarning)
            return


def _is_nearer(H: Matrix, G: Matrix) -> bool:
    """Whether H is nearer to G than to zero, apart from its trace."""
    if H.shape[-1] != G.shape[-1]:
        return False  # The method refuses it.
    G = G - G.trace(axis1=-2, axis2=-1)[..., None, None] * np.eye(G.shape[-1]) / G.shape[-1]
    return bool((G.conj() * (2 * H - G)).real.sum() > 0)
