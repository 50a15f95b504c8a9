"""Imports point down the layers and form no cycle, and only `_jax` leans on JAX's internals."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "nmjax"
# Each may import those before it. A new folder or module must be given its place here.
LAYERS = [
    "_util",
    "_jax",
    "linalg",
    "integrate",
    "baths",
    "fitting",
    "problem",
    "analysis",
    "methods",
    "runtime",
    "accuracy",
    "solvers",
    "signals",
    "sweeps",
    "control",
    "io",
    "plot",
    "extend",
    "rates",
    "jaynes_cummings",
    "__init__",
    "examples",
    "gpu_check",
    "cli",
    "__main__",
]
INTERNALS = ("jax._src", "jax.extend", "jax.interpreters", "equinox.internal")
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in sorted(PACKAGE.rglob("*.py"))
}


def reached(module, source):
    """The full dotted names that a module imports anywhere, or reaches through an import."""
    nodes = list(ast.walk(ast.parse(source)))
    names = set()
    bound = {}
    for node in nodes:
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
            bound |= {alias.asname: alias.name for alias in node.names if alias.asname}
        elif isinstance(node, ast.ImportFrom):
            parents = module.split(".")[: -node.level] if node.level else []
            origin = ".".join(filter(None, [*parents, node.module]))
            names |= {f"{origin}.{alias.name}" for alias in node.names}
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = bound.get(node.value.id, node.value.id)
            if owner in ("jax", "equinox"):
                names.add(f"{owner}.{node.attr}")
    return names


def layer(name):
    """A name such as `nmjax.solve`, which is no module, comes from the package's `__init__`."""
    part = [*name.split("."), "__init__"][1]
    return LAYERS.index(part if part in LAYERS else "__init__")


def upward_imports(module, source):
    own = [name for name in reached(module, source) if name.split(".")[0] == "nmjax"]
    return [f"{module} imports {name}" for name in own if layer(name) > layer(module)]


def uses_of_internals(module, source):
    names = reached(module, source)
    return [f"{module} uses {x}" for x in names if ".".join(x.split(".")[:2]) in INTERNALS]


def module_of(name, sources):
    """The module that a dotted name lies in, or None for one outside the package."""
    while name:
        for module in (name, f"{name}.__init__"):
            if module in sources:
                return module
        name, _, _ = name.rpartition(".")
    return None


def find_cycle(sources):
    """Modules that import each other in a ring, also lazily or for types alone. None if none do."""
    graph = {
        module: {module_of(name, sources) for name in reached(module, source)} - {None}
        for module, source in sources.items()
    }
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        _, ring = error.args
        return " imports ".join(reversed(ring))
    return None


def reads_module_name(source):
    """Whether `__module__` occurs as an attribute, or as a string such as `getattr` takes."""
    return any(
        (isinstance(node, ast.Attribute) and node.attr == "__module__")
        or (isinstance(node, ast.Constant) and node.value == "__module__")
        for node in ast.walk(ast.parse(source))
    )


def test_every_module_has_a_layer():
    assert {module.split(".")[1] for module in SOURCES} == set(LAYERS)


def test_imports_point_down():
    assert not [line for item in SOURCES.items() for line in upward_imports(*item)]


def test_the_imports_form_no_cycle():
    assert find_cycle(SOURCES) is None


@pytest.mark.parametrize(
    "closing",
    [
        "from nmjax.io.a import name",
        "import nmjax.io.a",
        "from nmjax.io import a",
        "from . import a",
        "from nmjax.io import name",
        "def late():\n    from .a import name",
        "if TYPE_CHECKING:\n    from nmjax.io.a import name",
    ],
)
def test_a_cycle_inside_a_folder_is_seen(closing):
    chain = {
        "nmjax.io.__init__": "from nmjax.io.a import name",
        "nmjax.io.a": "from nmjax.io import b",
        "nmjax.io.b": "from nmjax.io.c import other",
        "nmjax.io.c": "import numpy",
    }
    assert find_cycle(chain) is None
    assert "nmjax.io.b imports nmjax.io.c" in find_cycle(chain | {"nmjax.io.c": closing})


def test_nothing_is_judged_by_the_name_of_its_module():
    # A subclass would then behave otherwise than its base, only for being defined elsewhere.
    assert not [module for module, source in SOURCES.items() if reads_module_name(source)]


@pytest.mark.parametrize("source", ["type(x).__module__", "getattr(x, '__module__', '')"])
def test_a_reading_of_the_module_name_is_seen(source):
    assert reads_module_name(source)
    assert not reads_module_name(source.replace("__module__", "__name__"))


def test_only_one_folder_leans_on_internals():
    found = [line for item in SOURCES.items() for line in uses_of_internals(*item)]
    assert found
    assert not [line for line in found if not line.startswith("nmjax._jax.")]


@pytest.mark.parametrize(
    "source",
    [
        "from nmjax.solvers.result import Result",
        "import nmjax.solvers.result",
        "import nmjax as nm",
        "from nmjax import solve",
        "from nmjax import extend",
        "from ..solvers import result",
        "from .. import solvers",
        "def late():\n    from nmjax.io import archive",
    ],
)
def test_an_upward_import_is_seen(source):
    assert upward_imports("nmjax.methods.frame", source)
    assert not upward_imports("nmjax.examples.demo", source)


@pytest.mark.parametrize(
    "source",
    [
        "import jax._src.core",
        "from jax.extend.core import Primitive",
        "from jax import interpreters",
        "import equinox.internal as eqxi",
        "import equinox as eqx\neqx.internal.unvmap_max(1)",
        "import jax\njax.interpreters.ad.Zero",
    ],
)
def test_a_use_of_internals_is_seen(source):
    assert uses_of_internals("nmjax.methods.frame", source)
