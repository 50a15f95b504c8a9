"""The examples of the README and the manual run, and the reference is complete."""

import re
from pathlib import Path

import pytest

import nmjax as nm

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for number, example in enumerate(EXAMPLE.findall(page.read_text("utf-8"))):
        exec(compile(example, f"{page.name}, example {number + 1}", "exec"), names)
    assert names["nm"] is nm
    if page.name == "README.md":
        assert names["result"].heat_currents.shape == (1000, 1)
        assert -1 < names["result"].expect(names["sz"])[-1] < 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: nmjax\.(?:\w+\.)*(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(nm.__all__)
