"""What a sweep computes, on plain JAX functions with closed forms."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax.sweeps import sweep


def quietly(fn, grid=None, **options):
    return sweep(fn, grid, progress=False, **options)


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.long)])
def test_every_member_lands_at_its_index_whatever_the_chunk_size(seed):
    rng = np.random.default_rng(seed)
    z, a = rng.normal(size=rng.integers(1, 6)), rng.normal(size=rng.integers(1, 6))
    u, v = rng.normal(size=(2, 4))
    result = quietly(
        lambda z, a, u, v: {"sum": z + 2 * a + 3 * u, "pair": (jnp.stack([u, 1j * v]), a > 0)},
        {"z": z, "a": a},
        zipped={"u": u, "v": v},
        chunk_size=int(rng.integers(1, 30)),
    )
    assert (result.dims, result.shape) == (("z", "a", "point"), (len(z), len(a), 4))
    np.testing.assert_allclose(result.values["sum"], z[:, None, None] + 2 * a[:, None] + 3 * u)
    np.testing.assert_array_equal(result.values["pair"][0][-1, 0], np.stack([u, 1j * v], -1))
    np.testing.assert_array_equal(result.values["pair"][1][0, :, 0], a > 0)
    assert result.parameters_at((0, -1, 2)) == {"z": z[0], "a": a[-1], "u": u[2], "v": v[2]}
    assert not result.failed.any()


def test_operators_and_baths_can_be_swept():
    qutip = pytest.importorskip("qutip")
    operators = [qutip.sigmaz(), 3 * qutip.qeye(2)]
    listed = [nm.ExponentSum([c, 0.0], [2.0, 1.0]) for c in (1.0, 2.0)]
    batched = nm.ExponentSum([[1.0, 0.0], [2.0, 0.0]], [2.0, 1.0])
    for baths in (listed, batched):
        result = quietly(
            lambda H, bath: H[1, 1] * bath.power_spectrum(0.0), {"H": operators, "bath": baths}
        )
        np.testing.assert_allclose(result.values, [[-1, -2], [3, 6]])


def test_a_changed_global_is_seen_by_the_next_sweep():
    def scaled(x):
        return scale * x

    for scale in (1.0, 2.0):
        assert quietly(scaled, {"x": [3.0]}).values == 3 * scale


def looped_exp(x):
    """Has no reverse mode."""
    return jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * jnp.exp(x / 2)), (0, 1.0)
    )[1]


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda y, g: (y * g,))


@pytest.mark.parametrize("exp", [looped_exp, reverse_only_exp])
@pytest.mark.parametrize("outputs", [1, 5])
def test_gradients_of_complex_values_match_finite_differences(exp, outputs):
    ts = np.arange(1.0, 1 + outputs)

    def wave(w, v):
        return {"wave": exp(0.1 * w) * jnp.exp(1j * ts * (v[0] + 2 * v[1])), "count": 3}

    def expected(w, v):
        return np.exp(0.1 * w + 1j * ts * (v[0] + 2 * v[1]))

    result = quietly(wave, {"w": [1, 2], "v": [[0.1, 0.2], [0.3, 0.7]]}, grad=["w", "v"])
    w, v, h = 2.0, np.array([0.1, 0.2]), 1e-6
    by_w = (expected(w + h, v) - expected(w - h, v)) / (2 * h)
    by_v = [(expected(w, v + step) - expected(w, v - step)) / (2 * h) for step in h * np.eye(2)]
    np.testing.assert_allclose(result.gradients["w"]["wave"][1, 0], by_w, rtol=1e-7)
    np.testing.assert_allclose(result.gradients["v"]["wave"][1, 0], np.transpose(by_v), rtol=1e-7)
    assert result.gradients["w"]["count"] is None


def test_chunks_fit_the_memory_budget():
    def largest(x):
        return jnp.sort(jnp.sin(x * jnp.arange(1000.0)))[-2]  # 8 kB that cannot be fused away

    xs = np.linspace(1, 2, 2000)
    small, large = (quietly(largest, {"x": xs}, memory=size) for size in ("100 kB", 1e6))
    assert 2 <= small.chunk_size <= 12 < 20 <= large.chunk_size <= 125
    np.testing.assert_allclose(small.values, np.sort(np.sin(xs[:, None] * np.arange(1000)))[:, -2])
    with pytest.raises(MemoryError, match=r"One member needs .* kB, but `memory` allows 1 kB"):
        quietly(largest, {"x": xs}, memory=1000)


@pytest.mark.parametrize(("members", "chunks"), [(3, 3), (20, 10), (995, 10), (20_480, 20)])
@pytest.mark.on_cpu
def test_the_default_chunk_leaves_several_checkpoints(members, chunks, tmp_path):
    xs = np.arange(float(members))
    result = quietly(lambda x: 2 * x, {"x": xs}, checkpoint=tmp_path, devices=jax.devices()[:1])
    assert len(list(tmp_path.iterdir())) == chunks
    np.testing.assert_array_equal(result.values, 2 * xs)


def test_the_compiler_corrects_a_low_estimate_of_memory():
    @jax.custom_batching.custom_vmap
    def hungry_in_a_batch(x):
        return x

    @hungry_in_a_batch.def_vmap
    def _(size, batched, x):
        return jnp.sort(x[:, None] + jnp.arange(1000.0))[:, 0], True

    result = quietly(lambda x: hungry_in_a_batch(x), {"x": np.arange(200.0)}, memory="100 kB")
    assert result.chunk_size <= 12
    np.testing.assert_array_equal(result.values, np.arange(200.0))


def test_xarray_labels_values_gradients_and_failures():
    pytest.importorskip("xarray")
    with pytest.warns(RuntimeWarning):
        result = quietly(
            lambda T, w, v: {"rate": jnp.log(T) * w * v, "w": 2 * w},
            {"T": [-1.0, 2.0]},
            zipped={"w": [1.0, 3.0], "v": [[1.0, 2.0], [3.0, 4.0]]},
            grad=True,
        )
    data = result.to_xarray()
    assert data.rate.dims == ("T", "point", "rate_dim_0")
    member = data.sel(T=2.0).isel(point=1)
    assert (member.w, member.w_, member.failed, member.cause) == (3, 6, False, "")
    np.testing.assert_allclose(member.drate_dT, [4.5, 6])
    np.testing.assert_allclose(member.drate_dv, 3 * np.log(2) * np.eye(2))
    assert data.failed.sel(T=-1.0).all()


def test_xarray_names_its_extra_when_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="`xarray` extra"):
        quietly(lambda x: x, {"x": [1.0]}).to_xarray()


def test_progress_goes_to_stderr_unless_turned_off(capsys):
    sweep(lambda x: x, {"x": np.arange(7.0)}, chunk_size=3)
    shown = capsys.readouterr()
    assert "7/7" in shown.err and not shown.out
    quietly(lambda x: x, {"x": [1.0]})
    assert capsys.readouterr() == ("", "")


ONE = {"x": [1.0]}
HUGE = np.arange(1e5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "Nothing to sweep"),
        ({"grid": [1.0]}, TypeError, "`grid` must map"),
        ({"grid": {"x": []}}, ValueError, "`x` needs one or more"),
        ({"grid": {"x": 1.0}}, ValueError, "functools.partial"),
        ({"grid": {"x": None}}, ValueError, "`x` needs one or more"),
        ({"grid": {"x": ["a"]}}, TypeError, "values of `x` must be"),
        ({"grid": {"x": [[1.0], [1.0, 2.0]]}}, ValueError, "`x` differ in shape"),
        ({"grid": {"x": nm.ExponentSum([1, 1], [1, 2])}}, ValueError, "single bath"),
        ({"grid": ONE, "zipped": ONE}, ValueError, "both `grid` and `zipped`"),
        ({"grid": {"point": [1]}, "zipped": ONE}, ValueError, "Rename"),
        ({"zipped": {"x": [1], "y": [1, 2]}}, ValueError, "equal lengths"),
        ({"grid": ONE, "grad": "y"}, ValueError, "`grad` must be"),
        ({"grid": {"x": [1j]}, "grad": "x"}, TypeError, "real parameters"),
        ({"grid": ONE, "chunk_size": 0}, ValueError, "`chunk_size` must be"),
        ({"grid": ONE, "chunk_size": 1, "memory": 1}, ValueError, "only one"),
        ({"grid": ONE, "memory": "lots"}, ValueError, "`memory` must be"),
        ({"grid": ONE, "devices": 2}, ValueError, "`devices` must list"),
        ({"grid": ONE, "checkpoint": True}, TypeError, "`checkpoint` must be"),
        ({"grid": ONE, "max_diagnoses": -1}, ValueError, "`max_diagnoses` must be"),
        ({"grid": {"x": HUGE, "y": HUGE, "z": HUGE}}, MemoryError, "Return less"),
        ({"grid": ONE, "fn": 3}, TypeError, "`fn` must be"),
        ({"grid": ONE, "fn": lambda x: None}, TypeError, "floating-point"),
        ({"grid": ONE, "fn": lambda x: x > 0}, TypeError, "floating-point"),
        ({"grid": ONE, "fn": lambda x: (x, object())}, TypeError, "cannot be stacked"),
        ({"grid": ONE, "fn": lambda x: np.sin(x)}, TypeError, "traces `fn` once"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(arguments, error, message):
    with pytest.raises(error, match=message):
        sweep(**{"fn": lambda x, **_: x, **arguments})


def test_a_sweep_under_a_transformation_is_refused():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda xs: quietly(lambda x: x, {"x": xs}).values)(jnp.ones(2))
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda a: quietly(lambda x: a * x, ONE).values)(1.0)
