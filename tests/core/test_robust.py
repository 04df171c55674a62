"""The robust projection given the groups, against dummies in NumPy and in repeated draws."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

from tests import naive
from tpwd_jax.core.robust.kinds import kinds_of
from tpwd_jax.core.robust.projection import BASES, project_robustly
from tpwd_jax.device.compiling import run
from tpwd_jax.linear.covariance import covariance_of
from tpwd_jax.linear.crossed import Crossed
from tpwd_jax.linear.data import to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.specification import Specification

pytestmark = pytest.mark.usefixtures("x64")
SLOPE, (N, T) = np.array([1.0, -0.5]), (60, 12)


def confounded(seed, missing=0.0):
    """One factor, which is half as strong in the outcome as in the regressors."""
    random = np.random.default_rng(seed)
    factor = np.outer(random.normal(size=N), random.normal(size=T))
    x = factor[..., None] + random.normal(size=(N, T, 2))
    y = x @ SLOPE + factor / 2 + random.normal(size=factor.shape)
    holes = random.random(y.shape) < missing
    y[holes] = x[holes] = np.nan
    return y, x


def kinds(y, x):
    return kinds_of(np.nan_to_num(y), np.nan_to_num(x), ~np.isnan(y))


def projected(y, x, weights=None):
    """With one group."""
    cells = to_device(y, x, "float64", 0, Specification(weights)).cells
    static = {"kinds": kinds(y, x), "max_groups": 1, "effects": Effects.GROUP_TIME}
    return run(project_robustly, cells, np.zeros(len(cells.y), np.int32), None, **static)


def errors(found):
    return np.sqrt(np.diagonal(covariance_of(found.influence) + found.hidden))


def rejected(fits, truth):
    """The share of the 5% tests that reject it."""
    return np.mean([abs(f.beta - truth) > student.isf(0.025, f.df) * errors(f) for f in fits])


def dummies(paths):
    """(N T, P): period effects, and each unit's own coefficients on a constant and the paths."""
    return np.c_[np.kron(np.eye(N), np.c_[np.ones(T), paths]), np.tile(np.eye(T), (N, 1))]


def weighted_fit(design, values, weights):
    root = np.sqrt(weights.ravel())
    return np.linalg.lstsq(design * root[:, None], np.nan_to_num(values).ravel() * root)[0]


def test_factors_are_absorbed_as_by_weighted_least_squares_on_dummies():
    random = np.random.default_rng(0)
    values, paths = random.normal(size=(N, T)), random.normal(size=(T, 3)) * [1, 1, 0]
    weights = random.uniform(0.5, 2, values.shape) * (random.random(values.shape) > 0.1)
    design, seen = dummies(paths), weights > 0

    def absorbed(values, paths):
        one = Grouping(np.zeros(N, int), 1, weights, Effects.GROUP_TIME_UNIT, values)
        return Crossed(one, (), paths).absorb((values * seen)[..., None]).within[..., 0]

    expected = values - (design @ weighted_fit(design, values, weights)).reshape(values.shape)
    assert_allclose(run(absorbed, values, paths)[seen], expected[seen], atol=1e-8)


@pytest.mark.slow
def test_the_two_way_slope_is_that_of_weighted_least_squares_on_dummies():
    y, x = confounded(0, missing=0.1)
    weights = np.random.default_rng(1).uniform(0.5, 2, y.shape)
    design = np.c_[np.nan_to_num(x).reshape(-1, 2), dummies(np.empty((T, 0)))]
    expected = weighted_fit(design, y, weights * ~np.isnan(y))[:2]
    assert_allclose(projected(y, x, weights).two_way, expected, atol=1e-8)


@pytest.mark.parametrize("heavy", [None, 8])
@pytest.mark.slow
def test_it_is_unbiased_and_holds_its_size_where_two_way_effects_fail(heavy):
    weights = heavy and np.where(np.arange(N) < heavy, 1000.0, 1)[:, None] * np.ones(T)
    fits = [projected(*confounded(seed, 0.1 * bool(heavy)), weights) for seed in range(100)]
    misses = np.array([found.beta - SLOPE for found in fits])
    assert abs(misses.mean()) < 3 * misses.std() / np.sqrt(misses.size)
    assert rejected(fits, SLOPE) < 0.1
    assert np.mean([errors(found) for found in fits]) < 1.3 * misses.std()
    assert np.mean([found.two_way - SLOPE for found in fits]) > 10 * abs(misses.mean())


def test_it_is_free_of_units_orders_fixed_effects_and_the_slope_itself():
    y, x = confounded(1)
    random, scales = np.random.default_rng(2), np.array([1e6, -1e-4])
    order, effects = random.permutation(N), random.normal(size=(N, 1)) + np.arange(T)
    found = projected(y, x)
    other = projected(1e3 * (y + effects + x @ SLOPE)[order], ((x + 5) * scales)[order, :, ::-1])
    assert_allclose(other.beta[::-1] * scales / 1e3, found.beta + SLOPE, atol=1e-8)
    assert_allclose(errors(other)[::-1] * abs(scales) / 1e3, errors(found), rtol=1e-7)


@pytest.mark.slow
def test_weights_choose_between_units_whose_slopes_differ():
    y, x = confounded(4, missing=0.1)
    y[:30] += x[:30, :, 0]
    found = projected(y, x, np.repeat([9.0, 1], 30)[:, None] * np.ones(T))
    assert abs(found.beta[0] - 1.9) < 3 * errors(found)[0] < 0.3


def test_a_smooth_regressor_and_one_fixed_in_time_still_get_slopes():
    y, x = confounded(7)
    start = np.random.default_rng(0).uniform(2, 4, (N, 1))
    for other, basis in [((start + np.arange(T) / 3) ** 2, "trend"), (start + 0 * y, "level")]:
        found = projected(y - x[..., 1] * SLOPE[1] + 3 * other, np.dstack([x[..., 0], other]))
        assert [BASES[code] for code in found.bases] == ["noise", basis]
        assert (np.abs(found.beta - [1, 3]) < 3 * errors(found)).all()


def dynamic(seed, lags=(0.6, -0.2)):
    random = np.random.default_rng(seed)
    y = random.normal(size=(N, T + 30)) * np.linspace(0.5, 1.5, T + 30) + random.normal(size=(N, 1))
    for period in range(2, T + 30):
        y[:, period] += y[:, period - 2 : period] @ lags[::-1]
    return y[:, -T:], np.dstack([y[:, -T - 1 : -1], y[:, -T - 2 : -2]])


@pytest.mark.slow
def test_two_lags_beside_unit_levels_lose_their_bias():
    fits, truth = [projected(*dynamic(seed)) for seed in range(100)], [0.6, -0.2]
    misses = np.array([found.beta - truth for found in fits])
    assert (abs(misses.mean(0)) < 3 * misses.std(0) / 10).all()
    assert rejected(fits, truth) < 0.1
    assert (np.mean([found.two_way - truth for found in fits], 0) < -0.05).all()


@pytest.mark.slow
def test_a_lag_that_was_standardised_for_each_unit_is_the_same_lag():
    y, x = dynamic(0)
    shifted = x - x.mean(1, keepdims=True)
    assert_allclose(projected(y, shifted).beta, projected(y, x).beta, rtol=1e-6)
    scaled = shifted / x.std(1, keepdims=True)
    assert kinds_of(y, scaled.round(2), np.ones(y.shape, bool)).lags == (1, 2)
    trend = 1e4 * np.outer(np.arange(len(y)), np.arange(y.shape[1]))
    assert kinds_of(y + trend, trend[..., None], np.ones(y.shape, bool)).lags == (0,)


@pytest.mark.slow
def test_growth_on_the_earlier_level_is_the_same_model():
    y, x = dynamic(0)
    level, growth = projected(y, x[..., :1]), projected(y - x[..., 0], x[..., :1])
    assert_allclose(growth.beta, level.beta - 1, atol=1e-7)
    assert_allclose(errors(growth), errors(level), rtol=1e-5)


def test_kinds_are_told_by_their_values_on_the_host_and_in_a_trace():
    y, lags = dynamic(0)
    random = np.random.default_rng(0)
    policy = np.clip(np.arange(T) - random.uniform(2, 20, (N, 1)), 0, 1)
    others = [lags[..., 0] * (np.arange(N) < 9)[:, None] / 10, np.cumsum(y, 1) - y, policy]
    x = np.dstack([lags, *others, random.random(y.shape) < 0.1, np.arange(T) + 0 * y])
    y[random.random(y.shape) < 0.1] = np.nan
    found = kinds(y, x + 0 * y[..., None])
    assert found.lags == (1, 2, 1, 1, 0, 0, 0)
    assert [np.flatnonzero(part).tolist() for part in found[1:]] == [[3], [4], []]
    assert kinds(1.0 * (y > 0), x).binary
    repealed = (np.arange(T) > 1) & (np.arange(T) < np.where(np.arange(N) % 4, T, T - 2)[:, None])
    assert kinds(y, (repealed + 0 * y)[..., None]).policies == (True,)
    traced = jax.jit(kinds_of)(np.nan_to_num(y), np.nan_to_num(x + 0 * y[..., None]), ~np.isnan(y))
    assert jax.tree.all(jax.tree.map(np.array_equal, traced, found.arrays()))


def policies(seed, n_treated):
    """The first builds over three periods. Also the mean effects."""
    random = np.random.default_rng(seed)
    dates = np.where(np.arange(N) < [[n_treated], [N]], random.uniform(2, [[8], [20]], (2, N)), 99)
    first, second = np.clip(np.arange(T) + 1 - dates[..., None], 0, 1)
    effect = sum(np.pad(first, ((0, 0), (back, 0)))[:, :T] for back in range(3))
    y = effect + second + random.normal(size=(N, T)).cumsum(1)
    return y, np.dstack([first, second]), np.array([np.sum(effect * first) / np.sum(first**2), 1])


@pytest.mark.parametrize("n_treated", [30, 1])
@pytest.mark.slow
def test_policies_get_their_mean_effects_and_honest_errors_from_a_single_state(n_treated):
    draws = [policies(seed, n_treated) for seed in range(100)]
    fits = [projected(y, x) for y, x, _ in draws]
    fits = [
        found._replace(beta=found.beta - draw[2]) for found, draw in zip(fits, draws, strict=True)
    ]
    misses = np.array([found.beta for found in fits])
    assert (abs(misses.mean(0)) < 3 * misses.std(0) / 10).all()
    assert rejected(fits, 0) < 0.1


def with_holes_and_an_outlier(seed):
    y, x = confounded(seed, 0.1)
    y[0] *= 5
    return y, x


@pytest.mark.slow
@pytest.mark.parametrize("design", [with_holes_and_an_outlier, dynamic])
def test_the_derivative_follows_the_factors_and_the_correction_too(design):
    y, x = design(3)
    cells, groups = to_device(y, x, "float64").cells, np.arange(64, dtype=np.int32) % 2

    def slope(step):
        moved = cells._replace(y=cells.y + step * np.sin(cells.y))
        return project_robustly(moved, groups, None, kinds(y, x), 2, Effects.GROUP_TIME).beta[0]

    both = jax.jit(jax.value_and_grad(slope))
    expected = naive.finite_difference(lambda step: both(step)[0], 0.0, 1.0)
    assert_allclose(both(0.0)[1], expected, rtol=1e-5)
