"""What a program holds once JAX has lowered it for CUDA, which needs no GPU."""

from collections import Counter
from dataclasses import dataclass, field

_ANNOTATIONS = {"Sharding", "LayoutConstraint"}
_LIBRARY = {"custom_call", "cholesky", "triangular_solve", "fft", "sort"}
# These end a fused kernel, and take the elementwise operations before them into it.
_ENDS_A_KERNEL = {"reduce", "reduce_window", "scatter", "dynamic_update_slice"}
_CONTROL = {"while", "case", "if"}
_FREE = {"constant", "reshape", "return"}


@dataclass
class Contents:
    """The contents of a program, in which a function counts once for each call.

    Attributes:
        counts: `operations`; `kernels`, estimated as the products, reductions, updates and library
            calls, and the chains of elementwise operations whose result must be in memory;
            `products`, and the `rounded` ones among them; `loops`, the loops and branches that
            depend on the data; and `tests`, the same times the passes of the fixed loops around.
        calls: The names of the library calls and callbacks.
        looped_calls: Those inside a loop.
    """

    counts: Counter = field(default_factory=Counter)
    calls: set = field(default_factory=set)
    looped_calls: set = field(default_factory=set)

    def add(self, inner, passes=1, is_loop=False):
        self.counts.update({**inner.counts, "tests": passes * inner.counts["tests"]})
        self.calls |= inner.calls
        self.looped_calls |= inner.calls if is_loop else inner.looped_calls


def _kind(op):
    return op.operation.name.partition(".")[2]


def _fixed_passes(loop):
    """The length of a `scan`, whose test compares a counter with a constant, or else None."""
    test = list(loop.regions[0].blocks[0].operations)
    if [_kind(op) for op in test] != ["constant", "compare", "return"]:
        return None
    return int(str(test[0].attributes["value"]).partition("<")[2].partition(">")[0])


def _is_settled(op):
    """Whether this is a constant, or a branch on one, as a choice of platform leaves behind."""
    if _kind(op) != "case":
        return _kind(op) == "constant"
    source = op.operands[0].owner
    return hasattr(source, "operation") and _is_settled(source)


def contents_of(traced, platforms=("cuda",)):
    """The `Contents` of what `jax.jit(function).trace(...)` returns."""
    module = traced.lower(lowering_platforms=platforms).compiler_ir()
    functions = {str(op.attributes["sym_name"]).strip('"'): op for op in module.body.operations}
    called = {}

    def of_function(name):
        if name not in called:
            called[name] = of_block(functions[name].regions[0].blocks[0], is_inlined=True)
        return called[name]

    def of_block(block, is_inlined=False):
        found, unstored = Contents(), set()
        for op in block.operations:
            kind, is_elementwise = _kind(op), False
            name = op.attributes["call_target_name"].value if kind == "custom_call" else kind
            if kind == "call":
                found.add(inner := of_function(op.attributes["callee"].value))
                is_elementwise = not inner.counts["kernels"]
            elif kind in _CONTROL or kind == "manual_computation":
                passes = _fixed_passes(op) if kind == "while" else None
                if kind in _CONTROL and passes is None and not _is_settled(op):
                    found.counts.update(["loops", "tests"])
                for region in op.regions:
                    found.add(of_block(region.blocks[0]), passes or 1, kind == "while")
            elif kind == "dot_general":
                is_full = str(op).count("HIGHEST") == 2
                found.counts.update(["kernels", "products"] + ["rounded"] * (not is_full))
            elif kind in _LIBRARY and name not in _ANNOTATIONS:
                found.counts["kernels"] += 1
                found.calls |= {name} - {"fft", "sort"}
            elif kind in _ENDS_A_KERNEL:
                found.counts["kernels"] += 1
            else:
                is_elementwise = kind not in _FREE or bool(unstored.intersection(op.operands))
            found.counts["operations"] += kind not in _FREE and kind != "call"
            if kind == "return":
                is_elementwise = is_inlined and not found.counts["kernels"]
            if is_elementwise:
                unstored.update(op.results)
            elif kind not in _ENDS_A_KERNEL:
                found.counts["kernels"] += len(unstored.intersection(op.operands))
                unstored.difference_update(op.operands)
        return found

    return of_block(functions["main"].regions[0].blocks[0])
