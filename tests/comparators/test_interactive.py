import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from tests.comparators import naive
from tpwd_jax.comparators import ife


def test_both_starts_reach_the_least_squares_slope(draw):
    arguments = (draw.y, draw.x, 3)
    tight = {"xatol": 1e-9, "fatol": 1e-13}
    expected = minimize(naive.ife_objective, draw.beta, arguments, "Nelder-Mead", options=tight)
    for result in (ife(draw.y, draw.x, n_groups=3, seed=0), ife(*arguments, starts=20)):
        assert_allclose(result.params, expected.x, atol=1e-6)
        assert_allclose(result.ssr, expected.fun)


def test_correction_and_covariances_match_the_matrix_formulas(draw):
    plain = ife(draw.y, draw.x, 3)
    beta, by_cell, by_unit = naive.moon_weidner(draw.y, draw.x, plain.params.to_numpy(), 3, leads=1)
    corrected = ife(draw.y, draw.x, 3, bias_correction=True, clustered=False)
    assert_allclose(corrected.params, beta, rtol=1e-9)
    assert_allclose(corrected.cov, by_cell, rtol=1e-9)
    assert_allclose(plain.cov, by_unit, rtol=1e-9)


def test_the_correction_shrinks_the_bias_of_a_lagged_outcome():
    """On a panel wider than it is tall, which takes the other side's cross-products."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(30):
        y = rng.normal(size=(20, 1)) * rng.normal(2, 0.5, 80) + rng.normal(size=(20, 80))
        for t in range(1, 80):
            y[:, t] += 0.3 * y[:, t - 1]
        now, before = y[:, -25:], y[:, -26:-1]
        fits = [ife(now, before, 1, starts=[[0.3]], bias_correction=b) for b in (False, True)]
        errors.append([fit.params.iloc[0] - 0.3 for fit in fits])
    plain, corrected = np.mean(errors, axis=0)
    assert plain < -0.03
    assert abs(corrected) < abs(plain) / 2
