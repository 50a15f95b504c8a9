import dataclasses
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax.baths.shifted import Shifted
from nmjax.io.archive import SAVED_CLASSES
from nmjax.linalg.sparse import as_sparse
from nmjax.solvers.ados import AuxiliaryOperators

DATA = Path(__file__).parents[1] / "data"
BATH = nm.ExponentSum([[0.1 + 0.2j, 0.3], [0.4, 0.5]], [1 - 2j, 3])


def baths():
    ohmic, lead = nm.Ohmic(0.5, 0.1, 2.0, 1.5), nm.LorentzianLead(0.1, 0.2, 0.3, 4.0, 0.5)
    w, y = [0.0, 1.0, 2.5], [0.0, 0.3, 0.1]
    return [
        BATH,
        nm.LeadExponents(BATH, nm.ExponentSum(1j, 2), 0.25),
        ohmic + nm.DrudeLorentz(1.0, 0.1, 2.0) + nm.Underdamped(0.0, 0.2, 0.3, 1.5),
        ohmic.emission,
        nm.SpectralDensity(lambda w: w * (3 - w), 0.3, w_max=3),
        nm.CorrelationFunction(lambda t: 1 - 0.1j * t, 3.0),
        nm.Tabulated(w, y, 0.2, includes_pi=False),
        nm.TabulatedSpectrum(w, y),
        nm.TabulatedCorrelation(w, [1, 0.5j, 0]),
        lead.absorption,
        nm.TabulatedLead(w, y, 0.1, 1.0),
    ]


def results():
    states = jnp.array([[[1, 0], [0, 0]], [[0.7, 0.1j], [-0.1j, 0.3]]])
    ts, ok, currents = jnp.array([0.0, 1.0]), jnp.int32(0), jnp.array([[0.0], [-0.2]])
    run = nm.Result(ts, ok, jnp.int32(7), "Redfield", (2,), states, heat_currents=currents)
    pulses = [
        nm.PiecewiseConstant([0.1, 0.2], 2.0, bounds=(-1, 1)),
        nm.Spline([0.1, 0.2, 0.3], 2.0),
        nm.Fourier([0.1, 0.2], 2.0),
        nm.Gaussian(0.1, 1.0, 0.3),
    ]
    grid, losses = np.array([1.0, 2.0]), np.array([3.0, 0.5])
    return [
        run,
        nm.SteadyState(states[1], currents[1], ok, "Redfield"),
        nm.Comparison(ts, "a", {"a": run}, {"a": 0 * ts}, {"a": 0.1}, {"a": 2.0}, {"b": "why"}),
        nm.SweepResult({"x": losses}, {}, {"T": grid}, ("T",), (2,), {(1,): "why"}, 2, 0.5),
        nm.OptimizeResult(pulses, 0.5, losses, losses[None], "converged", "Done.", ("x",)),
        {"numbers": (1, 2.5, 3j, np.float32(4), True, None, float("inf")), 7: "ω"},
    ]


def newer_classes():
    state, c = jnp.eye(2) / 2, BATH.c[0]
    final = nm.ExtendedState(state, 1.0, 2.0, {"x": state}, c, BATH.nu, "Redfield", (("a", (2,)),))
    newer = [final, nm.PowerSpectrum(lambda w: np.exp(-(w**2)))]
    return newer + as_sparse([np.eye(40)])


def signals_and_reports():
    ts = np.arange(2.0)
    values = np.array([[1, 2j], [3, 4]])
    exact = nm.ExponentSum([0.1], [1.0])
    return [
        nm.ThirdOrderResponse(values, 2 * values, ts, ts[0], ts),
        AuxiliaryOperators(np.array([[0], [1]]), np.stack([values] * 2), exact.nu, np.array([0])),
        nm.fit_report(nm.ExponentSum([0.11], [1.0]), exact, t_max=5, frequencies=[1.0]),
    ]


def pulses_and_noises():
    envelope = nm.Pinned(nm.Sampled([0, 0.1j, 0.2, 0.1, 0], np.arange(5.0)))
    shaped = nm.Tapered(nm.Filtered(envelope, 3.0), 0.5)
    x = np.arange(4.0)
    return [
        nm.Carrier(shaped, 5.0, phase=0.3),
        nm.Carrier(0.1, 5.0),
        envelope.conj(),
        nm.Kicks.cpmg(2, 3.0),
        nm.OneOverF(0.3, 0.1, 10.0),
        nm.QuasiStatic(0.2),
        Shifted(nm.Ohmic(0.5, 0.1, 2.0, 1.5), np.array(1.0)),
        nm.LorentzianPeaks(0.2, 6.0, 1.0),
        nm.least_squares(lambda slope: slope * x, 1.0, [0.1, 1.9, 4.1, 5.9], sigma=0.1),
    ]


def tensors_and_leads():
    tensor = nm.solve(
        np.eye(2), [nm.Coupling(np.diag([0, 1]), BATH)], [1, 0], [1], nm.ProcessTensor(4)
    )
    return [tensor.chosen, nm.Exact(tol=1e-2), nm.WideBandLead(1.0, 0.2, 0.1)]


def assert_same(found, expected, met=None):
    assert type(found) is type(expected)
    if met is not None:
        met.add(type(found))
    if isinstance(expected, nm.SpectralDensity | nm.PowerSpectrum | nm.CorrelationFunction):
        # A later release, or another processor, may sample the function elsewhere.
        np.testing.assert_allclose(found.correlation([0, 2]), expected.correlation([0, 2]), 1e-9)
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            if field.name != "_refitter":  # A compiled model is not saved.
                assert_same(getattr(found, field.name), getattr(expected, field.name), met)
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()), met)
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, met)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.fixture
def path(tmp_path):
    nm.save(tmp_path / "saved", BATH)
    return tmp_path / "saved"


def test_every_class_survives_a_round_trip(path):
    value = [baths(), results(), newer_classes(), signals_and_reports(), pulses_and_noises()]
    value.append(tensors_and_leads())
    met = set()
    nm.save(path, value)
    assert_same(nm.load(path), value, met)
    assert met >= set(SAVED_CLASSES.values())
    assert [file.name for file in path.parent.iterdir()] == ["saved"]


@pytest.mark.parametrize(
    ("version", "make"), [(1, baths), (1, results), (2, baths), (2, results), (2, newer_classes)]
)
def test_files_of_earlier_versions_still_load(version, make):
    assert_same(nm.load(DATA / f"version_{version}_{make.__name__}.npz"), make())


def test_every_public_bath_can_be_saved():
    kinds = [x for x in vars(nm).values() if isinstance(x, type)]
    concrete = {x for x in kinds if issubclass(x, nm.Environment | nm.Lead)}
    assert concrete - {nm.Environment, nm.Lead} <= set(SAVED_CLASSES.values())


def test_a_failed_save_keeps_the_old_file(path):
    with pytest.raises(TypeError, match=r"`value\[1\]` holds a function"):
        nm.save(path, [BATH, lambda t: t])
    with pytest.raises(TypeError, match="holds a ndarray"):
        nm.save(path, np.array([{}]))
    with pytest.raises(TypeError, match="`value.c` is traced"):
        jax.eval_shape(lambda bath: nm.save(path, bath), BATH)
    with pytest.raises(TypeError, match=r"save\(path, value\)"):
        nm.save(BATH, path)
    assert_same(nm.load(path), BATH)


def test_truncation_is_reported(path):
    whole = path.read_bytes()
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            nm.load(path)


def test_a_flipped_bit_never_gives_other_numbers(path):
    whole, refusals = path.read_bytes(), 0
    for position in range(0, len(whole), 5):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << position % 8
        path.write_bytes(damaged)
        try:
            assert_same(nm.load(path), BATH)
        except ValueError:
            refusals += 1
    assert refusals > len(whole) / 10


def test_foreign_files_are_refused(path):
    other = path.with_name("other.npz")
    np.savez(other, c=np.ones(2))
    for content in (other.read_bytes(), pickle.dumps({"c": 1}), b"0 0\n1 2\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not written by `nmjax.save`"):
            nm.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 4}, "version 4 .* Upgrade nmjax"),
        ({"value": {"class": "Path", "fields": {}}}, "unknown entry"),
        ({"value": {"class": "Ohmic", "fields": {}}}, "wrong fields"),
        ({"value": {"class": "ExponentSum", "fields": {"c": 1, "nu": -1}}}, "Re nu > 0"),
    ],
)
def test_a_manifest_that_save_would_not_write_is_refused(tmp_path, changes, message):
    manifest = {"format": "nmjax", "version": 1, "value": None} | changes
    np.savez(tmp_path / "edited.npz", manifest=json.dumps(manifest))
    with pytest.raises(ValueError, match=message):
        nm.load(tmp_path / "edited.npz")
