"""Finding the members of a chunk that failed, why they did, and which can be saved."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmjax._util.tracing import is_raising, recording_failures
from nmjax.sweeps.chunks import Chunk
from nmjax.sweeps.member import Member

_UNDIAGNOSED = (
    "Past `max_diagnoses`, so not looked into: call fn(**result.parameters_at(index)) for the "
    "cause."
)


class _Rerun(NamedTuple):
    """One member run alone. It has no outputs if it raised, and no cause if it succeeded."""

    outputs: Sequence[np.ndarray] = ()
    cause: str = ""
    doubts: tuple[str, ...] = ()


def failed_members(chunk: Chunk) -> list[int]:
    """The numbers of the members with NaN or inf in an output."""
    finite = [np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in chunk.outputs]
    return (chunk.start + np.flatnonzero(~np.all(finite, axis=0))).tolist()


def rerun_failed(chunk: Chunk, member: Member, diagnoses: int) -> Chunk:
    """`chunk` after running each failed member alone, as it may have shared another's failure.

    A plain call raises an error with the cause, but is slow. After `diagnoses` members have
    failed that way, the rest run compiled, which tells only whether they fail.
    """
    repaired = Chunk(chunk.start, [x.copy() for x in chunk.outputs], doubts=dict(chunk.doubts))
    for number in failed_members(chunk):
        if len(repaired.failures) < diagnoses:
            rerun = _diagnose(member, number)
        else:
            rerun = _rerun_compiled(member, number)
        for stacked, output in zip(repaired.outputs, rerun.outputs, strict=False):
            stacked[number - chunk.start] = output
        repaired.doubts.pop(number, None)  # These were judged from NaN.
        if rerun.cause:
            repaired.failures[number] = rerun.cause
        elif rerun.doubts:
            repaired.doubts[number] = rerun.doubts
    return repaired


def _rerun_compiled(member: Member, number: int) -> _Rerun:
    outputs, doubts = member.run_alone(number)
    cause = _describe_nonfinite(outputs, member.labels)
    return _Rerun(outputs, f"{cause} {_UNDIAGNOSED}" if cause else "", doubts)


def _diagnose(member: Member, number: int) -> _Rerun:
    """Run a member by a plain call, whose error says why it fails."""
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
        compiled, doubts = member.run_alone(number)
        outputs += compiled[len(outputs) :]
    return _Rerun(outputs, _describe_nonfinite(outputs, member.labels), doubts)


def _describe_nonfinite(outputs: Sequence[np.ndarray], labels: Sequence[str]) -> str:
    bad = [label for x, label in zip(outputs, labels, strict=True) if not np.isfinite(x).all()]
    return f"NaN or inf in {', '.join(bad)}." if bad else ""
