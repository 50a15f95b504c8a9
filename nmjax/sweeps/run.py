"""`sweep`: the loop over chunks."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from time import perf_counter
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from nmjax._jax.meshes import outside_any_mesh
from nmjax._jax.stragglers import waiting_for_stragglers
from nmjax._util.arrays import as_count
from nmjax._util.device import running_on
from nmjax._util.errors import AccuracyWarning
from nmjax._util.progress import progress_bar
from nmjax._util.tracing import warn_user
from nmjax.sweeps import memory as sizing
from nmjax.sweeps.checkpoint import SweepCheckpoint
from nmjax.sweeps.chunks import Chunk, ChunkRunner, Device, choose_devices
from nmjax.sweeps.derivatives import names_to_differentiate
from nmjax.sweeps.failures import failed_members, patience_of, rerun_failed
from nmjax.sweeps.identity import identify
from nmjax.sweeps.member import Member
from nmjax.sweeps.processes import all_agree, on_first_process
from nmjax.sweeps.result import SweepResult, describe_doubts, describe_failures
from nmjax.sweeps.space import ValuesLike, make_space

Entry = TypeVar("Entry")


@outside_any_mesh()
def sweep(
    fn: Callable[..., PyTree],
    grid: Mapping[str, ValuesLike] | None = None,
    *,
    zipped: Mapping[str, ValuesLike] | None = None,
    grad: str | Sequence[str] | bool = False,
    chunk_size: int | None = None,
    memory: float | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Device] | None = None,
    max_diagnoses: int = 100,
    progress: bool = True,
) -> SweepResult:
    """Evaluate `fn` over many parameter values: compiled once, in chunks, on every device.

    A member that needs far more steps than the rest of its chunk, or whose outputs hold NaN or
    inf, is run again alone. If it then fails, it is listed with its cause in `failures`, the
    others are kept, and the sweep ends with one warning. A member whose result may be inaccurate
    keeps its values and is marked in `doubtful`, and the sweep ends with one `AccuracyWarning`.

    Args:
        fn: Takes the parameters of one member by keyword, and returns an array, a `Result` or
            any pytree of them. JAX must be able to trace it.
        grid: Parameters of which every combination is run, each on an axis of its own. Values
            are a list or an array of numbers, operators or baths.
        zipped: Parameters of equal length that vary together, on one last axis called "point".
        grad: The real parameters by which to differentiate `fn`, or True for all.
        chunk_size: The number of members that a device computes together. By default, a tenth
            of the device's share of the sweep, or as many as fit in `memory` if that is fewer.
        memory: What a chunk may use on its device, in bytes or as a text such as "2 GB". The
            default is 256 MB on a CPU and a quarter of a GPU's memory.
        checkpoint: A folder that receives each finished chunk. The same call resumes from it,
            and a different sweep is refused. `load` reads the finished values in any case.
        devices: The devices to use. By default all, in all processes of `jax.distributed`.
        max_diagnoses: The most failures whose cause is looked up, each by a plain call of `fn`.
        progress: Whether to show a progress bar on stderr.

    Returns:
        A `SweepResult`. An array of shape `s` that `fn` returns has the shape `(*axes, *s)` in
        `values`, and `(*axes, *s, *p)` in the gradient by a parameter of shape `p`.

    Raises:
        TypeError: JAX cannot trace `fn`, or `sweep` is itself being traced.
        ValueError: The checkpoint belongs to a different sweep.
        MemoryError: The results do not fit in this machine, or one member not in `memory`.

    Examples:
        >>> def rate(T, w):
        ...     return nm.DrudeLorentz(T=T, lam=0.1, gamma=1.0).power_spectrum(w)
        >>> nm.sweep(rate, {"T": [0.5, 1.0, 2.0], "w": [1.0, 2.0]}, grad="T", progress=False)
        SweepResult(T: 3, w: 2)
          value: float64[3, 2]
          gradients by T
    """
    _check_options(fn, chunk_size, memory, checkpoint, max_diagnoses)
    budget = None if memory is None else sizing.parse_bytes(memory)
    space = make_space(grid, zipped)
    devices = choose_devices(devices)
    chunk_size = None if chunk_size is None else min(int(chunk_size), space.size)
    began = perf_counter()
    device = next(x for x in devices if x.process_index == jax.process_index())
    with running_on(device):
        member = Member(fn, space, names_to_differentiate(grad, space))
    sizing.check_results_fit(member)
    store = _open_checkpoint(checkpoint, member, options=(chunk_size, budget))
    compile_seconds = perf_counter() - began

    collected = _Collected(member)
    if store:
        chunk_size = _resume(store, collected, chunk_size)
    show = progress and jax.process_index() == 0
    with (
        running_on(device),
        progress_bar(space.size, "sweep", show=show, done=collected.members) as bar,
    ):
        # A sweep that its checkpoint holds whole compiles nothing.
        if chunk_size is None or collected.members < space.size:
            began = perf_counter()
            runner = _compile(member, chunk_size, budget, devices)
            compile_seconds += perf_counter() - began
            chunk_size = runner.chunk_size
            pending = [s for s in range(0, space.size, chunk_size) if s not in collected.starts]
            for first in range(0, len(pending), len(devices)):
                chunks = runner.run(pending[first : first + len(devices)])
                # One by one, since the failures of each chunk use up diagnoses for the next.
                for place, chunk in enumerate(chunks):
                    chunks[place] = collected.rerun(chunk, max_diagnoses)
                    collected.add(chunks[place])
                if store:
                    on_first_process(partial(store.save, chunks, chunk_size))
                bar.set_postfix_str(collected.tally(), refresh=False)
                bar.update(sum(map(len, chunks)))

    result = collected.result(chunk_size, compile_seconds)
    if result.failures:
        warn_user(describe_failures(result), RuntimeWarning)
    if result.doubts:
        warn_user(describe_doubts(result), AccuracyWarning)
    return result


class _Collected:
    """The finished chunks, copied into arrays that are allocated once."""

    def __init__(self, member: Member) -> None:
        self._member = member
        self._outputs = [np.empty((member.space.size, *x.shape), x.dtype) for x in member.outputs]
        self.members = 0
        self.starts: set[int] = set()
        self.failures: dict[int, str] = {}
        self.doubts: dict[int, tuple[str, ...]] = {}

    def tally(self) -> str:
        counts = {"failed": len(self.failures), "doubtful": len(self.doubts)}
        return ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)

    def rerun(self, chunk: Chunk, max_diagnoses: int) -> Chunk:
        if not failed_members(chunk):
            return chunk
        diagnoses = max_diagnoses - len(self.failures)
        return on_first_process(partial(rerun_failed, chunk, self._member, diagnoses))

    def add(self, chunk: Chunk) -> None:
        for whole, part in zip(self._outputs, chunk.outputs, strict=True):
            whole[chunk.start : chunk.start + len(chunk)] = part
        self.members += len(chunk)
        self.starts.add(chunk.start)
        self.failures |= chunk.failures
        self.doubts |= chunk.doubts

    def result(self, chunk_size: int, compile_seconds: float) -> SweepResult:
        space = self._member.space
        outputs = [x.reshape(*space.shape, *x.shape[1:]) for x in self._outputs]
        values, gradients = self._member.unflatten(outputs)

        def by_index(by_number: dict[int, Entry]) -> dict[tuple[int, ...], Entry]:
            return {
                tuple(map(int, np.unravel_index(number, space.shape))): entry
                for number, entry in sorted(by_number.items())
            }

        return SweepResult(
            values=values,
            gradients=gradients,
            parameters=space.parameters,
            dims=space.dims,
            shape=space.shape,
            failures=by_index(self.failures),
            chunk_size=chunk_size,
            compile_seconds=compile_seconds,
            doubts=by_index(self.doubts),
        )


def _check_options(
    fn: object, chunk_size: object, memory: object, checkpoint: object, diagnoses: object
) -> None:
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of the parameters, but is a {type(fn).__name__}.")
    if chunk_size is not None:
        as_count(chunk_size, "chunk_size")
    if chunk_size is not None and memory is not None:
        raise ValueError("`chunk_size` and `memory` both set the size of a chunk. Pass only one.")
    if checkpoint is not None and (not isinstance(checkpoint, str | os.PathLike) or not checkpoint):
        raise TypeError(f"`checkpoint` must be the path of a folder, but got {checkpoint!r}.")
    as_count(diagnoses, "max_diagnoses", least=0)


def _open_checkpoint(
    folder: str | os.PathLike[str] | None, member: Member, options: tuple[int | None, ...]
) -> SweepCheckpoint | None:
    """The checkpoint, if any, after making sure that all processes run the same sweep."""
    if folder is None and jax.process_count() == 1:
        return None
    identity = identify(member)
    if not all_agree(repr((identity, options, folder is None))):
        raise ValueError(
            "The processes were given different sweeps. Each must call `sweep` with the same "
            "function, constants, parameters and options. Seed random numbers, and load a saved "
            "bath if its fit differs between machines."
        )
    return None if folder is None else SweepCheckpoint(folder, identity)


def _resume(store: SweepCheckpoint, collected: _Collected, chunk_size: int | None) -> int | None:
    """Load the finished chunks, and return the chunk size with which to go on."""
    stored_size, starts = on_first_process(store.scan)
    if stored_size and chunk_size and stored_size != chunk_size:
        raise ValueError(
            f"The checkpoint has chunks of {stored_size} members, and a resumed sweep keeps them. "
            f"Leave out chunk_size={chunk_size}, or pass another folder as `checkpoint`."
        )
    for start in starts:
        if chunk := on_first_process(partial(store.load, start)):
            collected.add(chunk)
    return stored_size or chunk_size


def _compile(
    member: Member, chunk_size: int | None, budget: int | None, devices: Sequence[Device]
) -> ChunkRunner:
    """Compile for `chunk_size`, or for a size within `budget` if there is none."""
    if chunk_size:
        return _runner(member, chunk_size, devices)
    limit = budget or on_first_process(sizing.default_budget)
    most = sizing.members_within(limit, member, devices)
    while True:
        size = sizing.even_chunk_size(member.space.size, most, len(devices))
        runner = _runner(member, size, devices)
        needed = on_first_process(runner.bytes_needed)
        # The default limit is only a preference, so a single member may exceed it.
        if needed <= limit or (size == 1 and budget is None):
            return runner
        if size == 1:
            raise MemoryError(
                f"One member needs {sizing.format_bytes(needed)}, but `memory` allows "
                f"{sizing.format_bytes(limit)}. Raise `memory`, or make the model smaller."
            )
        # The estimate was too low, which costs another compilation. Aim a fifth below the limit,
        # since part of the memory does not shrink with the chunk.
        most = max(1, int(0.8 * size * limit / needed))


def _runner(member: Member, chunk_size: int, devices: Sequence[Device]) -> ChunkRunner:
    with waiting_for_stragglers(patience_of(member, chunk_size)):
        return ChunkRunner(member, chunk_size, devices)
