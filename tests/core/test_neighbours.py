import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tpwd_jax.core.tuning.neighbours import matched_slope


def test_the_matched_slope_is_that_of_the_differences_or_else_the_fallback(x64):
    random = np.random.default_rng(0)
    y, x = random.normal(size=(30, 5)), 7 * random.normal(size=(30, 5, 1))
    x -= x.mean(0)
    partner = (cdist(x[..., 0], x[..., 0]) + np.diag([np.inf] * 30)).argmin(1)
    dy, dx = (y - y[partner]).ravel(), (x - x[partner]).ravel()
    slope, pull = matched_slope(np.dstack([x, y]), None)
    assert_allclose(slope + pull @ np.array([3.0]), [dx @ dy / (dx @ dx)], atol=1e-6)

    # The second regressor is the same for all units, so that no pair differs in it.
    common = np.broadcast_to(np.arange(5.0), y.shape)
    slope, pull = matched_slope(np.dstack([x, common, y]), None)
    assert_allclose(slope + pull @ np.array([3.0, 4]), [dx @ dy / (dx @ dx), 4], atol=1e-6)
