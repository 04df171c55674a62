import numpy as np
import pytest

import tpwd_jax as tpwd
from tests import points
from tests.warned import may_warn
from tpwd_jax.montecarlo.metrics import rand_index


@pytest.mark.parametrize(
    ("n_groups", "design"),
    [
        (1, {}),
        (3, {}),
        (10, {}),
        (3, {"sizes": [0.8, 0.15, 0.05]}),
        (1, {"autocorrelation": 0.5}),
        (3, {"autocorrelation": 0.5}),
        (3, {"variance_spread": 0.5}),
        (3, {"tail_df": 4}),
    ],
    ids=str,
)
def test_the_number_of_groups_is_found(n_groups, design):
    draws = [tpwd.simulate(90, 20, n_groups, seed, **design) for seed in range(7)]
    results = [points.fit_arrays(drawn.y, drawn.x, refine=True) for drawn in draws]
    assert np.median([result.n_groups for result in results]) == n_groups
    assert (
        np.mean([rand_index(r.groups, d.groups) for r, d in zip(results, draws, strict=True)])
        > 0.95
    )


def test_there_is_no_upper_bound_on_the_groups():
    drawn = tpwd.simulate(90, 20, 30, slope=None)
    result = points.fit_arrays(drawn.y, refine=True)
    assert rand_index(result.groups, drawn.groups) == 1


def test_a_number_of_groups_can_be_fixed():
    drawn = tpwd.simulate(90, 20, 3)
    assert points.fit_arrays(drawn.y, drawn.x, refine=True, n_groups=2).n_groups == 2


def test_units_without_noise_do_not_shatter_the_rest():
    drawn = tpwd.simulate(90, 20, 3, slope=None)
    y = np.where(drawn.groups[:, None] == 0, 1.0, drawn.y)
    assert rand_index(points.fit_arrays(y, refine=True).groups, drawn.groups) > 0.95


def test_without_a_slope_the_soft_fit_is_the_refined_one():
    y = tpwd.simulate(90, 20, 3, slope=None).y
    soft, refined = (points.fit_arrays(y, refine=refine) for refine in ("soft", True))
    assert soft.group_probabilities.equals(refined.group_probabilities)


@pytest.mark.slow
def test_a_few_long_series_are_not_split_into_lone_units():
    draws = [tpwd.simulate(12, 60, 3, seed) for seed in range(5)]
    assert [points.fit_arrays(d.y, d.x, refine=True).n_groups for d in draws] == [3] * 5


@may_warn("No standard error")
def test_rounding_error_makes_no_groups():
    x = tpwd.simulate(90, 20, 3).x
    for slope in (0.1, 2.0, 1e3):
        y = slope * x[..., 0] + 0.37 * np.arange(20)
        assert points.fit_arrays(y, x, refine=True).n_groups == 1


def short_panel_fits(change_x):
    """Each draw's Rand index, with the regressor and with its effect taken off beforehand."""
    for seed in range(20):
        drawn = tpwd.simulate(90, 7, 3, seed)
        net, x = drawn.y - drawn.x[..., 0], change_x(drawn.x, np.random.default_rng(seed))
        fits = (
            points.fit_arrays(net + x[..., 0], x, refine=True),
            points.fit_arrays(net, refine=True),
        )
        yield [rand_index(fit.groups, drawn.groups) for fit in fits]


@pytest.mark.slow
@may_warn("Refinement merges")
def test_a_regressor_that_follows_the_groups_helps_to_find_them():
    with_x, without = np.mean(list(short_panel_fits(lambda x, rng: x)), axis=0)
    assert 1 - with_x < (1 - without) / 2


@pytest.mark.parametrize(
    "change_x",
    [
        lambda x, rng: rng.permutation(x),  # with groups of its own
        lambda x, rng: x + rng.normal(size=(90, 1, 1)),  # mostly a unit's own level
        lambda x, rng: x + rng.standard_t(2, size=x.shape) / 3,
    ],
)
@pytest.mark.slow
@may_warn("Refinement merges")
def test_a_regressor_that_misleads_does_no_harm(change_x):
    with_x, without = np.mean(list(short_panel_fits(change_x)), axis=0)
    assert with_x > without - 0.01
