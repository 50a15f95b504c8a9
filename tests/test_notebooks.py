"""Every notebook runs at its reduced size, and is stored with clean outputs."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest

RUNNER = runpy.run_path(str(Path(__file__).parents[1] / "notebooks" / "run.py"))
each_notebook = pytest.mark.parametrize("path", RUNNER["NOTEBOOKS"], ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def assert_clean(notebook):
    """Every cell ran, in order, and drew or printed something finite with no warning or path."""
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output.output_type != "error" and output.get("name") != "stderr", output
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"\b(nan|inf)\b|Warning|(^|\s)/\w+/| at 0x", text), text


def test_all_nine_notebooks_are_found():
    assert [path.name[0] for path in RUNNER["NOTEBOOKS"]] == list("123456789")


@each_notebook
def test_runs_at_the_reduced_size(path):
    assert_clean(RUNNER["execute"](path, quick=True))


@each_notebook
def test_is_stored_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert_clean(notebook)
    assert not any("execution" in cell.metadata for cell in code_cells(notebook))
