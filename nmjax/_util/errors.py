"""Exceptions, and the parts that their messages are made of."""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType, ModuleType

_options: ContextVar[Mapping[str, str]] = ContextVar("options", default=MappingProxyType({}))


class SolverError(RuntimeError):
    """A computation on valid input failed. The message gives the cause and the remedy.

    Examples:
        >>> try:
        ...     nm.steady_state(np.diag([1, -1]), [])
        ... except nm.SolverError as error:
        ...     print(str(error)[:30])
        The steady state is not unique
    """


class AccuracyWarning(UserWarning):
    """A result may be wrong. The message gives the cause and the remedy.

    Compiled code cannot warn, so under `jax.jit` a result carries its doubt as data. A `sweep`
    marks each such member in `doubtful`, and warns once at its end.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", nm.AccuracyWarning)  # Stop at any doubt.
        ...     result = nm.solve(np.diag([1, -1]), [], [1, 0], [1.0])
    """


@contextmanager
def arguments_as_options(options: Mapping[str, str]) -> Iterator[None]:
    """A context in which messages name these arguments by their command-line options."""
    token = _options.set(options)
    try:
        yield
    finally:
        _options.reset(token)


def argument(name: str) -> str:
    """How a message names an argument."""
    return _options.get().get(name, f"`{name}`")


def setting(name: str, value: object) -> str:
    """How a message writes an argument with its value."""
    option = _options.get().get(name)
    return f"{option} {value}" if option else f"{name}={value}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with nmjax's `{extra}` extra. Run "
            f'`pip install ".[{extra}]"` in the nmjax checkout, or `pip install {package}`.'
        ) from error
