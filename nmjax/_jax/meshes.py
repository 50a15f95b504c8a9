"""nmjax's code under a mesh of devices, whose types say more than a shape and a dtype.

Inside `shard_map`, a type says along which axes of the mesh a value varies. On a mesh with explicit
axes, it says how an array is sharded. Every loop, branch and rule would have to keep those in step.
So they are taken off the arguments on the way in, and put back on the results.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import wraps
from itertools import takewhile
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var  # pyright: ignore
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from nmjax._util.tracing import is_traced

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Tree = TypeVar("Tree")
Axes = frozenset[Any]
"""The names of some axes of a mesh."""
AnyMesh = Mesh | AbstractMesh

_MIXED_RULE = (
    "A function that was given to nmjax inside `shard_map` passes both values that vary between "
    "devices and values that do not to a custom derivative. Pass `check_vma=False` to `shard_map`."
)


class Placement(NamedTuple):
    """The mesh in the type of an array, and the axes along which the array varies."""

    mesh: AbstractMesh
    varying: Axes = frozenset()

    @classmethod
    def of(cls, kind: Any) -> "Placement":
        return cls(kind.sharding.mesh, kind.manual_axis_type.varying)


NOWHERE = Placement(AbstractMesh((), ()))


def _placed(kind: Any, *, to: Placement, **_: Any) -> Any:
    if to.mesh.empty:
        return jax.core.ShapedArray(kind.shape, kind.dtype, kind.weak_type)
    return kind.update(
        sharding=kind.sharding.update(mesh=to.mesh),
        manual_axis_type=kind.manual_axis_type.update(varying=to.varying),
    )


# Unlike `jax.lax.pcast`, it changes the type alone: its transpose sums over no devices.
_retype = Primitive("retype")
_retype.def_impl(lambda x, **_: x)
_retype.def_abstract_eval(_placed)
mlir.register_lowering(_retype, lambda _context, x, **_: [x])
ad.deflinear2(_retype, lambda cotangent, _x, *, before, **_: [retyped(cotangent, before)])
batching.primitive_batchers[_retype] = lambda x, at, **kind: (_retype.bind(*x, **kind), *at)


def retyped(x: Any, to: Placement) -> Array:
    """The same numbers on each device, with another type."""
    before = Placement.of(jax.typeof(x))
    is_same = before == to or (before.mesh.empty and not to.varying)
    return x if is_same else _retype.bind(x, to=to, before=before)


def _each_array(function: Callable[[Array], Array], tree: Tree) -> Tree:
    return jax.tree.map(lambda x: function(x) if isinstance(x, jax.Array) else x, tree)


def _arrays_of(tree: PyTree) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]


def on_each_device(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """A decorator with which a function works inside `shard_map` as it does outside.

    The function must exchange nothing between devices, and close over no value that varies.
    """

    @wraps(function)
    def local(*args: Arguments.args, **options: Arguments.kwargs) -> Output:
        mesh = jax.sharding.get_abstract_mesh()
        if not mesh.manual_axes:
            return function(*args, **options)
        kinds = map(jax.typeof, _arrays_of((args, options)))
        outside = Placement(mesh, Axes().union(*(Placement.of(x).varying for x in kinds)))
        # diffrax computes while it traces, which JAX cannot do under a mesh with manual axes.
        inside = NOWHERE if mesh.are_all_axes_manual else Placement(mesh)

        def hidden(x: Array) -> Array:
            if not is_traced(x):
                return x
            # The gradient in an argument that the devices share is their sum, which this cast adds.
            shared = tuple(outside.varying - Placement.of(jax.typeof(x)).varying)
            return retyped(jax.lax.pcast(x, shared, to="varying"), inside)

        own_args, own_options = _each_array(hidden, (args, options))
        with jax.sharding.use_abstract_mesh(inside.mesh):
            output = function(*own_args, **own_options)
        return _each_array(lambda x: retyped(x, outside) if is_traced(x) else x, output)

    return local


def tracing_for_any_mesh() -> AbstractContextManager:
    """A context for tracing a function that `with_automatic_axes` will evaluate."""
    is_manual = jax.sharding.get_abstract_mesh().manual_axes
    return nullcontext() if is_manual else outside_any_mesh()


def without_sums_over_devices(program: Any) -> Any:
    """A jaxpr from inside `shard_map`, for `on_each_device`, which does the sums itself."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return program
    if isinstance(program, Jaxpr):
        return program.replace(eqns=[_without_sum(step) for step in program.eqns])
    if isinstance(program, ClosedJaxpr):
        return program.replace(jaxpr=without_sums_over_devices(program.jaxpr))
    return tuple(map(without_sums_over_devices, program)) if type(program) is tuple else program


def _without_sum(step: JaxprEqn) -> JaxprEqn:
    name = step.primitive.name
    if name == "pvary":
        before, to = (Placement.of(x.aval) for x in (*step.invars, *step.outvars))
        return step.replace(primitive=_retype, params={"to": to, "before": before})
    if name.startswith(("custom_jvp", "custom_vjp")):
        # Such a rule is traced later, and would then sum over the devices once too often.
        inputs: list[Any] = [x.aval for x in step.invars if isinstance(x, Var)]
        if len({Placement.of(x).varying for x in inputs if x.dtype.kind in "fc"}) > 1:
            raise NotImplementedError(_MIXED_RULE)
    params = {key: without_sums_over_devices(value) for key, value in step.params.items()}
    return step.replace(params=params)


def sharding_of(x: Any) -> NamedSharding | None:
    """How an array lies on a mesh, as far as that can be known while it is traced."""
    sharding = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) and not sharding.mesh.empty else None


def mesh_of(tree: PyTree) -> AnyMesh | None:
    """The mesh that is in force, or else the one that holds these arrays."""
    in_force = jax.sharding.get_abstract_mesh()
    if not in_force.empty:
        return in_force
    meshes = [x.mesh for x in map(sharding_of, _arrays_of(tree)) if x is not None]
    return next((x for x in meshes if isinstance(x, Mesh)), meshes[0] if meshes else None)


def with_constants_on_host(tree: Tree) -> Tree:
    """The same, with NumPy arrays for the concrete ones that each device of a mesh holds whole."""

    def copied(x: Any) -> Any:
        own = None if is_traced(x) else sharding_of(x)
        return x if own is None or any(own.spec) else np.asarray(x)

    return _each_array(copied, tree)


def _automatic(mesh: Any) -> Any:
    kinds = tuple(AxisType.Auto if x == AxisType.Explicit else x for x in mesh.axis_types)
    return mesh.update(axis_types=kinds)


def _in_force(mesh: AnyMesh | None) -> AbstractContextManager:
    # JAX refuses to set the devices inside `shard_map` and some `vmap`s, which have theirs already.
    if not isinstance(mesh, AbstractMesh):
        with suppress(ValueError), jax.core.eval_context():
            return jax.set_mesh(mesh)
    abstract = NOWHERE.mesh if mesh is None else mesh.abstract_mesh
    return jax.sharding.use_abstract_mesh(abstract)


@contextmanager
def outside_any_mesh() -> Iterator[None]:
    """A context, or a decorator, without the mesh that is in force."""
    with nullcontext() if jax.sharding.get_abstract_mesh().empty else _in_force(None):
        yield


def _moved(x: Array, mesh: AnyMesh, spec: PartitionSpec) -> Array:
    """`x` on a mesh that has the same devices."""
    if is_traced(x):
        with _in_force(mesh):
            return jax.sharding.reshard(x, spec)
    own = sharding_of(x)
    if own is None:
        return x
    with jax.core.eval_context(), outside_any_mesh():
        same_devices = own.mesh.update(axis_types=mesh.axis_types)
        return jax.device_put(x, NamedSharding(same_devices, spec))


def with_automatic_axes(
    function: Callable[[Tree], Output],
    arguments: Tree,
    mesh: AnyMesh,
    spec_of_result: Callable[[Array], PartitionSpec],
) -> Output:
    """`function(arguments)`, in which the compiler shards what the explicit axes of `mesh` did."""
    if not mesh.explicit_axes:
        with _in_force(mesh):
            return function(arguments)
    automatic = _automatic(mesh)

    def released(x: Array) -> Array:
        own = None if is_traced(x) else sharding_of(x)
        return _moved(x, automatic, PartitionSpec() if own is None else own.spec)

    arguments = _each_array(released, arguments)
    with _in_force(automatic):
        output = function(arguments)
    return _each_array(lambda x: _moved(x, mesh, spec_of_result(x)), output)


def as_on_one_device(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """`on_each_device`, which also takes arrays on explicit axes.

    The leading axes that a result shares with the first sharded argument are sharded as they were.
    """
    function = on_each_device(function)

    @wraps(function)
    def anywhere(*args: Arguments.args, **options: Arguments.kwargs) -> Output:
        given = args, options
        mesh = mesh_of(given)
        if mesh is None or not mesh.explicit_axes:
            return function(*args, **options)
        placed = [(x.shape, sharding_of(x)) for x in _arrays_of(given)]
        sharded = [(shape, own.spec) for shape, own in placed if own and any(own.spec)]
        shape, spec = sharded[0] if sharded else ((), ())

        def spec_of_result(x: Array) -> PartitionSpec:
            axes = zip(shape, x.shape, spec, strict=False)
            shared = takewhile(lambda axis: axis[0] == axis[1], axes)
            return PartitionSpec(*(names for _, _, names in shared))

        return with_automatic_axes(lambda x: function(*x[0], **x[1]), given, mesh, spec_of_result)

    return anywhere
