"""The public interface as plain data: `python tests/interface.py` prints it, to pin a release."""

import dataclasses
import enum
import importlib
import inspect
import json
from typing import get_origin

import nmjax as nm

MODULES = [
    "nmjax.plot",
    "nmjax.rates",
    "nmjax.jaynes_cummings",
    *(f"nmjax.examples.{name}" for name in ("demo", "gate", "models", "otto", "recovery")),
]


def parameters(function):
    """The name, kind and default of each public parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _members(kind):
    names = {*dir(kind), *(f.name for f in getattr(kind, "__dataclass_fields__", {}).values())}
    inherited = {name for base in (int, Exception, tuple) for name in dir(base)}
    return sorted(name for name in names - inherited if not name.startswith("_"))


def _own_names(module):
    return getattr(module, "__all__", None) or [
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and getattr(value, "__module__", None) == module.__name__
    ]


def describe(path, value):
    """Each public name at or under `path`, with its parameters if it takes any."""
    if inspect.ismodule(value):
        yield path, None
        for name in _own_names(value):
            yield from describe(f"{path}.{name}", getattr(value, name))
    elif inspect.isclass(value):
        is_built = dataclasses.is_dataclass(value) or "__init__" in vars(value)
        yield path, parameters(value.__init__) if is_built else None
        for name in _members(value):
            member = inspect.getattr_static(value, name, None)
            if isinstance(member, enum.Enum):
                yield f"{path}.{name}", member.value
            else:
                member = getattr(value, name, None)
                yield f"{path}.{name}", parameters(member) if callable(member) else None
    else:
        yield path, parameters(value) if callable(value) and not get_origin(value) else None


def interface():
    found = dict(describe("nmjax", nm))
    for name in MODULES:
        found |= describe(name, importlib.import_module(name))
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
