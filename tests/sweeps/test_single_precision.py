"""With JAX_ENABLE_X64=0, fits and all methods reach the accuracy that docs/sweeps.md states."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("single_precision_errors.py")

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def errors():
    paths = os.pathsep.join(map(str, SCRIPT.parents[1:3]))
    environment = os.environ | {"JAX_ENABLE_X64": "0", "PYTHONPATH": paths}
    # The hierarchy takes many steps here, so it needs the compiler's optimisations.
    environment["XLA_FLAGS"] = ""
    command = [sys.executable, "-W", "error::UserWarning", SCRIPT, "spin_boson"]
    return json.loads(subprocess.check_output(command, env=environment, timeout=600))


def test_a_fit_and_its_projection_meet_the_default_tolerance(errors):
    assert errors["baths"]["fit"] < 1e-6
    assert errors["baths"]["project"] < 2e-6


def test_every_method_gives_states_to_one_part_in_a_hundred_thousand(errors):
    model = errors["models"]["spin_boson"]
    assert model["dtype"] == "complex64"
    assert len(model["errors"]) == 7
    assert all(error < 1e-5 for error in model["errors"].values()), model["errors"]
