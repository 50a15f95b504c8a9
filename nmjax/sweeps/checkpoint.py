"""A folder with one file for each finished chunk. Every file says which sweep it belongs to."""

import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nmjax.atomic import PARTIAL_SUFFIX, atomic_write
from nmjax.sweeps.chunks import Chunk

_PATTERN = "chunk-*.npz"
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, ValueError)


class Checkpoint:
    """The finished chunks of the sweep with the given `identity`."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, str]) -> None:
        self._folder, self._identity = Path(folder), identity

    def survey(self) -> tuple[int | None, list[int]]:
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
        for leftover in self._folder.glob(f".{_PATTERN}.*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)
        return next(iter(sizes), None), sorted({header["start"] for header in headers})

    def load(self, start: int) -> Chunk | None:
        """The chunk that begins at `start`, or None if its file is damaged."""
        header = self._header(self._path(start)) if self._path(start).exists() else None
        if not header or header["start"] != start:
            return None
        try:
            with open(self._path(start), "rb") as file, np.load(file) as archive:
                outputs = [archive[f"arr_{k}"] for k in range(header["outputs"])]
        except _DAMAGE:
            return None
        return Chunk(start, outputs, dict(header["failures"]))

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

    def _header(self, path: Path) -> dict[str, Any] | None:
        """What a file says of itself, or None if it is damaged. Another sweep's is refused."""
        try:
            with open(path, "rb") as file, np.load(file) as archive:
                header = json.loads(archive["header"].item()) if "header" in archive else {}
        except _DAMAGE:
            return None
        stored = header.get("identity", {})
        if changed := [part for part in self._identity if stored.get(part) != self._identity[part]]:
            version = header.get("jax", jax.__version__)
            versions = f" It was written with jax {version}." * (version != jax.__version__)
            raise ValueError(
                f"The checkpoint {self._folder} belongs to a different sweep: {path.name} differs "
                f"in the {changed[0]}.{versions} Pass another folder as `checkpoint`, or delete "
                "this one to start again."
            )
        return header
