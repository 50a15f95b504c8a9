"""The examples of the README and the manual run, and the reference is complete."""

import ast
import re
import textwrap
from pathlib import Path

import pytest

import nmjax as nm

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Every kind of fence, also indented, or inside a quotation.
FENCE = re.compile(
    r"^(?P<margin>[ \t>]*)(?P<mark>`{3,}|~{3,})(?P<label>[^`\n]*)\n"
    r"(?P<body>.*?)^(?P=margin)(?P=mark)",
    re.DOTALL | re.MULTILINE,
)
PYTHON_LABEL = re.compile(r"\b(i?py(thon)?\d?|pycon)\b", re.IGNORECASE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def is_python(body, label):
    """Whether a fence holds Python, whatever it is labelled."""
    if PYTHON_LABEL.search(label) or re.search(r"^\s*>>> ", body, re.MULTILINE):
        return True
    try:
        tree = ast.parse(textwrap.dedent(body))
    except SyntaxError:
        return False
    # A lone word or number parses too, and so does the shell's NAME=value.
    signs = ast.Call | ast.Import | ast.ImportFrom | ast.FunctionDef | ast.ClassDef
    if label not in ("bash", "toml"):
        signs |= ast.Assign
    return any(isinstance(node, signs) for node in ast.walk(tree))


def skipped_examples(text):
    """The line of each fence of Python that `test_examples_run` would not run."""
    lines = []
    for fence in FENCE.finditer(text):
        body = re.sub(f"(?m)^{re.escape(fence['margin'])}", "", fence["body"])
        if is_python(body, fence["label"].strip()) and not EXAMPLE.match(fence[0]):
            lines.append(1 + text.count("\n", 0, fence.start()))
    return lines


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_no_example_is_skipped(page):
    lines = skipped_examples(page.read_text("utf-8"))
    assert not lines, f"Fence the code at lines {lines} as ```python, with no indent."


@pytest.mark.parametrize(
    "fence",
    [
        "```py\nx\n```",
        "```python3\nx\n```",
        "```pycon\n>>> 1\n1\n```",
        '```python title="study.py"\nx\n```',
        "~~~python\nx\n~~~",
        "    ```python\n    x\n    ```",
        "> ```\n> nm.solve(H)\n> ```",
        "```text\nH = H0 + n\n```",
        "```text\n>>> 1 + 1\n2\n```",
        "```\nimport nmjax\n```",
    ],
)
def test_a_skipped_example_is_seen(fence):
    harmless = "```python\nx = 1\n```\n```bash\nX=1\n```\n```text\n1 of 2 members failed\n```\n"
    assert skipped_examples(harmless) == []
    assert skipped_examples(harmless + fence) == [10]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The example for Slurm must run as one process, even if the tests are themselves a job.
    monkeypatch.delenv("SLURM_NTASKS", raising=False)
    names = {}
    for number, example in enumerate(EXAMPLE.findall(page.read_text("utf-8"))):
        exec(compile(example, f"{page.name}, example {number + 1}", "exec"), names)
    assert names["nm"] is nm
    if page.name == "README.md":
        difference = (names["heat_current"](1.01) - names["heat_current"](0.99)) / 0.02
        assert abs(names["conductance"] / difference - 1) < 1e-3
        assert names["scan"].values.shape == (50, 50) and names["best"].loss < 0.1


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: nmjax\.(?:\w+\.)*(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(nm.__all__)
