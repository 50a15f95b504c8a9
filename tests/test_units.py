import jax
import numpy as np
import pytest
from scipy import constants

from nmjax.baths import units

CODATA = {name: value for name, (value, *_) in constants.physical_constants.items()}


@pytest.mark.parametrize(
    ("unit", "to", "expected"),
    [
        ("eV", "cm^-1", CODATA["electron volt-inverse meter relationship"] / 100),
        ("meV", "1/cm", 8.065544),
        ("eV", "K", CODATA["electron volt-kelvin relationship"]),
        ("K", "GHz", CODATA["kelvin-hertz relationship"] / 1e9),
        ("GHz", "rad/ns", 2 * np.pi),
        ("cm-1", "100 cm^-1", 0.01),
        ("µeV", "mK", CODATA["electron volt-kelvin relationship"] / 1e3),
        ("ps", "fs", 1000),
        ("hbar/eV", "fs", CODATA["reduced Planck constant in eV s"] * 1e15),
        ("ps", "hbar/(100 cm^-1)", 2 * np.pi * constants.c * 1e-8),
        ("ns", "hbar/GHz", 2 * np.pi),
    ],
)
def test_factors_agree_with_codata(unit, to, expected):
    assert units.convert(1, unit, to) == pytest.approx(expected, rel=2e-8)
    assert units.convert(expected, to, unit) == pytest.approx(1, rel=2e-8)


def test_a_phase_does_not_depend_on_the_unit():
    for unit in ("meV", "cm^-1", "K", "THz", "rad/fs"):
        phase = units.convert(2.0, "GHz", unit) * units.convert(0.5, "ns", f"hbar/{unit}")
        assert phase == pytest.approx(2 * np.pi)


def test_lists_and_tracers_convert():
    np.testing.assert_allclose(units.convert([1, 2], "eV", "meV"), [1000, 2000])
    assert jax.grad(lambda x: units.convert(x, "eV", "meV"))(1.0) == pytest.approx(1000)


@pytest.mark.parametrize(
    ("unit", "to", "message"),
    [
        ("MeV", "eV", "Unknown unit 'MeV'"),
        ("0 eV", "eV", "positive multiple"),
        ("hbar/ps", "fs", "Unknown unit"),
        ("", "eV", "Unknown unit"),
        ("fs", "meV", "'hbar/meV'"),
    ],
)
def test_bad_units_are_named(unit, to, message):
    with pytest.raises(ValueError, match=message):
        units.convert(1, unit, to)
