"""QuTiP's `dims` and `args`, and the habits from QuTiP that would mean another model here."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NoReturn

from nmjax._util.arrays import is_qobj
from nmjax._util.tracing import warn_user
from nmjax.problem.qutip_coefficients import is_qobjevo

Dims = tuple[int, ...]


def _all_dims(value: object) -> Iterator[Dims]:
    if isinstance(value, list | tuple):
        for item in value:
            # The rows of a nested list of numbers hold no Qobj.
            if isinstance(item, int | float | complex):
                return
            yield from _all_dims(item)
    elif is_qobj(value) or is_qobjevo(value):
        yield tuple(value.dims[0])  # pyright: ignore
    elif isinstance(dims := getattr(value, "dims", None), tuple):
        yield dims


def qutip_dims(*operators: object) -> Dims | None:
    """The subsystems' dimensions, from the first `Qobj` or result among operators and lists."""
    return next(_all_dims(operators), None)


def note_qutip_form(coupling: object, **operators: object) -> None:
    """Keep the `dims` of a coupling's operators, and warn if one is a list of several."""
    dims = {name: set(_all_dims(value)) for name, value in operators.items()}
    object.__setattr__(coupling, "_dims", dims)  # No field, so it compiles nothing.
    kind = type(coupling).__name__
    for name, value in operators.items():
        if not isinstance(value, list | tuple):
            continue
        matrices = [x for x in value if is_qobj(x) or getattr(x, "ndim", 0) == 2]
        is_batch = len(matrices) == len(value) and not all(map(is_qobj, matrices))
        # A batch is what it seems, except in a `Lindblad`, where it looks like QuTiP's `c_ops`.
        if len(matrices) > 1 and (kind == "Lindblad" or not is_batch):
            meaning = "a batch of separate models" if is_batch else "their sum, a single operator"
            warn_user(
                f"`{name}` of {kind} is a list of {len(matrices)} operators, which here means "
                f"{meaning}. Unlike QuTiP's `c_ops`, each jump operator needs a coupling of its "
                "own: `[nm.Lindblad(L) for L in c_ops]`. If you mean this, pass "
                f"`{'np.stack' if is_batch else 'sum'}(operators)`."
            )


def warn_of_other_tensor_order(
    operators: Mapping[str, object], couplings: Sequence[object]
) -> None:
    """Warn if two `Qobj` split the same space into different subsystems."""
    named = {name: set(_all_dims(value)) for name, value in operators.items()}
    for index, coupling in enumerate(couplings):
        own = getattr(coupling, "_dims", {})
        named |= {f"couplings[{index}].{name}": dims for name, dims in own.items()}
    # A single factor says nothing about the order. In reverse, so that each splitting is left with
    # the first name that has it, and the earliest ones come last.
    found = {dims: name for name, each in reversed(named.items()) for dims in each if len(dims) > 1}
    if len(found) > 1:
        first, name = found.popitem()
        second, other = found.popitem()
        warn_user(
            f"`{name}` has the QuTiP dims {list(first)}, but `{other}` has {list(second)}. nmjax "
            "takes the matrices as they are, so tensor factors in another order give another "
            "model. Build all of them with the same order in `qutip.tensor`."
        )


class _NoArguments(dict):
    """QuTiP's `args`, which a function may take as long as it reads nothing from them."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __missing__(self, key: object) -> NoReturn:
        raise _MissingArgumentError(_no_args(self.name, f"reads `args[{key!r}]`", key))


class _MissingArgumentError(KeyError, ValueError):
    """A `KeyError`, as the function itself may expect, that prints as a sentence."""

    __str__ = ValueError.__str__


def _no_args(name: str, what: str, key: object) -> str:
    return (
        f"`{name}` {what}, but nmjax has no `args` as QuTiP does. Let the function take t alone, "
        f"and close over the value: `lambda t: jnp.cos({key} * t)`. New values of it do not "
        "compile again."
    )


def qutip_arguments(function: Callable, name: str) -> tuple:
    """What a function of time takes after t: QuTiP's `args`, or nothing."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return ()
    # By its text, less any annotation, since `*args` and `args=None` have the same name.
    if len(parameters) == 1 and str(parameters[0]).partition(":")[0] == "args":
        return (_NoArguments(name),)
    for parameter in parameters:
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty and not is_variadic:
            what = f"takes the argument `{parameter.name}`"
            raise TypeError(_no_args(name, what, parameter.name))
    return ()
