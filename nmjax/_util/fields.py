"""Fields of pytree classes: which have batch axes, and which cannot be traced."""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, Generic, TypeVar, dataclass_transform

import equinox as eqx
import jax

Tree = TypeVar("Tree")

CORE_AXES = "nmjax_core_axes"


def batch_field(core_axes: int | Callable[[Any, Any], int], **options: Any) -> Any:
    """Declare a field whose arrays may have leading batch axes. No other field has any.

    Args:
        core_axes: How many trailing axes belong to one member of a batch: 2 for a matrix, 0 for
            a number. Or a function of the field's owner and of one array that gives this.
        options: Passed on to `equinox.field`.

    Returns:
        A dataclass field.

    Examples:
        >>> class Dephased(nm.Redfield):
        ...     rate: jax.Array = nm.extend.batch_field(0, default=0.1)
        >>> nm.solve(np.eye(2), [], [1, 0], [1.0], Dephased(rate=np.ones(3))).states.shape
        (3, 1, 2, 2)
    """
    return eqx.field(metadata={CORE_AXES: core_axes}, **options)


class Plain(eqx.Module):
    """A module whose methods are bound as in any Python class.

    Equinox makes each bound method a pytree, which would take a third of the time of a small run.
    """

    __getattribute__ = object.__getattribute__


if TYPE_CHECKING:
    # A type checker must be told that `batch_field` declares a field, and gives it no default.
    @dataclass_transform(field_specifiers=(eqx.field, batch_field))
    class Batchable: ...
else:
    Batchable = Plain


def with_fields(module: Tree, **values: Any) -> Tree:
    """Copy a method or an equation with some fields changed, whatever its `__init__` takes.

    Args:
        module: The object, whose class the copy keeps.
        values: The new value of each field.

    Returns:
        The copy.

    Examples:
        >>> nm.extend.with_fields(nm.HEOM(2), depth=3).name
        'HEOM(3)'
    """
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **values)
    return changed


def assembled(kind: type[Tree], **values: Any) -> Tree:
    """A module from values that are known to be good, and from its defaults.

    Equinox's own checks on each new module would take a fifth of the time of a small run.
    """
    module = object.__new__(kind)
    vars(module).update(_defaults(kind), **values)
    return module


@cache
def _defaults(kind: Any) -> dict[str, Any]:
    fields = dataclasses.fields(kind)
    return {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}


class Traceable(Plain, Generic[Tree]):
    """A pytree whose leaves other than arrays and floats are held static, so `jit` takes it."""

    numbers: list[Any]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Tree) -> "Traceable[Tree]":
        leaves, structure = jax.tree.flatten(tree)
        numbers = [x if _is_number(x) else None for x in leaves]
        others = tuple(None if _is_number(x) else x for x in leaves)
        return assembled(cls, numbers=numbers, others=others, structure=structure)

    @property
    def tree(self) -> Tree:
        pairs = zip(self.numbers, self.others, strict=True)
        return self.structure.unflatten(x if other is None else other for x, other in pairs)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or eqx.is_array(leaf)
