"""A checkpoint gives back what was finished, and only to the sweep that wrote it."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax.sweeps import sweep
from nmjax.sweeps.chunks import ChunkRunner

DATA = Path(__file__).parents[1] / "data"
XS = np.arange(1.0, 11.0)


def weighted(nudge=0.0, inner_nudge=0.0, scale=2.0, act=jnp.sin, name="y", seed=0):
    """A new function each time. Its arrays are too long for a printed summary to show a nudge."""
    outer, inner = np.ones(5000), np.ones(5000)
    outer[2500] += nudge
    inner[2500] += inner_nudge
    nested, key = jax.jit(lambda x: jnp.sum(x * inner)), jax.random.key(seed)
    return lambda x: {
        name: act(scale * x * outer).sum() + nested(x),
        "key": jax.random.key_data(key),
    }


def run(folder, fn=None, xs=XS, **options):
    return sweep(fn or weighted(), {"x": xs}, checkpoint=folder, progress=False, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, run(folder, chunk_size=3)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


@pytest.fixture
def computed(monkeypatch):
    """The first member of every chunk that is computed."""
    starts, original = [], ChunkRunner.run
    monkeypatch.setattr(ChunkRunner, "run", lambda self, s: starts.extend(s) or original(self, s))
    return starts


def test_a_finished_sweep_is_only_read(finished, folder, computed):
    again = run(folder)
    np.testing.assert_array_equal(again.values["y"], finished[1].values["y"])
    assert (computed, again.chunk_size) == ([], 3)


def test_missing_and_damaged_chunks_alone_are_computed_again(finished, folder, computed):
    first, _, third, last = sorted(folder.iterdir())
    first.write_bytes(first.read_bytes()[:100])
    value = finished[1].values["y"][7].tobytes()
    third.write_bytes(third.read_bytes().replace(value, value[::-1]))
    last.rename(folder / f".{last.name}.abc.partial")
    again = run(folder, memory="1 GB")
    np.testing.assert_array_equal(again.values["y"], finished[1].values["y"])
    assert computed == [0, 6, 9]
    assert contents(folder).keys() == contents(finished[0]).keys()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"xs": XS + 1e-15 * (XS == 5)}, "parameters"),
        ({"xs": XS[:9]}, "parameters"),
        ({"grad": "x"}, "outputs"),
        ({"fn": weighted(name="z")}, "outputs"),
        ({"fn": weighted(act=jnp.cos)}, "function"),
        ({"fn": weighted(scale=2 + 1e-15)}, "constants"),
        ({"fn": weighted(nudge=1e-15)}, "constants"),
        ({"fn": weighted(inner_nudge=1e-15)}, "constants"),
        ({"fn": weighted(seed=1)}, "constants"),
        ({"chunk_size": 4}, "Leave out chunk_size=4"),
    ],
)
def test_a_different_sweep_is_refused_and_nothing_is_touched(folder, change, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        run(folder, **change)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("other", "message"),
    [({"xs": -XS, "chunk_size": 3}, "different sweep"), ({"chunk_size": 6}, "mixes runs")],
)
def test_one_file_from_another_run_is_refused(folder, tmp_path, other, message):
    run(tmp_path / "other", **other)
    shutil.copy(tmp_path / "other" / "chunk-000000006.npz", folder)
    with pytest.raises(ValueError, match=message):
        run(folder)


def test_causes_survive_a_resume(tmp_path):
    for _ in range(2):
        with pytest.warns(RuntimeWarning):
            result = run(tmp_path, lambda x: jnp.log(x - 1))
        assert result.failures == {(0,): "NaN or inf in value."}


def test_a_checkpoint_with_larger_chunks_than_the_default_keeps_them(tmp_path, computed):
    run(tmp_path, chunk_size=10)
    assert run(tmp_path).chunk_size == 10 and computed == [0]


def test_a_checkpoint_of_the_release_gives_its_finished_values():
    loaded = nm.load(DATA / "version_1_sweep")
    members = [0, 1, 2, 3, 8]
    products = np.outer([1, 2, 3], [10, 20, 30]).ravel()
    assert loaded.parameters["member"].tolist() == members and loaded.chunk_size == 4
    np.testing.assert_array_equal(loaded.values, products[members, None] + np.arange(2))
    assert not loaded.failed.any() and not loaded.doubtful.any()


def test_a_checkpoint_of_the_release_gives_its_gradients_and_failures():
    loaded = nm.load(DATA / "version_1_sweep_with_gradients")
    expected = [[1, np.nan, 3], [1, 16, 81], [1 / 2, np.nan, 1 / 6], [2, -8, 18]]
    np.testing.assert_allclose(loaded.values, expected, rtol=1e-15)
    assert list(loaded.failures) == [(1,)] and "root" in loaded.failures[(1,)]


def test_a_checkpoint_that_cannot_be_resumed_says_how_to_read_it(tmp_path):
    folder = shutil.copytree(DATA / "version_1_sweep", tmp_path / "old")
    grid = {"x": [1.0, 2.0, 3.0], "y": [10.0, 20.0, 30.0]}
    with pytest.raises(ValueError, match=r"`nm\.load\('.*old'\)` reads its finished values"):
        sweep(lambda x, y: x * y - jnp.arange(2), grid, checkpoint=folder, progress=False)
    assert contents(folder) == contents(DATA / "version_1_sweep")


def test_a_path_that_is_not_a_folder_is_refused_before_any_work(tmp_path, computed):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(OSError, match="must be a folder"):
        run(tmp_path / "file")
    assert not computed and (tmp_path / "file").read_text() == "kept"
