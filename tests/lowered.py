"""What a program holds once JAX has lowered it for CUDA, which needs no plugin and no GPU."""

from collections import Counter
from dataclasses import dataclass, field

_ANNOTATIONS = {"Sharding", "LayoutConstraint"}
_LIBRARY = {"custom_call", "cholesky", "triangular_solve"}
_CONTROL = {"while", "case", "if"}


@dataclass
class Contents:
    """The contents of a program, in which a function counts once for each call.

    Attributes:
        counts: `products`, and the `rounded` ones among them; `loops`, the loops and branches that
            depend on the data; and `tests`, the same times the passes of the fixed loops around.
        calls: The names of the library calls and callbacks.
        looped_calls: Those inside a loop.
        wide_scatters: The shapes of the indices of the complex128 scatters. XLA's compiler for GPUs
            turns each into a loop over its indices.
    """

    counts: Counter = field(default_factory=Counter)
    calls: set = field(default_factory=set)
    looped_calls: set = field(default_factory=set)
    wide_scatters: set = field(default_factory=set)

    def add(self, inner, passes=1, is_loop=False):
        self.counts.update({**inner.counts, "tests": passes * inner.counts["tests"]})
        self.calls |= inner.calls
        self.looped_calls |= inner.calls if is_loop else inner.looped_calls
        self.wide_scatters |= inner.wide_scatters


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
            called[name] = of_block(functions[name].regions[0].blocks[0])
        return called[name]

    def of_block(block):
        found = Contents()
        for op in block.operations:
            kind = _kind(op)
            name = op.attributes["call_target_name"].value if kind == "custom_call" else kind
            if kind == "call":
                found.add(of_function(op.attributes["callee"].value))
            elif kind in _CONTROL or kind == "manual_computation":
                passes = _fixed_passes(op) if kind == "while" else None
                if kind in _CONTROL and passes is None and not _is_settled(op):
                    found.counts.update(["loops", "tests"])
                for region in op.regions:
                    found.add(of_block(region.blocks[0]), passes or 1, kind == "while")
            elif kind == "dot_general":
                is_full = str(op).count("HIGHEST") == 2
                found.counts.update(["products"] + ["rounded"] * (not is_full))
            elif kind in _LIBRARY and name not in _ANNOTATIONS:
                found.calls.add(name)
            elif kind == "scatter" and "complex<f64>" in str(op.results[0].type):
                found.wide_scatters.add(tuple(op.operands[1].type.shape))
        return found

    return of_block(functions["main"].regions[0].blocks[0])
