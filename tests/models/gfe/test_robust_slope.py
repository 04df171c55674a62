"""The factor-robust slope on plain arrays."""

from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tpwd_jax.models.gfe.robust.factors import centre, residual_maker, spectrum
from tpwd_jax.models.gfe.robust.slope import Inapplicable, robust_slope

from tpwd_jax import simulate

SLOPE = np.array([1.0, -0.5])


def confounded(seed, n_units=60, n_periods=15, missing=0.0):
    """One factor, which is half as strong in the outcome as in the regressors."""
    random = np.random.default_rng(seed)
    factor = np.outer(random.normal(size=n_units), random.normal(size=n_periods))
    x = factor[..., None] + random.normal(size=(n_units, n_periods, 2))
    y = x @ SLOPE + factor / 2 + random.normal(size=factor.shape)
    holes = random.random(y.shape) < missing
    y[holes] = x[holes] = np.nan
    return y, x


def errors(found):
    return np.linalg.norm(found.influence, axis=0)


def dummies(n_units, n_periods, loadings=None, paths=None):
    """(N T, P): unit and period effects, and their products with paths and loadings."""
    paths = np.c_[np.ones(n_periods), np.empty((n_periods, 0)) if paths is None else paths]
    loadings = np.c_[np.ones(n_units), np.empty((n_units, 0)) if loadings is None else loadings]
    return np.c_[np.kron(np.eye(n_units), paths), np.kron(loadings, np.eye(n_periods))]


def weighted_fit(design, values, weights):
    root = np.sqrt(weights.ravel())
    return np.linalg.lstsq(design * root[:, None], np.nan_to_num(values).ravel() * root)[0]


def test_the_residual_is_that_of_weighted_least_squares_on_dummies():
    random = np.random.default_rng(0)
    values = random.normal(size=(20, 9))
    weights = random.uniform(0.5, 2, values.shape) * (random.random(values.shape) > 0.1)
    loadings, paths = (spectrum(centre(a.copy())).directions[:, :2] for a in (values.T, values))
    design = dummies(20, 9, loadings, paths)
    expected = values - (design @ weighted_fit(design, values, weights)).reshape(values.shape)
    found = residual_maker(loadings, paths, weights, None)(values.copy())
    assert_allclose(found[weights > 0], expected[weights > 0], atol=1e-3)


def test_the_two_way_slope_is_that_of_weighted_least_squares_on_dummies():
    y, x = confounded(0, missing=0.1)
    weights = np.random.default_rng(1).uniform(0.5, 2, y.shape)
    design = np.c_[np.nan_to_num(x).reshape(-1, 2), dummies(*y.shape)]
    expected = weighted_fit(design, y, weights * ~np.isnan(y))[:2]
    assert_allclose(robust_slope(y, x, weights).two_way, expected, atol=1e-5)


@pytest.mark.parametrize(("shape", "missing"), [((60, 15), 0), ((60, 15), 0.15), ((15, 80), 0)])
@pytest.mark.slow
def test_it_is_unbiased_and_its_errors_are_right_where_two_way_effects_fail(shape, missing):
    fits = []
    for seed in range(100, 250):
        with suppress(Inapplicable):  # the test for feedback has false alarms
            fits.append(robust_slope(*confounded(seed, *shape, missing)))
    assert len(fits) >= 145
    misses = np.array([found.beta - SLOPE for found in fits])
    scores = misses / [errors(found) for found in fits]
    assert abs(scores.mean()) < 3 / np.sqrt(scores.size)
    assert 0.8 < scores.std() < 1.2
    assert np.mean([found.two_way - SLOPE for found in fits]) > 3 * misses.std()


@pytest.mark.parametrize("missing", [0, 0.1])
def test_it_is_free_of_units_orders_and_fixed_effects(missing):
    y, x = confounded(1, missing=missing)
    random, scales = np.random.default_rng(2), np.array([1e6, -1e-4])
    order, effects = random.permutation(len(y)), random.normal(size=(len(y), 1)) + np.arange(15)
    found = robust_slope(y, x)
    other = robust_slope(1e3 * (y + effects)[order], ((x + 5) * scales)[order, :, ::-1])
    assert_allclose(other.beta[::-1] * scales / 1e3, found.beta, atol=1e-4)
    assert_allclose(other.influence[:, ::-1] * scales / 1e3, found.influence[order], atol=1e-4)


def test_equal_weights_change_nothing_and_a_weight_of_zero_is_a_hole():
    y, x = confounded(3)
    assert_allclose(robust_slope(y, x, np.full(y.shape, 7.0)).beta, robust_slope(y, x).beta)
    holed = confounded(3, missing=0.1)
    assert_allclose(robust_slope(y, x, 1.0 * ~np.isnan(holed[0])).beta, robust_slope(*holed).beta)


def test_weights_choose_between_units_whose_slopes_differ():
    y, x = confounded(4, 200)
    y[:100] += x[:100, :, 0]
    weights = np.repeat([9.0, 1], 100)[:, None] * np.ones(15)
    found = robust_slope(y, x, weights)
    assert abs(found.beta[0] - 1.9) < 3 * errors(found)[0] < 0.2


def test_absorbed_trends_leave_no_trace():
    y, x = confounded(5)
    time = np.linspace(-1, 1, 15)

    def detrended(values):
        return values - np.outer(values @ time, time) / (time @ time)

    trends = np.outer(np.random.default_rng(0).normal(size=60), 50 * time)
    plain, trending = (robust_slope(a, x, None, None, detrended, 60) for a in (y, y + trends))
    assert_allclose(trending.beta, plain.beta)
    assert (np.abs(plain.beta - SLOPE) < 3 * errors(plain)).all()


def test_clusters_bound_the_degrees_of_freedom():
    found = robust_slope(*confounded(6), clusters=np.arange(60) // 10)
    assert ((found.df > 4) & (found.df <= 5)).all()


def test_regressors_without_noise_are_controlled_for_and_not_reported():
    y, x = confounded(7)
    random, time = np.random.default_rng(0), np.arange(15)
    policy = time >= random.integers(3, 25, (60, 1))
    age = (random.uniform(2, 4, (60, 1)) + time / 10) ** 2
    x[..., 0] += 3 * policy + age
    y += 5 * policy + 3 * age
    found = robust_slope(y, np.dstack([x, policy, age, age[:, :1] + 0 * time]))
    assert np.isnan(found.beta[2:]).all()
    assert (np.abs(found.beta[:2] - SLOPE) < 3 * errors(found)[:2]).all()
    with pytest.raises(Inapplicable, match="lasting steps"):
        robust_slope(y, 1.0 * policy[..., None])


def test_it_refuses_a_regressor_that_holds_earlier_errors():
    """Growth on the initial level hides its lag of the outcome."""
    level = np.random.default_rng(8).normal(size=(60, 16)).cumsum(1)
    with pytest.raises(Inapplicable, match="responds to earlier outcomes"):
        robust_slope(np.diff(level), level[:, :-1, None])


def test_it_refuses_what_the_data_cannot_tell():
    y, x = confounded(9)
    for reason, arrays in {
        "4 periods": (y[:, :3], x[:, :3]),
        "most cells are missing": confounded(9, missing=0.6),
        "fits exactly": (x @ SLOPE, x),
        "collinear": (y, np.dstack([x, x[..., 0] + np.arange(15)])),
    }.items():
        with pytest.raises(Inapplicable, match=reason):
            robust_slope(*arrays)


@pytest.mark.parametrize(("n_units", "n_periods", "n_groups"), [(5000, 7, 8), (2000, 10, 6)])
def test_more_factors_than_the_periods_show_give_no_slope(n_units, n_periods, n_groups):
    for seed in range(3):
        drawn = simulate(n_units, n_periods, n_groups, seed)
        with pytest.raises(Inapplicable, match="more factors"):
            robust_slope(drawn.y, drawn.x)


def test_a_factor_that_is_only_noise_does_not_move_the_slope_of_many_units():
    draws = (simulate(20_000, 20, 3, seed) for seed in range(8))
    found = [robust_slope(drawn.y, drawn.x) for drawn in draws]
    assert {one.n_factors for one in found} == {1, 2}  # these paths have one
    assert all(abs(one.beta - 1) < 3.5 * errors(one) for one in found)
