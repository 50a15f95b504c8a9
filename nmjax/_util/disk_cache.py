"""Turns on JAX's persistent cache of compiled programs."""

import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def enable_disk_cache(folder: str | os.PathLike[str] | None = None) -> Path | str:
    """Keep compiled programs on disk, so that later processes load them and do not compile.

    This covers solves, sweeps, `optimize` and your own jitted functions, from the next compilation
    on. JAX keeps no program that can raise an error, so call a jitted function that holds a solve
    inside `failures_as_nan`. Tracing is still done in each process. The folder can be deleted.
    Whoever can write to it can make your process run their code, so do not use a public one.

    Args:
        folder: Where to keep them. The default is the folder that JAX has been given already, as
            by `JAX_COMPILATION_CACHE_DIR`, or else `nmjax` in `XDG_CACHE_HOME` or `~/.cache`.
            A URL such as `gs://jax-cache` goes to JAX as it is.

    Returns:
        The folder, as a `Path`, or the URL.

    Raises:
        ValueError: The folder cannot be made or written to.

    Examples:
        >>> nm.enable_disk_cache().is_dir()
        True
    """
    if folder is None:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "nmjax"
        folder = jax.config.jax_compilation_cache_dir or default  # pyright: ignore
    if not isinstance(folder, str | os.PathLike) or not folder:
        raise TypeError(f"`folder` must be the path of a folder, but got {folder!r}.")
    is_url = isinstance(folder, str) and "://" in folder
    place = str(folder) if is_url else _writable_folder(folder)
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(place))
    # A first call compiles many programs that are each under JAX's threshold of a second.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX reads these options once, at its first compilation.
    return place


def _writable_folder(folder: str | os.PathLike[str]) -> Path:
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise ValueError(f"`folder` cannot be written to: {error}. Name another one.") from error
    return path
