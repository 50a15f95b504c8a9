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
        ("", "0", False, None),
        ("", "1", False, "before `import jax`"),
    ],
)
def test_what_the_import_does(before, variable, is_double, warning, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    if variable:
        monkeypatch.setenv("JAX_ENABLE_X64", variable)
    set_flag = jax.config.update  # An alias, so that this test's own frame holds no choice.
    set_flag("jax_enable_x64", False)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            script = f"{before}\nstart()\nfound = is_double()\n{OFF}"
            names = {"jax": jax, "start": precision._choose_precision, **vars(precision)}
            exec(script, names)
    finally:
        set_flag("jax_enable_x64", True)
    assert names["found"] == is_double
    assert [warning in str(w.message) for w in caught] == [True] * bool(warning)


def test_a_script_that_chose_single_precision_keeps_it():
    script = f"import jax; {OFF}; import nmjax; assert nmjax.Ohmic(1, 1, 1).T.dtype == 'float32'"
    variables = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    root = Path(__file__).parents[1]
    subprocess.run([sys.executable, "-c", script], check=True, env=variables, cwd=root)
