"""nmjax's code under a mesh of devices, whose types say more than a shape and a dtype.

Inside `shard_map`, a type says along which axes of the mesh a value varies. On a mesh with explicit
axes, it says how an array is sharded. Every loop, branch and rule would have to keep those in step.
So they are taken off the arguments on the way in, and put back on the results.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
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


def varying_axes(kind: Any) -> Axes:
    """Those of the type of an array."""
    return kind.manual_axis_type.varying


def _with_varying_axes(kind: Any, *, axes: Axes, **_: Any) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    return kind.update(
        sharding=kind.sharding.update(mesh=mesh),
        manual_axis_type=kind.manual_axis_type.update(varying=axes),
    )


# Unlike `jax.lax.pcast`, it changes the type alone: its transpose sums over no devices.
retype_p = Primitive("retype")
retype_p.def_impl(lambda x, **_: x)
retype_p.def_abstract_eval(_with_varying_axes)
mlir.register_lowering(retype_p, lambda _context, x, **_: [x])
ad.deflinear2(retype_p, lambda cotangent, _x, *, before, **_: [retyped(cotangent, before)])
batching.primitive_batchers[retype_p] = lambda x, at, **kind: (retype_p.bind(*x, **kind), *at)


def retyped(x: Any, axes: Axes) -> Array:
    """The same numbers on each device, typed as varying along these axes."""
    before = varying_axes(jax.typeof(x))
    return x if before == axes else retype_p.bind(x, axes=axes, before=before)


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
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **options)
        kinds = map(jax.typeof, _arrays_of((args, options)))
        axes = Axes().union(*map(varying_axes, kinds))
        if not axes:
            return function(*args, **options)

        def hidden(x: Array) -> Array:
            if not is_traced(x):
                return x
            # The gradient in an argument that the devices share is their sum, which this cast adds.
            shared = tuple(axes - varying_axes(jax.typeof(x)))
            return retyped(jax.lax.pcast(x, shared, to="varying"), Axes())

        own_args, own_options = _each_array(hidden, (args, options))
        output = function(*own_args, **own_options)
        return _each_array(lambda x: retyped(x, axes) if is_traced(x) else x, output)

    return local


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
        before, axes = (varying_axes(x.aval) for x in (*step.invars, *step.outvars))
        return step.replace(primitive=retype_p, params={"axes": axes, "before": before})
    if name.startswith(("custom_jvp", "custom_vjp")):
        # Such a rule is traced later, and would then sum over the devices once too often.
        inputs: list[Any] = [x.aval for x in step.invars if isinstance(x, Var)]
        if len({varying_axes(x) for x in inputs if x.dtype.kind in "fc"}) > 1:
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


def _automatic(mesh: Any) -> Any:
    kinds = tuple(AxisType.Auto if x == AxisType.Explicit else x for x in mesh.axis_types)
    return mesh.update(axis_types=kinds)


def _in_force(mesh: AnyMesh | None) -> AbstractContextManager:
    # JAX refuses to set the devices inside `shard_map` and some `vmap`s, which have theirs already.
    if not isinstance(mesh, AbstractMesh):
        with suppress(ValueError), jax.core.eval_context():
            return jax.set_mesh(mesh)
    abstract = AbstractMesh((), ()) if mesh is None else mesh.abstract_mesh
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
