import ast
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tpwd_jax import core
from tpwd_jax.device import linalg

PACKAGE = Path(linalg.__file__).parents[1]
# These reach no LAPACK routine.
HARMLESS = {"jnp.linalg.norm", "jax.scipy.sparse.linalg.cg"}


def test_no_other_module_calls_lapack_through_jax():
    direct = []
    for module in sorted(set(PACKAGE.rglob("*.py")) - {Path(linalg.__file__)}):
        for node in ast.walk(ast.parse(module.read_text("utf-8"))):
            if isinstance(node, ast.Attribute | ast.Import | ast.ImportFrom):
                text = ast.unparse(node)
                pattern = r"(jnp|jax|lax)\.[\w.]*(linalg\.\w+|polyfit)|(from|import) jax.*linalg.*"
                if re.fullmatch(pattern, text) and text not in HARMLESS:
                    direct.append((module.name, text))
    assert direct == [], "use tpwd_jax.device.linalg, which cannot hang"


def lapack_ranks(function, *arrays):
    text = jax.jit(function).lower(*arrays).as_text()
    operands = re.findall(r"custom_call @lapack.*? : \(tensor<([^>]*)>", text)
    return {shape.count("x") for shape in operands}


@pytest.mark.slow
def test_lapack_gets_no_batch_under_a_callers_vmap_and_derivatives():
    def everything(y, x):
        slopes = (
            core.nn(y, x).beta
            + core.estimate(y, x, 0.1, 0.5).beta
            + core.smooth_estimate(y, x, 0.1, 0.5, 0.1).beta
        )
        return slopes.sum()

    y, x = np.ones((3, 9, 4), np.float32), np.ones((3, 9, 4, 2), np.float32)
    assert lapack_ranks(jax.vmap(jax.grad(everything, (0, 1))), y, x) == {2}
    assert lapack_ranks(jax.vmap(jnp.linalg.inv), np.ones((3, 2, 2), np.float32)) == {3}


def orthonormal_by_jax(x):
    basis, triangle = jnp.linalg.qr(x)
    return basis, jnp.linalg.inv(triangle)


@pytest.mark.parametrize(
    ("ours", "theirs", "shape"),
    [
        (linalg.inverse, jnp.linalg.inv, (3, 3)),
        (lambda a: linalg.solve(a, a[0] ** 2), lambda a: jnp.linalg.solve(a, a[0] ** 2), (3, 3)),
        (linalg.orthonormalise, orthonormal_by_jax, (5, 3)),
        (lambda a: linalg.eigh(a.T @ a), lambda a: jnp.linalg.eigh(a.T @ a), (5, 3)),
    ],
    ids=["inverse", "solve", "orthonormalise", "eigh"],
)
def test_values_and_derivatives_are_those_of_jax(x64, ours, theirs, shape):
    stack = np.random.default_rng(0).normal(size=(2, *shape))
    found, expected = (
        jax.tree.leaves(jax.jit(jax.vmap(lambda a, f=f: (f(a), jax.jacrev(f)(a))))(stack))
        for f in (ours, theirs)
    )
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-11)


def test_many_rows_get_no_matrix_of_indicators_on_an_accelerator():
    values, labels = jax.ShapeDtypeStruct((10**6, 2), "f4"), jax.ShapeDtypeStruct((10**6,), "i4")
    total = jax.jit(lambda values, labels: linalg.sum_by_label(values, labels, 128))
    assert (
        "1000000x128"
        not in jax.export.export(total, platforms=["cuda"])(values, labels).mlir_module()
    )


def test_an_accelerator_sums_a_few_groups_by_a_product(x64):
    values, labels = np.random.default_rng(0).normal(size=(9000, 4, 2)), np.arange(9000) % 3
    expected = [values[labels == label].sum(0) for label in range(16)]
    assert_allclose(linalg._sum_by_product(values, labels, 16), expected)
    total = jax.jit(lambda values: linalg.sum_by_label(values, labels, 16))
    for platform in ("cpu", "cuda", "tpu"):
        text = jax.export.export(total, platforms=[platform])(values).mlir_module()
        assert ("stablehlo.scatter" in text) == (platform == "cpu")
