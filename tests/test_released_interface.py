"""A program written against a release keeps working: its names, arguments and defaults stay."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from interface import MODULES, interface

DATA = Path(__file__).parent / "data"
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
# Their `t` defaults to None, which does what the default 0.0 did. An explicit 0.0 was ignored.
STARTS_AT_ITS_OWN_TIME = {"nmjax.correlation", "nmjax.multitime_correlation", "nmjax.g2"}


def breaks(old, new):
    """Why a call that fits the parameters `old` may not fit `new`, if there is a reason."""
    if not isinstance(old, list):
        return old is not None and old != new and "its value changed"
    # A parameter that was required may gain a default.
    required = [p[0] for p in old if p[2] is None]
    new = [[*p[:2], None] if p[0] in required else p for p in new]
    if missing := [p[0] for p in old if p not in new]:
        return f"{missing} went, or changed kind or default"
    positional = [p for p in old if p[1] != "KEYWORD_ONLY" and p[1] not in VARIADIC]
    if positional != new[: len(positional)]:
        return "its positional parameters moved"
    required = [p[0] for p in new if p not in old and p[2] is None and p[1] not in VARIADIC]
    return required and f"it now requires {required}"


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_every_released_name_and_signature_stands(release):
    released = json.loads((DATA / f"interface_{release}.json").read_text())
    now = interface()
    for name in set(released) & STARTS_AT_ITS_OWN_TIME:
        released[name] = [[*p[:2], "None"] if p[0] == "t" else p for p in released[name]]
    assert len(released) > 400 and not set(released) - set(now)
    assert not {name: why for name, old in released.items() if (why := breaks(old, now[name]))}


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    "new", [[A], [B, A], [A, [*B[:2], "2"]], [A, B, ["c", "KEYWORD_ONLY", None]]]
)
def test_the_comparison_sees_a_break(new):
    assert breaks([A, B], new) and not breaks([A, B], [A, B, ["c", "KEYWORD_ONLY", "0"]])


def test_the_public_modules_import_by_name_in_a_new_process():
    imports = "; ".join(f"import {name}" for name in MODULES)
    checks = "assert nmjax.rates.G is G and nmjax.examples.models.kerr and nmjax.plot.__name__"
    code = f"from nmjax.rates import G; {imports}; {checks}"
    subprocess.run([sys.executable, "-c", code], check=True)
