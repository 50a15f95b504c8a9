"""A folder with one file for each finished chunk. Every file says which sweep it belongs to."""

import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nmjax._util.atomic import PARTIAL_SUFFIX, atomic_write
from nmjax._util.tracing import warn_user
from nmjax.sweeps.chunks import Chunk
from nmjax.sweeps.result import SweepResult

Header = dict[str, Any]
"""What a file says of itself, in JSON. `SweepCheckpoint.save` has the keys."""

_PATTERN = "chunk-*.npz"
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, ValueError)


def _read_header(path: Path) -> Header | None:
    """None if the file is damaged, and an empty header if it is an archive of something else."""
    try:
        with open(path, "rb") as file, np.load(file) as archive:
            return json.loads(archive["header"].item()) if "header" in archive else {}
    except _DAMAGE:
        return None


def _read_chunk(path: Path, header: Header) -> Chunk | None:
    try:
        with open(path, "rb") as file, np.load(file) as archive:
            outputs = [archive[f"arr_{k}"] for k in range(header["outputs"])]
    except _DAMAGE:
        return None
    doubts = {number: tuple(messages) for number, messages in header.get("doubts", ())}
    return Chunk(header["start"], outputs, dict(header["failures"]), doubts)


def finished_members(folder: Path) -> SweepResult:
    """Whatever a sweep finished, read without the function that could resume it."""
    chunks: list[Chunk] = []
    headers: list[Header] = []
    damaged: list[str] = []
    for path in sorted(folder.glob(_PATTERN)):
        header = _read_header(path)
        chunk = _read_chunk(path, header) if header else None
        if header and chunk:
            chunks.append(chunk)
            headers.append(header)
        else:
            damaged.append(path.name)
    if not chunks:
        raise ValueError(
            f"{folder} is a folder with no finished chunk of a sweep in it. `load` takes a file "
            "from `save`, or the `checkpoint` of `sweep`."
        )
    sweeps = {(repr(header["identity"]), header["chunk_size"]) for header in headers}
    if len(sweeps) > 1:
        raise ValueError(
            f"{folder} mixes the chunks of different sweeps. Give each its own folder."
        )
    if damaged:
        message = f"These chunks in {folder} are damaged, and were left out: {', '.join(damaged)}."
        warn_user(message, RuntimeWarning)
    members = np.concatenate([chunk.start + np.arange(len(chunk)) for chunk in chunks])
    pieces_of_each = zip(*(chunk.outputs for chunk in chunks), strict=True)
    outputs = tuple(np.concatenate(pieces) for pieces in pieces_of_each)
    failures = [failure for chunk in chunks for failure in chunk.failures.items()]
    doubts = [doubt for chunk in chunks for doubt in chunk.doubts.items()]

    def index_of(number: int) -> tuple[int]:
        """Where a member stands among the finished ones, between which there may be gaps."""
        return (int(np.searchsorted(members, number)),)

    return SweepResult(
        values=outputs[0] if len(outputs) == 1 else outputs,
        gradients={},
        parameters={"member": members},
        dims=("member",),
        shape=members.shape,
        failures={index_of(number): cause for number, cause in failures},
        chunk_size=headers[0]["chunk_size"],
        compile_seconds=0.0,
        doubts={index_of(number): why for number, why in doubts},
    )


class SweepCheckpoint:
    """The finished chunks of the sweep with the given `identity`."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, str]) -> None:
        self._folder = Path(folder)
        self._identity = identity

    def scan(self) -> tuple[int | None, list[int]]:
        """The chunk size in use, if any, and the first member of each finished chunk."""
        self._prepare_folder()
        headers = [self._header(path) for path in sorted(self._folder.glob(_PATTERN))]
        headers = [header for header in headers if header]
        sizes = {header["chunk_size"] for header in headers}
        if len(sizes) > 1:
            raise ValueError(
                f"The checkpoint {self._folder} mixes runs with chunk sizes {sorted(sizes)}. "
                "Pass another folder as `checkpoint`, or delete this one to start again."
            )
        # A run that was killed while it wrote has left its temporary file.
        for leftover in self._folder.glob(f".{_PATTERN}.*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)
        return next(iter(sizes), None), sorted({header["start"] for header in headers})

    def load(self, start: int) -> Chunk | None:
        """The chunk that begins at `start`, or None if its file is damaged."""
        header = self._header(self._path(start)) if self._path(start).exists() else None
        if not header or header["start"] != start:
            return None
        return _read_chunk(self._path(start), header)

    def save(self, chunks: list[Chunk], chunk_size: int) -> None:
        """Write each of `chunks` durably."""
        for chunk in chunks:
            header = {
                "identity": self._identity,
                "jax": jax.__version__,
                "chunk_size": chunk_size,
                "start": chunk.start,
                "outputs": len(chunk.outputs),
                "failures": list(chunk.failures.items()),
                "doubts": list(chunk.doubts.items()),
            }
            with atomic_write(self._path(chunk.start)) as file:
                np.savez(file, *chunk.outputs, header=np.bytes_(json.dumps(header)))

    def _path(self, start: int) -> Path:
        return self._folder / _PATTERN.replace("*", f"{start:09d}")

    def _prepare_folder(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        except OSError as error:
            raise OSError(
                f"`checkpoint` must be a folder that can be written, but {self._folder} is not: "
                f"{error.strerror}."
            ) from error

    def _header(self, path: Path) -> Header | None:
        """What a file says of itself, or None if it is damaged. Another sweep's is refused."""
        if (header := _read_header(path)) is None:
            return None
        stored = header.get("identity", {})
        if changed := [part for part in self._identity if stored.get(part) != self._identity[part]]:
            version = header.get("jax", jax.__version__)
            # Another JAX may lower the same function differently, which would explain it.
            versions = "" if version == jax.__version__ else f" It was written with jax {version}."
            raise ValueError(
                f"The checkpoint {self._folder} belongs to a different sweep: {path.name} differs "
                f"in the {changed[0]}.{versions} Pass another folder as `checkpoint`, or delete "
                f"this one to start again. `nm.load({str(self._folder)!r})` reads its finished "
                "values."
            )
        return header
