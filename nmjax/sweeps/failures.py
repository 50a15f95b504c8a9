"""Finding the members of a chunk that failed, why they did, and which can be saved."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmjax._jax.stragglers import Patience
from nmjax._util.device import choices
from nmjax._util.tracing import is_raising, recording_failures
from nmjax.sweeps.chunks import Chunk
from nmjax.sweeps.member import Member

_UNDIAGNOSED = (
    "Past `max_diagnoses`, so not looked into: call fn(**result.parameters_at(index)) for the "
    "cause."
)
# A chunk waits for a hard member until that has cost about as much as to compile its own program:
# this many steps of one number. It always waits for a few steps, such as the short first ones.
_WASTED_WORK = 2**26
_FEWEST_STEPS = 64
# A step of the smallest model takes as long as if it held so many numbers.
_FEWEST_NUMBERS = 256
# A member alone costs as much as this many in a chunk.
_COST_ALONE_ON_CPU = 4
_COST_ALONE_ON_ACCELERATOR = 4096


class _Rerun(NamedTuple):
    """One member run alone. It has no outputs if it raised, and no cause if it succeeded."""

    outputs: Sequence[np.ndarray] = ()
    cause: str = ""
    doubts: tuple[str, ...] = ()


def patience_of(member: Member, chunk_size: int) -> Patience:
    """How long a chunk goes on with the short steps that only a few of its members need."""
    steps = int(_WASTED_WORK / (chunk_size * max(member.numbers_needed, _FEWEST_NUMBERS)))
    cost_alone = _COST_ALONE_ON_CPU if choices().takes_turns else _COST_ALONE_ON_ACCELERATOR
    return Patience(max(steps, _FEWEST_STEPS), few=chunk_size // cost_alone)


def failed_members(chunk: Chunk) -> list[int]:
    """The numbers of the members with NaN or inf in an output."""
    finite = [np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in chunk.outputs]
    return (chunk.start + np.flatnonzero(~np.all(finite, axis=0))).tolist()


def rerun_failed(chunk: Chunk, member: Member, diagnoses: int) -> Chunk:
    """`chunk` after running each failed member alone, as it may only have been left behind.

    A plain call raises an error with the cause, but is slow. After `diagnoses` members have
    failed that way, the rest run compiled, which tells only whether they fail.
    """
    repaired = Chunk(chunk.start, [x.copy() for x in chunk.outputs], doubts=dict(chunk.doubts))
    for number in failed_members(chunk):
        rerun = _rerun(member, number, may_diagnose=len(repaired.failures) < diagnoses)
        for stacked, output in zip(repaired.outputs, rerun.outputs, strict=False):
            stacked[number - chunk.start] = output
        repaired.doubts.pop(number, None)  # These were judged from NaN.
        if rerun.cause:
            repaired.failures[number] = rerun.cause
        elif rerun.doubts:
            repaired.doubts[number] = rerun.doubts
    return repaired


def _rerun(member: Member, number: int, may_diagnose: bool) -> _Rerun:
    # A plain call finds bad input with nothing compiled. But once the program for one member
    # exists, it is the faster way for those that are merely hard.
    if may_diagnose and not member.has_run_alone:
        return _diagnose(member, number)
    rerun = _rerun_compiled(member, number)
    return _diagnose(member, number, rerun) if rerun.cause and may_diagnose else rerun


def _rerun_compiled(member: Member, number: int) -> _Rerun:
    outputs, doubts = member.run_alone(number)
    cause = _describe_nonfinite(outputs, member.labels)
    return _Rerun(outputs, f"{cause} {_UNDIAGNOSED}" if cause else "", doubts)


def _diagnose(member: Member, number: int, compiled: _Rerun | None = None) -> _Rerun:
    """Run a member by a plain call, whose error says why it fails. It may have run `compiled`."""
    try:
        # Tracing has given the function's warnings already, and the flags give this member's own.
        with recording_failures() as messages, warnings.catch_warnings(action="ignore"):
            outputs = member.run_eagerly(number)
    except Exception as error:  # Whatever one member raises, the others must go on.
        return _Rerun(cause=f"{type(error).__name__}: {error}")
    if messages:
        return _Rerun(cause=messages[0])
    if not is_raising():  # Then a plain call can fail unseen, and only `program` shows it.
        outputs = []
    doubts = ()
    # The gradients and the doubts come only from the compiled program.
    if len(outputs) < len(member.outputs) or member.messages:
        compiled = compiled or _rerun_compiled(member, number)
        if not compiled.cause and not _describe_nonfinite(outputs, member.labels[: len(outputs)]):
            return compiled  # The values are then the same whichever way came first.
        outputs += compiled.outputs[len(outputs) :]
        doubts = compiled.doubts
    return _Rerun(outputs, _describe_nonfinite(outputs, member.labels), doubts)


def _describe_nonfinite(outputs: Sequence[np.ndarray], labels: Sequence[str]) -> str:
    bad = [label for x, label in zip(outputs, labels, strict=True) if not np.isfinite(x).all()]
    return f"NaN or inf in {', '.join(bad)}." if bad else ""
