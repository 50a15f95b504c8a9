"""Execute the notebooks and store their outputs: `python notebooks/run.py [--quick] [names]`.

A notebook's metadata may hold, under "nmjax":

- "reduced": pairs of a piece of its code and a cheaper piece, which a quick run puts in its place.
- "claims": the figures in its text, which `tests/test_notebooks.py` checks.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

from nmjax._util.atomic import atomic_write

# In the order of their numbers, with 10 after 9.
NOTEBOOKS = sorted(
    Path(__file__).resolve().parent.glob("*.ipynb"), key=lambda p: (p.name.find("_"), p.name)
)


def reduce(notebook):
    """Make the substitutions of a quick run, each of which must match in exactly one place."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for full, cheap in notebook.metadata.get("nmjax", {}).get("reduced", []):
        if (count := sum(cell.source.count(full) for cell in cells)) != 1:
            raise ValueError(
                f"The code holds {full!r} {count} times, and not once. Update `nmjax.reduced` in "
                "the notebook's metadata."
            )
        for cell in cells:
            cell.source = cell.source.replace(full, cheap)


def execute(path, *, quick):
    """Run a notebook in a new kernel of this Python, and return it with its outputs."""
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    environment["NMJAX_PROGRESS"] = "0"  # Or the stored output would keep its clock.
    if quick:
        reduce(notebook)
        # At this size nearly all the time goes into compiling, so XLA should not optimise.
        flags = environment.get("XLA_FLAGS", "")
        environment["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0".strip()
    with tempfile.TemporaryDirectory() as folder:
        local = {"transport": "ipc", "ip": os.path.join(folder, "kernel")}
        # With no folders to search, an installed kernel of the same name cannot be picked.
        manager = AsyncKernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            **(local if os.name == "posix" else {"ip": "127.0.0.1"}),
        )
        client = NotebookClient(
            notebook,
            manager,
            timeout=150 if quick else 1800,
            record_timing=False,
            coalesce_streams=True,
        )
        return client.execute(cwd=folder, env=environment, cleanup_kc=True)


def main():
    parser = argparse.ArgumentParser(description="Execute the notebooks and store their outputs.")
    parser.add_argument(
        "names", nargs="*", help="numbers or parts of file names, such as 4 or kerr"
    )
    parser.add_argument("--quick", action="store_true", help="run at a reduced size, store nothing")
    arguments = parser.parse_args()
    chosen = set() if arguments.names else set(NOTEBOOKS)
    for name in arguments.names:
        numbered = {path for path in NOTEBOOKS if path.name.startswith(f"{name}_")}
        matches = numbered or {path for path in NOTEBOOKS if Path(name).name in path.name}
        if not matches:
            parser.error(f"no notebook matches {name!r}: {', '.join(p.stem for p in NOTEBOOKS)}")
        chosen |= matches

    failed = []
    for path in sorted(chosen, key=NOTEBOOKS.index):
        start = time.perf_counter()
        try:
            notebook = execute(path, quick=arguments.quick)
        except (CellExecutionError, CellTimeoutError, DeadKernelError, ValueError) as error:
            print(f"{path.name}: {error}", file=sys.stderr)
            failed.append(path.name)
            continue
        if not arguments.quick:
            with atomic_write(path) as file:
                file.write(f"{nbformat.writes(notebook)}\n".encode())
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if failed:
        sys.exit(f"Failed, and left unchanged: {', '.join(failed)}")


if __name__ == "__main__":
    main()
