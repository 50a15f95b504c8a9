"""Raising an error from compiled code, in a way that JAX's disk cache can keep.

A host callback belongs to one process, so JAX caches no program that holds one. A call through
XLA's foreign function interface is only a name and its attributes, here the message. The function
behind the name is written below against that C interface (`xla/ffi/api/c_api.h` in jaxlib), whose
structures only ever grow at their ends. It touches no array, so it serves a GPU as well.
"""

import ctypes
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from functools import cache, partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

Tree = TypeVar("Tree")

_TARGET = "nmjax_raise"
_METADATA_EXTENSION = 1
_FAILED_PRECONDITION = 9


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_HEAD = {"size": c_size_t, "extension": c_void_p}
_Version = _structure(**_HEAD, major=c_int, minor=c_int)
_Metadata = _structure(size=c_size_t, version=_Version, traits=c_uint32)
_Extension = _structure(size=c_size_t, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Text = _structure(start=c_void_p, length=c_size_t)
_Buffers = _structure(**_HEAD, count=c_int64, kinds=c_void_p, values=c_void_p)
_Attributes = _structure(
    **_HEAD, count=c_int64, kinds=c_void_p, names=c_void_p, values=POINTER(POINTER(_Text))
)
_Error = _structure(**_HEAD, message=c_char_p, code=c_int)
_Api = _structure(
    **_HEAD,
    version=_Version,
    internal=c_void_p,
    create_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)),
)
_Frame = _structure(
    **_HEAD,
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
    attributes=_Attributes,
)


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def _handler(pointer: Any) -> int | None:
    frame = pointer.contents
    api = frame.api.contents
    address = frame.extension
    while address:
        extension = _Extension.from_address(address)
        if extension.kind == _METADATA_EXTENSION:  # XLA asks only for the version.
            version = extension.metadata.contents.version
            version.major = api.version.major
            version.minor = api.version.minor
            return None
        address = extension.next
    text = frame.attributes.values[0].contents
    message = ctypes.string_at(text.start, text.length)
    return api.create_error(_Error(ctypes.sizeof(_Error), None, message, _FAILED_PRECONDITION))


@cache
def _is_registered() -> bool:
    try:
        for platform in ("cpu", "CUDA"):
            jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handler), platform=platform)
    except RuntimeError:
        return False
    return True


def _named_platforms() -> tuple[str, ...]:
    """The platforms that raise by name. The others keep to Equinox's host callback.

    A CPU finishes a program with a callback before it returns, so the error comes at the call and
    not at the first use of the result. That is given up only for the cache.
    """
    if not _is_registered():
        return ()
    return ("cpu", "cuda") if jax.config.jax_compilation_cache_dir else ("cuda",)  # pyright: ignore


def raising(value: Tree, index: Int[Array, ""], messages: tuple[str, ...]) -> Tree:
    """`value`, whose use raises `messages[index]` unless `index` is negative in every member."""
    arrays, rest = eqx.partition(value, eqx.is_array)
    return eqx.combine(_checked_compiled(messages, _named_platforms(), arrays, index), rest)


@custom_vmap
def _largest(index: Int[Array, ""]) -> Int[Array, ""]:
    return index


_largest.def_vmap(lambda _size, _is_batched, index: (_largest(index.max()), False))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _checked(messages: tuple[str, ...], named: tuple[str, ...], value: Tree, index: Array) -> Tree:
    index = _largest(index)
    call = jax.ffi.ffi_call(_TARGET, jax.ShapeDtypeStruct((), index.dtype))

    def by_name() -> Array:
        return jax.lax.switch(index, [partial(call, message=text) for text in messages], index)

    def by_callback() -> Array:
        return eqx.branched_error_if(index, index >= 0, index, messages, on_error="raise")

    def failed() -> Tree:
        never = jax.lax.platform_dependent(default=by_callback, **dict.fromkeys(named, by_name))
        return jax.tree.map(lambda x: jnp.full_like(x, never), value)

    return jax.lax.cond(index >= 0, failed, lambda: value)


@partial(_checked.defjvp, symbolic_zeros=True)
def _checked_jvp(messages: tuple, named: tuple, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    return _checked(messages, named, *primals), tangents[0]


_checked_compiled = eqx.filter_jit(_checked)
