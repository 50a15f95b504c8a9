"""Imports point down the layers, and only `_jax` leans on the internals of JAX."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "nmjax"
# Each may import those before it. A new folder or module must be given its place here.
LAYERS = [
    *("_util", "_jax", "linalg", "integrate", "baths", "fitting", "model", "analysis", "methods"),
    *("solvers", "sweeps", "control", "io", "plot", "extend", "rates", "jaynes_cummings"),
    *("__init__", "examples", "cli", "__main__"),
]
INTERNALS = ("jax._src", "jax.extend", "jax.interpreters", "equinox.internal")
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in sorted(PACKAGE.rglob("*.py"))
}


def reached(module, source):
    """The full dotted names that a module imports anywhere, or reaches through an import."""
    nodes, names, bound = list(ast.walk(ast.parse(source))), set(), {}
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


def test_every_module_has_a_layer():
    assert {module.split(".")[1] for module in SOURCES} == set(LAYERS)


def test_imports_point_down():
    assert not [line for item in SOURCES.items() for line in upward_imports(*item)]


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
