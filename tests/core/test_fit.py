"""`core.fit` is `fit_arrays`, under JAX's transformations."""

from functools import partial
from operator import itemgetter

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist, squareform

import tpwd_jax as tpwd
from tests import naive
from tests.core.test_accelerators import check_lowering
from tpwd_jax import core
from tpwd_jax.core.clustering import agglomerate, cut, relabel
from tpwd_jax.core.linkage import dendrogram, labels_at
from tpwd_jax.options import CHOICES

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = [tpwd.simulate(40, 7, 3, seed) for seed in range(3)]
Y, X = np.array([drawn.y for drawn in DRAWS]), np.array([drawn.x for drawn in DRAWS])


def assert_same(found, result):
    assert_allclose(found.beta, result.params, rtol=1e-7)
    assert_allclose(found.cov, result.cov, rtol=1e-6)
    assert_allclose(found.df, result.df, rtol=1e-6)
    assert_array_equal(found.groups[result.groups.index.to_numpy()], result.groups)
    assert_allclose(found.alpha[: found.n_groups], result.group_effects, atol=1e-7)
    assert found.converged == result.converged


@pytest.mark.slow
def test_a_batch_gives_the_default_fit_of_each_member():
    psis = np.array([0.02, 0.5])
    found = jax.jit(jax.vmap(lambda psi: core.fit(Y[0], X[0], psi=psi)))(psis)
    for row, psi in enumerate(psis):
        assert_same(jax.tree.map(itemgetter(row), found), tpwd.fit_arrays(Y[0], X[0], psi=psi))


@pytest.mark.slow
def test_holes_weights_clusters_and_short_units():
    random, y = np.random.default_rng(0), Y[0].copy()
    y[random.random(y.shape) < 0.1], y[5, 2:] = np.nan, np.nan
    options = {"weights": random.lognormal(size=40), "cluster": np.arange(40) // 2 * 7}
    found = core.fit(y, X[0], **options)
    assert_same(found, tpwd.fit_arrays(y, X[0], **options))
    assert found.groups[5] == -1


@jax.jit
@partial(jax.grad, argnums=(0, 1), has_aux=True)
def gradient_and_fit(y, x):
    found = core.fit(y, x)
    return found.beta[0], found


@pytest.mark.slow
def test_traced_data_of_any_kind_give_the_fit_and_its_gradient():
    policy, one = np.arange(7) >= np.random.default_rng(0).integers(2, 12, (40, 1)), X[0, ..., 0]
    holes = np.where(np.eye(40, 7), np.nan, Y[1])
    for y, x in (Y[0], one), (holes, X[1, ..., 0]), (Y[0] + policy, 1.0 * policy):
        check_fit_and_gradient(y, x, np.sin(Y[0]), np.cos(one) * (x is one))
    check_fit_and_gradient(Y[2], np.roll(Y[2], 1, 1), np.sin(Y[0]), np.roll(np.sin(Y[0]), 1, 1))
    for y, x in (0 * Y[0] + 1, one), (Y[0], 0 * one), (np.where(Y[0] > 2, np.inf, Y[0]), one):
        refused = gradient_and_fit(y, x)[1]
        assert np.isnan(refused.beta).all()
        assert not refused.converged


def check_fit_and_gradient(y, x, d_y, d_x):
    (by_y, by_x), found = gradient_and_fit(y, x)
    assert_same(found, tpwd.fit_arrays(y, x))
    expected = naive.finite_difference(
        lambda step: gradient_and_fit(y + step * d_y, x + step * d_x)[1].beta[0], 0, 1
    )
    assert_allclose(np.sum(by_y * d_y) + np.sum(by_x * d_x), expected, rtol=1e-5)


@pytest.mark.slow
def test_clustered_on_the_device_it_exports_whole():
    def fit(y):
        return core.fit(y, X[0].astype(y.dtype), clustering="device", projection="ols")

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.vmap(fit)), platforms=["cuda", "tpu"])(
            Y.astype("f4")
        )
    check_lowering(exported.mlir_module())
    result = tpwd.fit_arrays(Y[0], X[0], projection="ols", vcov="known_groups")
    assert_same(fit(Y[0]), result)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"projection": "ols", "iterations": 2}, {}], ids=str)
def test_a_temperature_gives_derivatives_in_the_tuning_values(options):
    def slope(values, temperature):
        tuning = {"psi": values[0], "threshold": values[1], "temperature": temperature}
        return core.fit(Y[0], X[0], **tuning, **options).beta[0]

    both, point = jax.jit(jax.value_and_grad(slope)), np.array([0.07, 0.15])
    hard = tpwd.fit_arrays(Y[0], X[0], psi=0.07, threshold=0.15, vcov="known_groups", **options)
    assert_allclose(both(point, 1e-7)[0], hard.params, rtol=1e-7)
    gradient = both(point, 0.02)[1]
    for way in np.eye(2):
        expected = naive.finite_difference(lambda at: both(at, 0.02)[0], point, way)
        assert_allclose(gradient @ way, expected, rtol=1e-3, atol=1e-8)
    assert_array_equal(gradient != 0, ["iterations" in options, True])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": "soft"}, "Use fit_arrays"),
        ({"temperature": 0.1, "n_groups": 3}, "Leave out"),
        ({"psi": -1.0}, "psi must be"),
        ({"weights": np.ones(3)}, "weights must be numbers of the shape"),
        ({"clustering": "gpu"}, "clustering must be one of"),
        ({"treshold": 0.1}, "threshold"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        core.fit(Y[0], X[0], **options)


@pytest.mark.parametrize("method", CHOICES["linkage"])
def test_linkage_on_the_device_is_scipys(method):
    condensed = pdist(np.random.default_rng(0).normal(size=(30, 3)))
    square, position = np.pad(squareform(condensed), (0, 2)), CHOICES["linkage"].index(method)
    tree = jax.jit(dendrogram, static_argnums=3)(square, 30, position, "device")
    plain = condensed**2 if method == "average_squared" else condensed
    assert_allclose(tree.heights[:29], linkage(plain, method.removesuffix("_squared"))[:, 2])
    for count in (1, 2, 7, 30):
        expected = cut(agglomerate(condensed.copy(), method), count)
        assert_array_equal(relabel(np.array(labels_at(tree, count))[:30]), expected)


def test_panels_are_drawn_from_keys_as_the_papers_design():
    def draw(key):
        return core.simulate(key, 31, 6, 3, slope=[2.0, 0.0], noise=0.5, autocorrelation=0.6)

    y, x, groups, alpha = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 400))
    on_host = tpwd.simulate(31, 6, 3)
    assert_array_equal(groups[0], on_host.groups)
    assert_allclose(alpha[0], on_host.alpha)
    effects = on_host.alpha[on_host.groups]
    errors = np.array(y - 2 * x[..., 0]) - effects
    assert_allclose(errors.std((0, 1)), 0.5, rtol=0.03)
    assert_allclose(np.mean(errors[..., 1:] * errors[..., :-1]), 0.6 / 4, rtol=0.03)
    assert_allclose(np.mean((np.array(x) - effects[..., None] / 2) ** 2), 1 / 12, rtol=0.02)
