"""Finding the members of a chunk that failed, why they did, and which can be saved."""

from collections.abc import Sequence

import numpy as np

from nmjax._util.tracing import is_raising, recording_failures
from nmjax.sweeps.chunks import Chunk
from nmjax.sweeps.member import Member

_UNDIAGNOSED = (
    "Past `max_diagnoses`, so not looked into: call fn(**result.parameters_at(index)) for the "
    "cause."
)


def failed_members(chunk: Chunk) -> list[int]:
    """The numbers of the members with NaN or inf in an output."""
    finite = [np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in chunk.outputs]
    return (chunk.start + np.flatnonzero(~np.all(finite, axis=0))).tolist()


def rerun_failed(chunk: Chunk, member: Member, diagnoses: int) -> Chunk:
    """`chunk` after running each failed member alone, as it may have shared another's failure.

    A plain call raises an error with the cause, but is slow. After `diagnoses` members have
    failed that way, the rest run compiled, which tells only whether they fail.
    """
    repaired = Chunk(chunk.start, [output.copy() for output in chunk.outputs])
    for number in failed_members(chunk):
        outputs, cause = _rerun(member, number, diagnose=len(repaired.failures) < diagnoses)
        for stacked, output in zip(repaired.outputs, outputs, strict=False):
            stacked[number - chunk.start] = output
        if cause:
            repaired.failures[number] = cause
    return repaired


def _rerun(member: Member, number: int, diagnose: bool) -> tuple[list[np.ndarray], str]:
    """A member's outputs, if it has any, and the cause of its failure, if it has one."""
    if not diagnose:
        outputs = member.run_alone(number)
        cause = _describe_nonfinite(outputs, member.labels)
        return outputs, cause and f"{cause} {_UNDIAGNOSED}"
    try:
        with recording_failures() as messages:
            outputs = member.run_eagerly(number)
    except Exception as error:  # Whatever one member raises, the others must go on.
        return [], f"{type(error).__name__}: {error}"
    if messages:
        return [], messages[0]
    if not is_raising():  # Then a plain call can fail unseen, and only `program` shows it.
        outputs = []
    if len(outputs) < len(member.outputs):
        outputs += member.run_alone(number)[len(outputs) :]
    return outputs, _describe_nonfinite(outputs, member.labels)


def _describe_nonfinite(outputs: Sequence[np.ndarray], labels: Sequence[str]) -> str:
    bad = [label for x, label in zip(outputs, labels, strict=True) if not np.isfinite(x).all()]
    return f"NaN or inf in {', '.join(bad)}." if bad else ""
