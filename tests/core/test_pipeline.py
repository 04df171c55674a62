import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from scipy.stats import logistic

import tpwd_jax as tpwd
from tests import naive
from tpwd_jax import core

pytestmark = pytest.mark.usefixtures("x64")
PSI, THRESHOLD, TEMPERATURE = np.float64(0.08), np.float64(0.14), np.float64(0.02)
DRAWN = tpwd.simulate(15, 8, 3)


def naive_distances(y, x):
    return naive.triad_distances(y - x @ naive.soft_impute_slope(y, x, PSI))


def test_estimate_is_the_three_steps_over_panels_and_thresholds():
    other = tpwd.simulate(15, 8, 3, seed=1)
    ys, xs = np.stack([DRAWN.y, other.y]), np.stack([DRAWN.x, other.x])
    thresholds = np.array([0.1, 0.14, 9.0, 0.0])
    over_thresholds = jax.vmap(core.estimate, (None, None, None, 0))
    found = jax.jit(jax.vmap(over_thresholds, (0, 0, None, None)))(ys, xs, PSI, thresholds)
    for panel, (y, x) in enumerate(zip(ys, xs, strict=True)):
        for cut, threshold in enumerate(thresholds[:3]):
            groups = naive.agglomerate(naive_distances(y, x), threshold)
            assert_array_equal(found.groups[panel, cut], groups)
            assert found.n_groups[panel, cut] == groups.max() + 1
            assert_allclose(found.beta[panel, cut], naive.dummy_regression(y, x, groups)[0])
    assert np.isnan(found.beta[:, 3]).all()


def test_estimate_derivative_holds_the_groups_fixed():
    slope = jax.jit(jax.value_and_grad(lambda *a: core.estimate(*a).beta[0], (0, 1, 2, 3)))
    _, (by_y, by_x, by_psi, by_threshold) = slope(DRAWN.y, DRAWN.x, PSI, THRESHOLD)
    rng = np.random.default_rng(0)
    d_y, d_x = rng.normal(size=by_y.shape), rng.normal(size=by_x.shape)
    expected = naive.finite_difference(
        lambda step: slope(DRAWN.y + step * d_y, DRAWN.x + step * d_x, PSI, THRESHOLD)[0], 0, 1
    )
    assert_allclose(np.sum(by_y * d_y) + np.sum(by_x * d_x), expected, rtol=1e-6)
    assert by_psi == by_threshold == 0
    assert np.isnan(slope(DRAWN.y * np.nan, DRAWN.x, PSI, THRESHOLD)[0])


@pytest.fixture(scope="module")
def smooth():
    def both(*arguments):
        found = core.smooth_estimate(*arguments)
        return found.beta[0], found.n_groups

    return jax.jit(jax.value_and_grad(both, (0, 1, 2, 3, 4), has_aux=True))


@pytest.mark.slow
def test_smooth_estimate_is_the_mean_over_identified_cuts(smooth):
    d = naive_distances(DRAWN.y, DRAWN.x)
    heights = linkage(squareform(d), "average")[:, 2]
    cuts = [naive.agglomerate(d, height + 1e-12) for height in heights]
    slopes = [naive.dummy_regression(DRAWN.y, DRAWN.x, groups)[0][0] for groups in cuts]
    weights = np.diff(logistic.cdf([*heights, np.inf], THRESHOLD, TEMPERATURE))
    (beta, n_groups), _ = smooth(DRAWN.y, DRAWN.x, PSI, THRESHOLD, TEMPERATURE)
    assert_allclose(beta, np.average(slopes, weights=weights), rtol=1e-7)
    assert_allclose(n_groups, np.average(np.arange(14, 0, -1), weights=weights), rtol=1e-7)

    for threshold, cut in [(THRESHOLD, np.sum(heights <= THRESHOLD) - 1), (np.float64(-1), 0)]:
        (cold, _), gradients = smooth(DRAWN.y, DRAWN.x, PSI, threshold, np.float64(1e-7))
        assert_allclose(cold, slopes[cut], rtol=1e-7)
        assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize("moved", range(5))
@pytest.mark.slow
def test_smooth_estimate_derivative_in_every_argument(smooth, moved):
    point = [DRAWN.y, DRAWN.x, PSI, THRESHOLD, TEMPERATURE]
    direction = np.random.default_rng(0).normal(size=point[moved].shape)
    expected = naive.finite_difference(
        lambda value: smooth(*point[:moved], value, *point[moved + 1 :])[0][0],
        point[moved],
        direction,
    )
    assert abs(expected) > 1e-4
    assert_allclose(np.sum(smooth(*point)[1][moved] * direction), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (core.nnr, [np.ones(2)], "psi has shape.*vmap"),
        (core.estimate, [PSI, np.ones(2)], "threshold has shape.*vmap"),
        (core.smooth_estimate, [PSI, THRESHOLD, np.ones(2)], "temperature has shape.*vmap"),
        (core.project, [np.zeros(15), 3], "15 integers"),
        (core.project, [np.zeros(14, int), 3], "15 integers"),
    ],
)
def test_wrong_shapes_are_refused(function, arguments, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        function(DRAWN.y, DRAWN.x, *arguments)


@pytest.mark.slow
def test_bad_values_give_nan():
    for found in (
        core.nnr(DRAWN.y, np.dstack([DRAWN.x, 2 * DRAWN.x]), PSI),
        core.nnr(DRAWN.y, DRAWN.x, -PSI),
        core.smooth_estimate(DRAWN.y, DRAWN.x, PSI, THRESHOLD, -TEMPERATURE),
    ):
        assert np.isnan(found.beta).all()
        assert not found.converged
