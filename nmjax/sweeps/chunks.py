"""Running chunks of members, one chunk to a device."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nmjax._jax.meshes import mesh_of
from nmjax._jax.options import OPTIONS
from nmjax._jax.programs import as_function
from nmjax._util.tracing import failures_as_nan
from nmjax.sweeps.member import Member
from nmjax.sweeps.processes import to_host

Device = Any
"""A `jax.Device`, which type checkers do not take for a class."""

_BY_MEMBER = PartitionSpec("members")


@dataclass
class Chunk:
    """The outputs of consecutive members from `start` on, with their failures and doubts."""

    start: int
    outputs: list[np.ndarray]
    failures: dict[int, str] = field(default_factory=dict)
    doubts: dict[int, tuple[str, ...]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.outputs[0])


def choose_devices(devices: Sequence[Device] | Device | None) -> list[Device]:
    """Check the user's `devices`."""
    if devices is None:
        return jax.devices()
    listed = list(devices) if isinstance(devices, Sequence) else [devices]
    if (
        not all(isinstance(device, jax.Device) for device in listed)  # pyright: ignore
        or len(set(listed)) < len(listed)
        or len({device.platform for device in listed}) != 1
    ):
        raise ValueError(
            "`devices` must list distinct devices of one kind, such as jax.devices()[:2], but "
            f"got {devices!r}."
        )
    if jax.process_count() > 1 and set(listed) != set(jax.devices()):
        raise ValueError("A sweep over several processes uses all devices. Leave `devices` out.")
    return listed


def trace_chunks(member: Member, chunk_size: int, devices: Sequence[Device]) -> jax.stages.Traced:
    """The program that runs one chunk on each device, ready to be lowered."""
    mesh = mesh_of(member.program.consts)
    if mesh is not None and mesh.explicit_axes:
        raise TypeError(
            "`fn` computes with an array that lies on a mesh with explicit axes, as any does that "
            "is made under `jax.set_mesh`. `sweep` has a mesh of its own, so close over "
            "`np.asarray` of that array."
        )
    sharding = _sharding(devices)
    # Under shard_map each device takes its own adaptive steps, and none waits for another.
    on_each_device = jax.shard_map(
        jax.vmap(as_function(member.program)),
        mesh=sharding.mesh,
        in_specs=_BY_MEMBER,
        out_specs=_BY_MEMBER,
        check_vma=False,
    )

    # Only for its name, which the compiled program takes.
    def sweep_chunks(*inputs: jax.Array) -> list[jax.Array]:
        return on_each_device(*inputs)

    members = chunk_size * len(devices)
    inputs = [
        jax.ShapeDtypeStruct((members, *x.shape), x.dtype, sharding=sharding) for x in member.inputs
    ]
    with failures_as_nan():
        return jax.jit(sweep_chunks).trace(*inputs)


class ChunkRunner:
    """The compiled program of a sweep."""

    def __init__(self, member: Member, chunk_size: int, devices: Sequence[Device]) -> None:
        self._member = member
        self._devices = devices
        self.chunk_size = chunk_size
        with failures_as_nan():
            self._compiled = trace_chunks(member, chunk_size, devices).lower().compile(OPTIONS)

    def bytes_needed(self) -> int:
        """The memory that a chunk takes on its device, according to the compiler."""
        use = self._compiled.memory_analysis()
        if use is None:
            return 0
        return use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes

    def run(self, starts: Sequence[int]) -> list[Chunk]:
        """The chunks that begin at `starts`, of which there are at most as many as devices."""
        size = self.chunk_size
        total = self._member.space.size
        # Spare devices and spare places repeat real members, which are sure to be valid input.
        first = np.resize(starts, len(self._devices))
        numbers = np.minimum(first[:, None] + np.arange(size), total - 1).ravel()
        inputs = [
            jax.make_array_from_callback(x.shape, _sharding(self._devices), x.__getitem__)
            for x in self._member.arguments(numbers)
        ]
        outputs = [to_host(output) for output in self._compiled(*inputs)]
        chunks = []
        for k, start in enumerate(starts):
            count = min(size, total - start)  # The last chunk may be short.
            own = [x[k * size : k * size + count] for x in outputs]
            own, doubts = self._member.split_doubts(own, start)
            chunks.append(Chunk(start, own, doubts=doubts))
        return chunks


def _sharding(devices: Sequence[Device]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("members",)), _BY_MEMBER)
