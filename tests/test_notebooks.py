"""Every notebook runs, is stored with clean outputs, and prints the figures that its text claims.

A claim in a notebook's metadata has a phrase of its `text`, a `pattern` whose group finds the
number in its outputs, and the range `between` which the phrase is true. All hold for the stored
outputs. They must hold for a reduced run too, unless they are marked `full_size`.
"""

import ast
import io
import re
import runpy
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

pytestmark = pytest.mark.slow

RUNNER = runpy.run_path(str(Path(__file__).parents[1] / "notebooks" / "run.py"))
each_notebook = pytest.mark.parametrize("path", RUNNER["NOTEBOOKS"], ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs_of(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def text_of(output):
    return output.get("text") or output.data["text/plain"]


def claims_of(notebook):
    return notebook.metadata.get("nmjax", {}).get("claims", [])


def assert_clean(notebook):
    """Every cell ran, in order, and drew or printed something finite with no warning or path."""
    cells = code_cells(notebook)
    outputs = outputs_of(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output.output_type != "error" and output.get("name") != "stderr", output
        assert not re.search(r"\b(nan|inf)\b|Warning|(^|\s)/\w+/| at 0x", text_of(output)), output


def run_here(notebook):
    """What the cells print. A kernel for each notebook would import and compile everything anew."""
    names = {"__name__": "__main__"}
    printed = io.StringIO()
    plt.switch_backend("agg")
    with plt.rc_context(), redirect_stdout(printed):
        for number, cell in enumerate(code_cells(notebook), start=1):
            *first, last = ast.parse(cell.source).body
            name = f"code cell {number}"
            # As in Jupyter, a last expression is shown unless a semicolon follows it.
            if isinstance(last, ast.Expr) and not cell.source.endswith(";"):
                exec(compile(ast.Module(first, []), name, "exec"), names)
                value = eval(compile(ast.Expression(last.value), name, "eval"), names)
                if value is not None:
                    print(repr(value))
            else:
                exec(compile(cell.source, name, "exec"), names)
            plt.close("all")
    return printed.getvalue()


def assert_claims_hold(notebook, claims, printed=None):
    markdown = " ".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    prose = " ".join(markdown.split())
    if printed is None:
        printed = "\n".join(map(text_of, outputs_of(notebook)))
    for claim in claims:
        assert claim["text"] in prose, f"The text no longer says {claim['text']!r}."
        found = [float(x) for x in re.findall(claim["pattern"], printed, re.MULTILINE)]
        low, high = claim["between"]
        assert found and all(low <= x <= high for x in found), (claim, found)


def test_the_notebooks_are_numbered_without_gaps():
    numbers = sorted(int(path.name.partition("_")[0]) for path in RUNNER["NOTEBOOKS"])
    assert len(numbers) >= 11 and numbers == list(range(1, len(numbers) + 1))


@pytest.mark.long
@pytest.mark.filterwarnings("error::UserWarning", "error::nmjax.AccuracyWarning")
@each_notebook
def test_a_reduced_run_bears_out_the_text(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(path, as_version=4)
    RUNNER["reduce"](notebook)
    printed = run_here(notebook)
    assert not re.search(r"\b(nan|inf)\b", printed), printed
    claims = [claim for claim in claims_of(notebook) if not claim.get("full_size")]
    assert claims
    assert_claims_hold(notebook, claims, printed)


@each_notebook
def test_the_stored_outputs_bear_out_the_text(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert_clean(notebook)
    assert_claims_hold(notebook, claims_of(notebook))
    assert not any("execution" in cell.metadata for cell in code_cells(notebook))
    assert not any(re.search(r"QUICK|nmjax\.examples", c.source) for c in code_cells(notebook))


@pytest.mark.parametrize("change", [{"between": [7, 8]}, {"text": "Unsaid."}, {"pattern": "(@)"}])
def test_a_false_claim_is_caught(change):
    notebook = nbformat.read(RUNNER["NOTEBOOKS"][0], as_version=4)
    with pytest.raises(AssertionError):
        assert_claims_hold(notebook, [{**claims_of(notebook)[0], **change}])


def test_the_runner_makes_substitutions_and_refuses_a_stale_one(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("depth = 5\ndepth")])
    notebook.metadata["nmjax"] = {"reduced": [["depth = 5", "depth = 2"]]}
    nbformat.write(notebook, tmp_path / "small.ipynb")
    notebook = RUNNER["execute"](tmp_path / "small.ipynb", quick=True)
    assert [text_of(output) for output in outputs_of(notebook)] == ["2"]
    with pytest.raises(ValueError, match="'depth = 5' 0 times"):
        RUNNER["reduce"](notebook)
