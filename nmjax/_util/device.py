"""Every choice that depends on the kind of device. A choice changes the speed, and not the result.

A CPU runs a loop or a branch for nothing, but is slow at batches of small matrix products and at
arrays that leave its cache. A GPU is the reverse. It wants few and large operations, and each test
of a loop or a branch that depends on the data makes it wait for the host.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Choices(NamedTuple):
    """How programs are written for one kind of device.

    Attributes:
        largest_unrolled: Up to this size, products at many times are sums of elementwise products.
        largest_unrolled_exponential: The same within a matrix exponential.
        largest_fused: Up to this size, any product is a sum that fuses with its neighbours.
        splits_complex: Whether a complex matrix product is written as one real product.
        bars_fusion: Whether `fusion_barrier` does anything.
        sums_sines: Whether many sines are summed from their series, which vectorises.
        largest_squared: Up to this size, exp(K) x comes from squaring K, and not from a series.
        largest_lightly_optimised: Up to this dimension, one system's program gets fewer of LLVM's
            passes. It compiles in 0.85 of the time and runs as fast. A larger one would lose 15%.
        takes_turns: Whether the series of each output time, the factorisations of a batch and the
            starts of `optimize` run one after the other, and not as a batch.
        tests_freely: Whether to test for work that can be skipped, where doing it is cheap.
        passes_per_test: The passes of an iteration between two tests of whether it has ended.
        outputs_per_pass: The least and the most output times that a step interpolates together.
        block_numbers: The entries of the cumulant's generators that are built together.
        block_members: The members of a batch that share their steps, if memory allows.
        chunk_members: The most members in a default chunk of a sweep.
        chunk_bytes: The most memory for a default chunk.
        memory: The bytes that a run may use, in place of what the device has.
    """

    largest_unrolled: int
    largest_unrolled_exponential: int
    largest_fused: int
    splits_complex: bool
    bars_fusion: bool
    sums_sines: bool
    largest_squared: int
    largest_lightly_optimised: int
    takes_turns: bool
    tests_freely: bool
    passes_per_test: int
    outputs_per_pass: tuple[int, int]
    block_numbers: int
    block_members: int
    chunk_members: int
    chunk_bytes: int
    memory: float | None = None


# These are measured. The blocks stay in cache, and a chunk for each core fits in a laptop.
CPU = Choices(
    largest_unrolled=12,
    largest_unrolled_exponential=5,
    largest_fused=4,
    splits_complex=True,
    bars_fusion=True,
    sums_sines=True,
    largest_squared=36,
    largest_lightly_optimised=4,
    takes_turns=True,
    tests_freely=True,
    passes_per_test=1,
    outputs_per_pass=(4, 32),
    block_numbers=90_000,
    block_members=64,
    chunk_members=1024,
    chunk_bytes=256 * 10**6,
)
# These follow from counting operations, and have not been timed on a GPU. Tiny products are sums,
# which fuse: compiled for an H100, a batch has 6 to 29% fewer kernels than with cuBLAS. Squaring
# serves up to 16 levels, with the border that the cumulant's heat adds. Beyond, its n³ outweighs
# the series' tests.
GPU = Choices(
    largest_unrolled=4,
    largest_unrolled_exponential=4,
    largest_fused=4,
    splits_complex=False,
    bars_fusion=False,
    sums_sines=False,
    largest_squared=16**2 + 1,
    largest_lightly_optimised=0,
    takes_turns=False,
    tests_freely=False,
    passes_per_test=4,
    outputs_per_pass=(32, 256),
    block_numbers=2**24,
    block_members=sys.maxsize,
    chunk_members=sys.maxsize,
    chunk_bytes=sys.maxsize,
)

# The rest of a machine's memory is for the user's own arrays, the compiler and other programs.
_SHARE_OF_HOST = 0.5
_UNKNOWN_HOST_BYTES = 16 * 2**30
# Some of JAX's allocators do not say what they hold. This fits on nearly every card.
_UNKNOWN_POOL_BYTES = 4 * 2**30


def _from_environment() -> Choices | None:
    name = os.environ.get("NMJAX_TUNE_FOR", "").lower()
    if name not in ("", "cpu", "gpu"):
        raise ValueError(f'NMJAX_TUNE_FOR must be "cpu", "gpu" or unset, but is {name!r}.')
    return {"cpu": CPU, "gpu": GPU}.get(name)


# A JAX context, so that no program that was traced or compiled for other choices is used.
_forced = jax.make_user_context(_from_environment())
_side_by_side = ContextVar("side_by_side", default=1)


def forcing(chosen: Choices) -> AbstractContextManager[None]:
    """A context with these choices on any device, as NMJAX_TUNE_FOR gives a whole process."""
    return _forced(chosen)


def choices(platform: str | None = None) -> Choices:
    """The choices for a platform, by default the one on which JAX now puts its arrays."""
    return _forced.value or (CPU if (platform or _platform()) == "cpu" else GPU)


def running_on(device: Any) -> AbstractContextManager:
    """A context in which programs are written for `device`."""
    return nullcontext() if device.platform == _platform() else jax.default_device(device)


def _platform() -> str:
    default = jax.config.jax_default_device  # pyright: ignore
    return getattr(default, "platform", default) or jax.default_backend()


def is_on_host() -> bool:
    """Whether arrays lie in the same memory as Python and the compiler."""
    return _platform() == "cpu"


def usable_bytes() -> float:
    """The memory that a run may use: JAX's pool on an accelerator, and a share of the host's."""
    if (forced := choices().memory) is not None:
        return forced
    if given := os.environ.get("NMJAX_MEMORY_GIB"):
        with suppress(ValueError):
            if float(given) > 0:
                return float(given) * 2**30
        raise ValueError(f"NMJAX_MEMORY_GIB must be a positive number, but is {given!r}.")
    if not is_on_host():
        default = jax.config.jax_default_device  # pyright: ignore
        device = default if hasattr(default, "memory_stats") else jax.local_devices()[0]
        return (device.memory_stats() or {}).get("bytes_limit") or _UNKNOWN_POOL_BYTES
    return _SHARE_OF_HOST * host_bytes()


@cache
def host_bytes() -> int:
    """This machine's memory, or what a container or a batch job is allowed of it."""
    if not hasattr(os, "sysconf"):
        return _UNKNOWN_HOST_BYTES
    return min(
        [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits(Path("/"))]
    )


def _group_limits(root: Path) -> Iterator[int]:
    """The limits of this process's Linux control groups and of their parents, in either version."""
    files = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controller, name = line.split(":", 2)
            if controller not in files:
                continue
            mount, file = files[controller]
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # A group with no limit says "max".
                    yield int((root / "sys/fs/cgroup" / mount / folder / file).read_text("utf-8"))


@contextmanager
def side_by_side(members: int) -> Iterator[None]:
    """A context in which each of this many members of a batch is traced as one."""
    token = _side_by_side.set(members * _side_by_side.get())
    try:
        yield
    finally:
        _side_by_side.reset(token)


def numbers_in_block() -> int:
    """The entries that one member may build together."""
    # A block can be twice its nominal size, and its gradient holds a few dozen arrays like it.
    room = usable_bytes() / (16 * 128 * _side_by_side.get())
    return int(min(choices().block_numbers, room))
