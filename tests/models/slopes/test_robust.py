"""The robust projection, where slopes differ by group, groups are known, or there are none."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests.models.slopes.samples import FORMULA, SLOPES, N, T, drawn, table
from tests.warned import may_warn

GROUPS = drawn().groups
KNOWN = pd.Series(GROUPS, np.arange(1, N + 1))
KEYS = ("unit", "time")


def confounded(slopes=SLOPES, share=0.5, seed=0):
    """A factor moves the first regressor, and the outcome by this `share` of that."""
    rng, rows = np.random.default_rng(seed), table()
    common = np.outer(rng.normal(size=N), rng.normal(size=T)).ravel()
    u, other, e, z = rng.normal(size=(4, N * T))
    x = np.column_stack([2 * common + u + z, other])
    y = np.sum(x * slopes[GROUPS.repeat(T)], 1) + 2 * share * common + 0.2 * e
    return rows.assign(y=y, x1=x[:, 0], x2=other, z=z + common, u=u, w=1 + rows["unit"] % 3)


def test_by_default_a_factor_biases_neither_the_groups_slopes_nor_their_mean():
    rows = confounded()
    result = tpwd.fit(FORMULA, rows, *KEYS, effects="unit", slopes="group", n_groups=3, splits=4)
    assert_array_equal(result.groups, GROUPS)
    assert_allclose(result.group_params, SLOPES, atol=0.06)
    assert (abs(result.group_params - SLOPES) < 3 * result.group_params_se).all(axis=None)
    assert_allclose(result.params, result.group_params.to_numpy()[GROUPS].mean(0))
    assert result._solution.beside["least_squares"][0] > result.params["x1"] + 0.2
    explained = np.sum(rows[["x1", "x2"]] * result.group_params.to_numpy()[GROUPS.repeat(T)], 1)
    assert_allclose(result.fitted_values, explained + result.unit_effects.to_numpy().repeat(T))
    assert_allclose(result.factor_robust.params, result.params)
    text = str(pickle.loads(pickle.dumps(result)).summary())
    assert "Least squares" in text
    assert "Two-way effects" in text


def test_a_slope_that_a_group_lacks_costs_no_other():
    rows, flat = confounded(), GROUPS.repeat(T) == 1
    rows = rows.assign(y=rows.y + flat * rows.x2, x2=np.where(flat, 0.7, rows.x2))
    options = {"effects": "unit", "slopes": "group", "groups": KNOWN, "projection": "robust"}
    with pytest.warns(tpwd.TPWDWarning, match="No slope for 'x2' in group 1"):
        result = tpwd.fit(FORMULA, rows, *KEYS, **options)
    assert_allclose(result.group_params, SLOPES * [[1, 1], [1, np.nan], [1, 1]], atol=0.06)
    assert result.std_errors.notna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"groups": KNOWN},
        {"effects": "time+unit", "cluster": "region + time"},
        {"effects": "unit"},
    ],
    ids=["known groups", "two-way", "one-way"],
)
def test_common_slopes_without_a_search_take_it_if_asked(options):
    rows = confounded(np.ones((3, 2)))
    robust = tpwd.fit(FORMULA, rows, *KEYS, projection="robust", **options)
    assert_allclose(robust.params, 1, atol=0.04)
    assert robust.std_errors.between(0.004, 0.03).all()
    plain = tpwd.fit(FORMULA, rows, *KEYS, **options)
    assert_allclose(robust._solution.beside["least_squares"], plain.params)
    assert plain.params["x1"] > 1.2


@pytest.mark.slow
def test_holes_weights_absorbed_effects_clusters_and_instruments_go_together():
    slopes = np.column_stack([SLOPES[:, 0], np.ones(3)])
    rows = confounded(slopes).assign(y=lambda r: r.y + 0.3 * r.u, side=lambda r: r.unit % 2)
    rows = rows.sample(frac=0.93, random_state=0)
    options = {"slopes": ["x1"], "groups": KNOWN, "weights": "w", "cluster": "region"}
    result = tpwd.fit("y ~ x2 | side^time | x1 ~ z", rows, *KEYS, projection="robust", **options)
    gaps = result.group_params[["x1", "x2"]] - slopes
    assert_allclose(gaps, 0, atol=0.15)
    assert (abs(gaps) < 3 * result.group_params_se[["x1", "x2"]]).all(axis=None)
    assert result.first_stage["F"].min() > 10


@pytest.mark.slow
@may_warn("The slope that you asked for")
def test_each_groups_lag_is_corrected_beside_unit_effects():
    rho, gaps = np.array([0.2, 0.4, 0.6]), []
    options = {"effects": "unit", "slopes": "group", "groups": KNOWN}
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=(N, 1)) + rng.normal(size=(N, T + 20))
        for period in range(1, T + 20):
            y[:, period] += rho[GROUPS] * y[:, period - 1]
        rows = table().assign(y=y[:, -T:].ravel(), before=y[:, -T - 1 : -1].ravel())
        result = tpwd.fit("y ~ before", rows, *KEYS, projection="robust", **options)
        plain = result._solution.beside["least_squares"][0] - rho[GROUPS].mean()
        gaps.append([plain, *result.group_params["before"] - rho])
    plain, *corrected = np.mean(gaps, 0)
    assert plain < -0.08
    assert_allclose(corrected, 0, atol=0.07)


@pytest.mark.slow
@may_warn("No slope for", "No standard error", "A slope is not", "The test of equal slopes")
def test_a_group_of_one_in_a_half_with_holes_does_not_stop_the_fit():
    truth = drawn(noise=0.7, paths="random", missing=0.1)
    result = tpwd.fit_arrays(truth.y, truth.x, slopes=["x1"], splits=3)
    assert result.std_errors.notna().all()
