"""The file from which an optimisation resumes."""

import os
import zipfile
from pathlib import Path

import jax
import numpy as np

from nmjax._util.atomic import atomic_write
from nmjax.control.descent import Descent, Runs
from nmjax.control.parameters import Parameters

_FORMAT = "nmjax optimize 1"


def _is_raw(leaf: np.ndarray) -> bool:
    """Whether NumPy knows this type only as bytes, as it does bfloat16."""
    return leaf.dtype.kind == "V"


def _are_alike(saved: np.ndarray, fresh: np.ndarray) -> bool:
    return saved.shape == fresh.shape and _is_raw(saved) == _is_raw(fresh)


class OptimizeCheckpoint:
    """Saves the state of every start, and restores it only into the same problem."""

    def __init__(self, path: str | os.PathLike[str], space: Parameters, fresh: Runs) -> None:
        self._path = Path(path)
        self._fresh = fresh
        state = jax.tree.leaves_with_path(fresh.optimizer_state)
        self._problem = {
            "varied leaves": np.array(space.names),
            "starting points": np.asarray(fresh.x),
            "bounds": np.stack([space.lower, space.upper]),
            "optimiser settings": np.array([jax.tree_util.keystr(path) for path, _ in state], str),
        }

    def save(self, runs: Runs, histories: np.ndarray) -> None:
        """Replace the file in one move."""
        arrays = {f"state {k}": leaf for k, leaf in enumerate(jax.tree.leaves(runs))}
        with atomic_write(self._path) as file:
            np.savez(file, format=_FORMAT, histories=histories, **self._problem, **arrays)

    def restore(self, descent: Descent) -> tuple[Runs, np.ndarray] | None:
        """The saved state and histories, or None if there is no file yet."""
        if not self._path.exists():
            return None
        saved = self._read()
        for what, expected in self._problem.items():
            if not np.array_equal(saved[what], expected):
                raise self._refusal(f"is from a run with other {what}")
        fresh, structure = jax.tree.flatten(self._fresh)
        leaves = [saved[f"state {k}"] for k in range(len(fresh))]
        if not all(map(_are_alike, leaves, fresh)):
            raise self._refusal("is from a run with other optimiser settings")
        leaves = [
            leaf.view(like.dtype) if _is_raw(leaf) else leaf.astype(like.dtype)
            for leaf, like in zip(leaves, fresh, strict=True)
        ]
        runs = jax.tree.unflatten(structure, leaves)
        self._check_loss(runs, saved["histories"], descent)
        return runs, saved["histories"]

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with open(self._path, "rb") as file:
                saved = dict(np.lib.npyio.NpzFile(file))
        except (ValueError, EOFError, zipfile.BadZipFile) as error:
            raise self._refusal("is damaged, or is not a checkpoint of `optimize`") from error
        if str(saved.get("format")) != _FORMAT:
            raise self._refusal("is not a checkpoint of this version of `optimize`")
        return saved

    def _check_loss(self, runs: Runs, histories: np.ndarray, descent: Descent) -> None:
        """A function cannot be saved, so compare its value at the best saved point."""
        best = int(np.argmin(runs.best_loss))
        then = runs.best_loss[best]
        if not np.isfinite(then):
            return
        now = descent.loss_at(np.asarray(runs.best_x[best]))
        first_loss = histories[best, 0]
        # Another machine may take other steps in a solve, and round a loss near zero differently.
        if not np.isclose(now, then, rtol=1e-6, atol=1e-12 * abs(first_loss)):
            raise self._refusal(
                f"is from a run with another loss: its best point gave {then:.8g}, and now "
                f"gives {now:.8g}"
            )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self._path} {reason}. It was left as it is. Resume with the original "
            "arguments, or give another path to start afresh."
        )
