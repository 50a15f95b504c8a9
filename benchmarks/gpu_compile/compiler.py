"""Compiling one function for an H100, with JAX's CUDA plugin and no device."""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
from jax.experimental import topologies

import nmjax as nm
from nmjax._util import device
from nmjax._util.limits import Need, memory_tally
from nmjax.runtime.memory import RUNS

_CARD_BYTES = 84_978_434_048
POOL_BYTES = 0.75 * _CARD_BYTES
"""What JAX claims of the card by default."""

_H100 = f"""
gpu_device_info {{
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000  l2_cache_size: 52428800  device_memory_size: {_CARD_BYTES}
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability {{ major: 9 }}
}}
platform_name: "CUDA"
dnn_version_info {{ major: 9 minor: 10 }}
device_description_str: "NVIDIA H100 80GB HBM3"
"""


class Compiled(NamedTuple):
    """A program for the card.

    Attributes:
        text: Its optimised HLO.
        buffers: The bytes of its arguments, outputs and temporaries.
        runs: The bytes of its runs, by nmjax's formulas.
        beside: Those that nmjax counted beside them, for tapes and Krylov solvers.
    """

    text: str
    buffers: int
    runs: float
    beside: float


def has_compiler() -> bool:
    return find_spec("jax_cuda13_plugin") is not None and find_spec("nvidia") is not None


@cache
def _card() -> Any:
    jax.devices()  # This loads the plugin.
    described = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1")
    return described.devices[0]


def _toolkit() -> str:
    """The folder with `ptxas` and libdevice, so that a CUDA of the machine's own is not taken."""
    (folder,) = find_spec("nvidia.cu13").submodule_search_locations
    return str(Path(folder).absolute())


def _bytes(needs: list[Need]) -> float:
    """Code that is traced twice states its need twice, so each kind counts once."""
    largest: dict[str, float] = {}
    for numbers, what, _ in needs:
        largest[what] = max(numbers, largest.get(what, 0))
    return 16 * sum(largest.values())


def compile_for_gpu(function: Callable, members: int) -> Compiled:
    """`function` of a batch of real numbers, as nmjax would write it on the card."""
    batch = jax.ShapeDtypeStruct(
        (members,), float, sharding=jax.sharding.SingleDeviceSharding(_card())
    )
    # A trace that JAX has kept would state no needs.
    jax.clear_caches()
    on_card = device.forcing(device.GPU._replace(memory=POOL_BYTES))
    # JAX asks cuSOLVER for its version, and nothing else of it. This is that of CUDA 13.
    libraries = patch("jax_cuda13_plugin._versions.cusolver_get_version", return_value=12000)
    with on_card, libraries, nm.failures_as_nan(), memory_tally() as needs:
        lowered = jax.jit(function).lower(batch)
    program = lowered.compile({"xla_gpu_cuda_data_dir": _toolkit()})
    use = program.memory_analysis()
    return Compiled(
        text=program.as_text(),
        buffers=use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes,
        runs=_bytes([need for need in needs if need.what.startswith(RUNS)]),
        beside=_bytes([need for need in needs if not need.what.startswith(RUNS)]),
    )
