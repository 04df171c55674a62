"""Given the groups, the slopes are those of a regression with every dummy."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests import naive
from tests.models.slopes.samples import FORMULA, QUICK, N, drawn, dummy_regression, fitted, table
from tpwd_jax.linear.data import to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.slopes.given_groups import least_squares
from tpwd_jax.models.slopes.options import Model


@pytest.mark.parametrize("effects", ["group_time", "group_time+unit", "group", "unit", "time+unit"])
def test_the_projection_equals_a_dummy_regression(effects, x64):
    truth, own = drawn(missing=0.15, paths="random"), (False, True)
    data = to_device(truth.y, truth.x, "float64")
    _, fit, places, _ = least_squares(data, truth.groups, Model(Effects(effects), own, False))
    slopes, errors, _, residuals = dummy_regression(truth.y, truth.x, truth.groups, effects, own)
    assert_allclose(fit.beta[places], slopes)
    assert_allclose(np.linalg.norm(fit.influence, axis=0)[places], errors)
    assert_allclose(fit.errors, np.nan_to_num(residuals), atol=1e-10)


@pytest.mark.parametrize("cluster", [None, "region"])
def test_a_fit_reports_that_regression_and_its_mean(cluster):
    truth, result = drawn(), fitted(vcov="known_groups", cluster=cluster)
    clusters = cluster and np.arange(1, N + 1) // 2
    given = (truth.y, truth.x, truth.groups, "unit", (True, True), clusters)
    slopes, errors, cov, residuals = dummy_regression(*given)
    assert_array_equal(result.groups, truth.groups)
    assert_allclose(result.group_params, slopes)
    assert_allclose(result.group_params_se, errors)
    shares = np.bincount(truth.groups) / N
    assert_allclose(result.params, shares @ slopes)
    assert_allclose(result.cov, np.einsum("g,gkhl,h->kl", shares, cov, shares))
    assert_allclose(result.resids, residuals.ravel(), atol=1e-10)
    explained = np.einsum("itk,ik->it", truth.x, slopes[truth.groups])
    assert_allclose(result.unit_effects, np.mean(truth.y - explained, axis=1))


def test_known_groups_have_split_errors_if_asked():
    groups = pd.Series(drawn().groups, table()["unit"].unique())
    options = QUICK | {"groups": groups, "vcov": "split", "splits": 3}
    result, found = (
        tpwd.fit(FORMULA, table(), "unit", "time", **options),
        fitted(vcov="known_groups"),
    )
    assert_allclose(result.group_params, found.group_params)
    assert_allclose(result.group_params_se, found.group_params_se, rtol=0.25)


@pytest.mark.parametrize("effects", ["unit", "time+unit"])
def test_common_slopes_without_group_effects_are_plain_fixed_effects(effects):
    truth = drawn(missing=0.15 * (effects != "unit"), paths="random")
    frame = truth.to_frame()
    result = tpwd.fit(FORMULA, frame, "unit", "time", effects=effects)
    terms = " + EntityEffects" + " + TimeEffects" * (effects != "unit")
    peer = PanelOLS.from_formula(FORMULA + terms, frame.set_index(["unit", "time"])).fit(
        cov_type="clustered",
        cluster_entity=True,
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    assert (result.n_groups, result.vcov, result.equal_slopes_test) == (1, "known_groups", None)
    assert_allclose(result.params, peer.params)
    assert_allclose(result.cov, peer.cov)
    assert_allclose(result.resids, peer.resids, atol=1e-10)
    assert "-way fixed effects" in str(result.summary())
    if effects == "time+unit":
        one = naive.dummy_regression(truth.y, truth.x, 0 * truth.groups, "group_time+unit")
        assert_allclose(result.group_effects, one[2])
        assert_allclose(result.group_effects_se, one[3])


def test_a_regressor_that_is_flat_in_a_group_costs_that_slope_alone():
    truth = drawn()
    y, x, flat = truth.y.copy(), truth.x.copy(), truth.groups == 1
    y[flat] += x[flat, :, 1]  # its slope there is -1
    x[flat, :, 1] = 0.7
    with pytest.warns(tpwd.TPWDWarning, match=r"No slope for 'x1' in group 1 \(15 units"):
        result = tpwd.fit_arrays(y, x, **QUICK | {"vcov": "split", "splits": 3})
    expected = np.zeros((3, 2), bool)
    expected[1, 1] = True
    assert_array_equal(result.group_params.isna(), expected)
    assert_array_equal(result.group_params_se.isna(), expected)
    assert_allclose(result.params["x1"], np.average(result.group_params["x1"][::2], weights=[2, 1]))
    assert result.std_errors.notna().all()
    assert np.isfinite(result.resids).all()
    assert_array_equal(result.predict(y, x), truth.groups)
    assert "NaN (-)" in str(result.summary("ratio=x0/x1"))


def test_slopes_that_only_their_sum_identifies_are_both_missing():
    truth = drawn()
    y, x, twins = truth.y.copy(), truth.x.copy(), truth.groups == 2
    y[twins] += 3 * x[twins, :, 0] - x[twins, :, 1]
    x[twins, :, 1] = 3 * x[twins, :, 0]
    with pytest.warns(tpwd.TPWDWarning, match="'x0' and 'x1' in group 2"):
        result = tpwd.fit_arrays(y, x, **QUICK)
    assert_array_equal(result.group_params.isna().sum(axis=1), [0, 0, 2])


def test_a_group_of_one_has_slopes_and_no_standard_errors():
    frame = table()
    frame["y"] -= 30 * frame["x1"] * (frame["unit"] == 1)
    with pytest.warns(tpwd.TPWDWarning, match="No standard error for 'x1' and 'x2' in group 3"):
        result = tpwd.fit(FORMULA, frame, "unit", "time", **QUICK)
    assert result.group_params.loc[3, "x1"] == pytest.approx(-30, abs=1)
    assert_array_equal(result.group_params_se.isna().all(axis=1), [False, False, False, True])
