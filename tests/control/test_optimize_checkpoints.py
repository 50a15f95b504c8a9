"""A resumed optimisation equals an unbroken one, with any optimiser and from any release."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nmjax as nm

pytestmark = pytest.mark.slow

DATA = Path(__file__).parents[1] / "data"
PARAMS = {"pulse": nm.PiecewiseConstant([0.0, 0.0], 2.0), "x": 0.5}


def loss(p):
    return jnp.sum((p["pulse"].amplitudes - np.array([1, -2])) ** 4) + (p["x"] - 3) ** 2


def run(**options):
    return nm.optimize(loss, PARAMS, progress=False, **options)


@pytest.mark.parametrize(
    ("optimizer", "saved_loss"), [("lbfgs", 5.00538951772778), ("adam", 15.618265609044483)]
)
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_a_release_resumes(version, optimizer, saved_loss, tmp_path):
    path = shutil.copy(DATA / f"version_{version}_optimize_{optimizer}.npz", tmp_path)
    options = {"optimizer": optimizer, "starts": 2}
    assert run(steps=4, checkpoint=path, **options).loss == saved_loss
    resumed = run(steps=8, checkpoint=path, **options)
    assert resumed.loss < saved_loss
    np.testing.assert_allclose(resumed.histories, run(steps=8, **options).histories, rtol=1e-10)


OPTIMIZERS = {
    "random key": optax.noisy_sgd(0.01, key=0),
    "line search": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(9)),
    "no state": optax.scale(-0.01),
    "bfloat16": optax.adam(0.1, mu_dtype=jnp.bfloat16),
    "injected": optax.inject_hyperparams(optax.adam)(optax.linear_schedule(0.1, 0.01, 5)),
    "wrapped extra argument": optax.MultiSteps(optax.polyak_sgd(), 2),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optax_optimiser_resumes_to_the_same_bits(name, tmp_path):
    options = {"optimizer": OPTIMIZERS[name], "starts": 2}
    run(steps=3, checkpoint=tmp_path / "run", **options)
    resumed, whole = run(steps=7, checkpoint=tmp_path / "run", **options), run(steps=7, **options)
    np.testing.assert_array_equal(resumed.histories, whole.histories)
    assert whole.history[-1] < whole.history[3]


@pytest.mark.parametrize(
    "optimizer", [optax.lookahead(optax.sgd(0.1), 2, 0.5), optax.contrib.sophia(0.1)]
)
def test_an_optimiser_that_needs_more_is_refused_before_any_file_is_written(optimizer, tmp_path):
    with pytest.raises(TypeError, match="`optimizer` cannot be used.*It raised"):
        run(optimizer=optimizer, checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())
