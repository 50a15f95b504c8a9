"""Batched LAPACK calls can deadlock on a CPU, so every factorisation must take the guarded way."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax._jax.factorisations import eigh, qr, svd

pytestmark = pytest.mark.slow

PACKAGE = Path(nm.__file__).parent
# `refit` reads its bath on the host, so its one QR and its triangular solves are never batched.
NEVER_BATCHED = {"fitting/refinement.py": {"qr", "solve_triangular"}}
WITHOUT_LAPACK = {"norm", "matrix_power", "multi_dot", "block_diag", "vector_norm", "LinAlgError"}
IN_JAX = re.compile(r"(?:jax(?:\.\w+)*|xp)\.(?:linalg\.(\w+)|(polyfit|roots))")


def factorisations(source):
    """The LAPACK routines that a module reaches through JAX or `xp`, under whatever name."""
    nodes, names = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    used = (ast.unparse(x).partition(".") for x in nodes if isinstance(x, ast.Attribute | ast.Name))
    found = (IN_JAX.fullmatch(names.get(head, head) + dot + rest) for head, dot, rest in used)
    return {match[1] or match[2] for match in found if match} - WITHOUT_LAPACK


def test_no_module_factorises_by_itself():
    found = {
        path.relative_to(PACKAGE).as_posix(): factorisations(path.read_text(encoding="utf-8"))
        for path in PACKAGE.rglob("*.py")
    }
    assert found.pop("_jax/factorisations.py") >= {"eigh", "svd", "qr", "lu_factor"}
    assert not {k: v for k, v in found.items() if v - NEVER_BATCHED.get(k, set())}


@pytest.mark.parametrize(
    "source",
    [
        "import jax.numpy as jnp; jnp.linalg.qr(a)",
        "from jax.scipy.linalg import qr as f; f(a)",
        "from jax import lax; lax.linalg.qr(a)",
        "xp.linalg.qr(a); np.linalg.svd(a); xp.linalg.norm(a)",
    ],
)
def test_the_scan_sees_each_spelling(source):
    assert factorisations(source) == {"qr"}


def batched_lapack_calls(function, *args):
    text = jax.jit(function).lower(*args).as_text()
    counts = re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', text)
    assert counts
    return sum(map(int, counts))


def test_no_batch_reaches_lapack_even_in_second_derivatives():
    def measures(x):
        rho = jnp.stack([jnp.diag(jnp.stack([x, 1 - x]))] * 3)
        both = nm.fidelity(rho, [1, 0]) + nm.trace_distance(rho, [1, 0])
        return (both + nm.entropy(rho) + nm.min_eigenvalue(rho)).sum()

    def projected(x):
        return nm.project(nm.ExponentSum(1.0, 1.0), jnp.stack([x, 2 * x]), t_max=5).c.real.sum()

    xs = np.array([0.2, 0.3])
    assert batched_lapack_calls(jnp.linalg.eigh, np.ones((3, 2, 2))) > 0
    assert batched_lapack_calls(jax.vmap(jax.grad(jax.grad(measures))), xs) == 0
    assert batched_lapack_calls(jax.vmap(jax.grad(projected)), xs) == 0


def of_eigh(a):
    values, vectors = eigh(a[:3] + a[:3].conj().T)
    return (vectors * jnp.sin(values)) @ vectors.conj().T


def of_svd(a):
    u, s, vh = svd(a[:3])
    return (u * jnp.sin(s)) @ vh


def of_qr(a):
    q, r = qr(a)
    return q[:3] + r


@pytest.mark.parametrize("function", [of_eigh, of_svd, of_qr])
def test_first_and_second_derivatives_equal_finite_differences(function):
    a, kick, weight = np.random.default_rng(0).normal(size=(3, 4, 3, 2)) @ [1, 1j]

    def f(x):
        return (weight[:3] * function(a + x * kick)).sum().real

    h = 1e-5
    slope = jax.value_and_grad(f)
    (values, slopes), (forward, curvature) = jax.jit(
        jax.vmap(lambda x: jax.jvp(slope, [x], [1.0]))
    )(np.array([-h, 0, h]))
    np.testing.assert_allclose([slopes[1], forward[1]], (values[2] - values[0]) / 2 / h, rtol=1e-6)
    np.testing.assert_allclose(curvature[1], (slopes[2] - slopes[0]) / 2 / h, rtol=1e-6)


def test_two_fidelities_of_large_batches_in_one_program():
    script = """
import jax, numpy as np, nmjax as nm
A = np.random.default_rng(0).normal(size=(2, 2000, 8, 8, 2)) @ [1, 1j]
R = A @ A.conj().swapaxes(-1, -2)
R /= np.trace(R, axis1=-2, axis2=-1)[..., None, None]
f = jax.jit(lambda a, b: nm.fidelity(a, b).sum() - nm.fidelity(b, a).sum())
assert all(abs(f(*R)) < 1e-8 for _ in range(5))
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120, cwd=PACKAGE.parent)
