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

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

Tree = TypeVar("Tree")

_TARGET = "nmjax_raise"
_METADATA_EXTENSION, _FAILED_PRECONDITION = 1, 9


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
    api, address = frame.api.contents, frame.extension
    while address:
        extension = _Extension.from_address(address)
        if extension.kind == _METADATA_EXTENSION:  # XLA asks only for the version.
            version = extension.metadata.contents.version
            version.major, version.minor = api.version.major, api.version.minor
            return None
        address = extension.next
    text = frame.attributes.values[0].contents
    message = ctypes.string_at(text.start, text.length)
    return api.create_error(_Error(ctypes.sizeof(_Error), None, message, _FAILED_PRECONDITION))


@cache
def can_raise() -> bool:
    """Register the function, and return whether `raising` serves this machine."""
    if jax.default_backend() not in ("cpu", "gpu"):
        return False
    try:
        for platform in ("cpu", "CUDA", "ROCM"):
            jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handler), platform=platform)
    except RuntimeError:
        return False
    return True


def raising(value: Tree, index: Int[Array, ""], messages: tuple[str, ...]) -> Tree:
    """`value`, whose use raises `messages[index]` unless `index` is negative in every member."""
    return _checked_compiled(messages, value, index)


@custom_vmap
def _largest(index: Int[Array, ""]) -> Int[Array, ""]:
    return index


_largest.def_vmap(lambda _size, _is_batched, index: (_largest(index.max()), False))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _checked(messages: tuple[str, ...], value: Tree, index: Int[Array, ""]) -> Tree:
    index = _largest(index)
    call = jax.ffi.ffi_call(_TARGET, jax.ShapeDtypeStruct((), jnp.int32))

    def failed() -> Tree:
        never = jax.lax.switch(index, [partial(call, message=text) for text in messages], index)
        return jax.tree.map(lambda x: jnp.full_like(x, never), value)

    return jax.lax.cond(index >= 0, failed, lambda: value)


@partial(_checked.defjvp, symbolic_zeros=True)
def _checked_jvp(messages: tuple[str, ...], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    return _checked(messages, *primals), tangents[0]


_checked_compiled = jax.jit(_checked, static_argnums=0)
