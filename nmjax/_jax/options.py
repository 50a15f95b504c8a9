"""XLA's options for nmjax's programs. JAX takes options only from the outermost `jit`."""

import os
from typing import Any

import jaxlib

CompilerOptions = dict[str, Any]

# In jaxlib 0.10 the older emitter of CPU kernels compiles in about 0.6 of the time, and runs our
# code as fast. Later versions have no such option.
HAS_OLDER_EMITTER = jaxlib.version.__version__.startswith("0.10.")  # pyright: ignore


def options_beside(flags: str, is_light: bool = False) -> CompilerOptions:
    """The options that the user's own `XLA_FLAGS` leave open.

    The light ones are for one small system, which loses no speed by fewer of LLVM's passes. They
    change the rounding of long sums, so they are only for programs that are wholly nmjax's.
    """
    # XLA's default is 32 parts, each with a cost of its own, whatever the number of cores.
    options: CompilerOptions = {
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)
    }
    if HAS_OLDER_EMITTER:
        options["xla_cpu_use_fusion_emitters"] = False
    if is_light:
        options["xla_backend_optimization_level"] = 1
        # This pass makes three kernels of each sum over the times.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return {name: value for name, value in options.items() if name not in flags}


OPTIONS = options_beside(os.environ.get("XLA_FLAGS", ""))
LIGHT_OPTIONS = options_beside(os.environ.get("XLA_FLAGS", ""), is_light=True)


def compiler_options() -> CompilerOptions:
    """Options for `jax.jit` with which a function that calls nmjax compiles sooner on a CPU.

    A plain call of a solver has them already. JAX takes options only from the outermost `jit`, so
    pass them there, and not to a function that is then differentiated or jitted again. They gain
    most with jaxlib 0.10, and a GPU ignores them. They turn off none of XLA's optimisations. With
    jaxlib 0.10 they can slow other work on large arrays, and the gradient of a large hierarchy by
    a fifth, so leave them out where running takes longer than compiling.

    Returns:
        A new dictionary, without the options that `XLA_FLAGS` sets.

    Examples:
        >>> def population(x):
        ...     H = x * jnp.array([[0, 1], [1, 0]])
        ...     return nm.solve(H, [], [1, 0], [1.0]).states[-1, 0, 0].real
        >>> slope = jax.jit(jax.grad(population), compiler_options=nm.compiler_options())
        >>> round(float(slope(0.5)), 4)
        -0.8415
    """
    return dict(OPTIONS)
