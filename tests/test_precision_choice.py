import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import pytest

from nmjax._util import precision

pytestmark = pytest.mark.slow

OFF = 'jax.config.update("jax_enable_x64", False)'
SCRIPT = f"import jax; {OFF}; import nmjax; assert nmjax.Ohmic(1, 1, 1).T.dtype == 'float32'"


def imported_by(code):
    """Whether `code` has 64 bits after `start()`, which stands for the import. And any warnings."""
    names = {"jax": jax, "start": precision._choose_precision, **vars(precision)}
    jax.config.update(precision.FLAG, False)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            exec(code, names)
    finally:
        jax.config.update(precision.FLAG, True)
    return names["found"], [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "before, variable, is_double, warning",
    [
        ("", None, True, None),
        (OFF, None, False, None),
        (OFF.replace("False", "1 > 2"), None, False, None),
        (OFF.replace("False", "True"), "0", True, None),
        ('jax.config.read("jax_enable_x64")', None, True, None),
        (f"def unused(): {OFF}", None, True, None),
        (f"if not jax: {OFF}", None, True, "Move the update below"),
        (f"with warnings.catch_warnings(): {OFF}", None, False, None),
        (f"x = 1; {OFF}", None, False, None),
        ("", "0", False, None),
        ("", "1", False, "before `import jax`"),
    ],
)
def test_what_the_import_does(before, variable, is_double, warning, monkeypatch, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"{before}\nstart()\nfound = is_double()\n{OFF}")
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    if variable:
        monkeypatch.setenv("JAX_ENABLE_X64", variable)
    found, messages = imported_by(compile(script.read_text(), script, "exec"))
    assert found == is_double
    assert len(messages) == (1 if warning else 0)
    assert all(warning in message for message in messages)


@pytest.mark.parametrize(
    ("body", "is_double"),
    [(f"if jax:\n  {OFF}\n  start()", False), (f"if not jax:\n  {OFF}\nelse:\n  start()", True)],
    ids=["same branch", "other branch"],
)
def test_an_import_inside_a_branch(body, is_double, monkeypatch, tmp_path):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    script = tmp_path / "script.py"
    script.write_text(f"{body}\nfound = is_double()")
    assert imported_by(compile(script.read_text(), script, "exec")) == (is_double, [])


def test_code_with_no_source_that_names_the_flag_gets_a_warning(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    is_double, (message,) = imported_by(f"{OFF}\nstart()\nfound = is_double()")
    assert is_double and "cannot tell" in message


@pytest.mark.parametrize(
    "arguments", [["-c", SCRIPT, "its", "own"], ["script.py"]], ids=["-c", "file"]
)
def test_a_script_that_chose_single_precision_keeps_it(arguments, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    variables = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    variables["PYTHONPATH"] = str(Path(__file__).parents[1])
    subprocess.run([sys.executable, *arguments], check=True, env=variables, cwd=tmp_path)
