"""Missing cells, unit effects and time-invariant groups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests import naive, points
from tests.warned import may_warn
from tpwd_jax.montecarlo.metrics import rand_index

UNIT = "group_time+unit"


def small(missing):
    drawn = tpwd.simulate(24, 8, 3, slope=[1.0, -0.5], missing=missing)
    return drawn.y, drawn.x


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("effects", ["group_time", UNIT, "group"])
@may_warn("The groups are poorly")
def test_estimates_and_errors_equal_the_dummy_regression(effects, missing):
    y, x = small(missing)
    result = points.fit_arrays(y, x, effects=effects, n_groups=7)
    groups = result.groups.values
    beta, cov, alpha, alpha_se, residuals = naive.dummy_regression(y, x, groups, effects)
    assert result.nobs == np.isfinite(y).sum()
    assert_allclose(result.params, beta, rtol=1e-9)
    assert_allclose(result.cov, cov, rtol=1e-8)
    assert_allclose(result.group_effects, alpha, atol=1e-9)
    assert_allclose(result.resids, residuals, atol=1e-9)
    assert_allclose(result.fitted_values, y - residuals, atol=1e-9)

    seen = np.isfinite(y) | (effects == "group")
    members = np.eye(7)[groups].T @ seen
    assert_allclose(result.group_effects_se, np.where(members > 1, alpha_se, np.nan), atol=1e-9)
    levels = 0 if effects != UNIT else result.unit_effects.values[:, None]
    assert_allclose(x @ beta + alpha[groups] + levels, y - residuals, atol=1e-9)

    path = result.threshold_path(std_errors_at=7).set_index("n_groups")
    assert_allclose(path.loc[7, ["x0", "x1", "ssr"]], [*beta, np.nansum(residuals**2)], rtol=1e-9)
    assert_allclose(path.loc[7, ["se(x0)", "se(x1)"]], result.std_errors)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_constant_added_to_a_unit_changes_nothing(missing):
    y, x = small(missing)
    levels = 1000 * np.random.default_rng(0).normal(size=(24, 1))
    plain, shifted = (points.fit_arrays(y + c, x, effects=UNIT) for c in (0, levels))
    assert_array_equal(shifted.groups, plain.groups)
    assert_allclose(shifted.params, plain.params, rtol=1e-8)
    assert_allclose(shifted.unit_effects - plain.unit_effects, levels[:, 0], rtol=1e-8)


@pytest.mark.parametrize(
    ("design", "options", "least"),
    [
        ({"missing": 0.1}, {}, 0.95),
        ({"attrition": 0.4}, {}, 0.95),
        ({"missing": 0.1}, {"refine": True}, 0.95),
        ({"paths": "constant"}, {"effects": "group"}, 0.95),
        ({"unit_effects": 1}, {"effects": UNIT, "refine": True}, 0.93),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_groups_are_found(design, options, least):
    scores = []
    for seed in range(20):
        drawn = tpwd.simulate(90, 20, 3, seed, **design)
        truth = drawn.groups == 1 if "unit_effects" in design else drawn.groups
        scores.append(rand_index(points.fit_arrays(drawn.y, drawn.x, **options).groups, truth))
    assert np.mean(scores) >= least


@pytest.mark.slow
def test_short_units_are_left_out_and_named():
    drawn = tpwd.simulate(91, 20, 3, missing=0.1)
    y = drawn.y.copy()
    y[5, 4:] = np.nan
    result = points.fit_arrays(y, drawn.x, min_periods=5)
    assert 5 not in result.groups.index
    assert result.left_out["units"].iloc[-1] == (5,)
    assert result.nobs == np.isfinite(np.delete(y, 5, axis=0)).sum()
    assert np.isnan(result.resids[5]).all()


@pytest.mark.slow
def test_units_that_share_no_period_are_joined_through_the_others():
    drawn = tpwd.simulate(90, 20, 3, paths="random")
    y = drawn.y.copy()
    y[0::6, :10], y[1::6, 10:] = np.nan, np.nan
    assert rand_index(points.fit_arrays(y, drawn.x).groups, drawn.groups) > 0.95


def test_a_lagged_outcome_with_unit_effects_warns():
    y = tpwd.simulate(24, 9, 3).y
    x = np.stack([y[:, :-1], small(0)[1][..., 0]], axis=-1)
    with pytest.warns(tpwd.TPWDWarning, match="order of 1/8"):
        points.fit_arrays(y[:, 1:], x, effects=UNIT)
