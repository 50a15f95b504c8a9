"""The names that docstring examples may use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm


@pytest.fixture(autouse=True)
def example_names(doctest_namespace):
    doctest_namespace.update(nm=nm, np=np, jax=jax, jnp=jnp)
