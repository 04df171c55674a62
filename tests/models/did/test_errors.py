"""Standard errors, placebos and the test of earlier trends."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.models.did.samples import (
    MAY_FAIL_ITS_TEST,
    PLAIN,
    N,
    T,
    did,
    frame,
    quick_study,
    without_search,
)
from tpwd_jax.models.did.counterfactuals import averages_over
from tpwd_jax.models.did.std_errors import _influence_of_controls
from tpwd_jax.models.did.trends import fit_trends

pytestmark = MAY_FAIL_ITS_TEST


def changes(data, start=2007):
    """Each unit's mean after `start` less that before."""
    means = data.groupby([data.time >= start, "unit"]).y.mean()
    return means[True] - means[False]


def walks(seed, onsets):
    data = frame(onsets=onsets, holes=0)
    return data.assign(y=np.random.default_rng(seed).normal(size=(N, T)).cumsum(1).ravel())


def test_plain_did_has_welchs_error():
    data = walks(0, dict.fromkeys(range(12), 7))
    result, change = did(data, "y ~ 1", **PLAIN), changes(data)
    parts = np.array([change[:12].var() / 12, change[12:].var() / 36])
    assert result.std_error == pytest.approx(np.sqrt(parts.sum()))
    assert result.df["att"] == pytest.approx(parts.sum() ** 2 / np.sum(parts**2 / [11, 35]))


def test_one_quiet_treated_unit_gets_the_spread_of_the_controls():
    data = walks(0, {0: 7})
    data["y"] *= data.unit > 0
    result = did(data, "y ~ 1", **PLAIN)
    assert result.inference == "placebo"
    assert result.std_error == pytest.approx(np.sqrt(changes(data)[1:].var() * (1 + 1 / 47)))


def test_a_noisier_treated_unit_gets_a_wider_interval():
    data = frame(onsets={0: 9}, apart=0)
    shocks = (data.unit == 0) * np.random.default_rng(0).normal(size=len(data))
    options = {"n_groups": 1, "holdout": 0}
    quiet, loud = (did(data.assign(y=data.y + size * shocks), **options) for size in (0, 1))
    assert loud.std_error > 2 * quiet.std_error


def test_the_slope_has_the_clustered_error_of_the_dummy_regression():
    data = frame(apart=0).assign(y=lambda d: d.y + d.x * (d.unit % 3))
    rows = data[data.d == 0]
    clustered = {"groups": rows.unit, "use_correction": False}
    model = smf.ols("y ~ x + C(unit) + C(time)", rows).fit(cov_type="cluster", cov_kwds=clustered)
    found = did(data, **PLAIN).std_errors["x"]
    assert found == pytest.approx(model.bse["x"] * np.sqrt(N / (N - 1)))


def test_a_covariate_of_one_unit_gets_no_error_that_its_own_residuals_cannot_show():
    data = frame(apart=0).assign(y=lambda d: d.y - d.x / 2, x=lambda d: (d.unit == 30) * d.x)
    naive = smf.ols("y ~ x + C(unit) + C(time)", data[data.d == 0]).fit().bse["x"]
    assert did(data, **PLAIN).std_errors["x"] == pytest.approx(naive, rel=0.02)
    with pytest.warns(tpwd.TPWDWarning, match="No standard error for 'x':"):
        assert did(data, n_groups=1, splits=4, holdout=0).std_errors.isna().tolist() == [
            False,
            True,
        ]


def test_a_units_influence_is_what_its_residuals_add():
    data = frame(apart=0).set_index(["unit", "time"])
    y, x, d = (data[name].unstack().to_numpy() for name in "yxd")
    x, groups = x[..., None] + np.nan_to_num(d[..., None]), np.arange(N) % 2
    averages = averages_over(y, x, d == 0, np.zeros(N, int), [(d == 1, 0)])
    untreated = np.where(d == 0, y, np.nan), np.where(d[..., None] == 0, x, np.nan)
    trends = fit_trends(*untreated, groups, np.zeros(1), None)
    guess = averages.imputed(trends)
    influence, _ = _influence_of_controls(averages, trends, guess)

    untreated[0][31] += y[31] - x[31] @ trends.beta - trends.paths[1]  # doubles its residuals
    moved = fit_trends(*untreated, groups, np.zeros(1), None)
    v = np.nan_to_num(averages.y - averages.x @ moved.beta)
    gaps = (v - path for path in moved.paths)
    effects = sum(guess.chances(g) * (e - guess.kriging.fill(e)) for g, e in enumerate(gaps))
    change = averages.weights @ (effects - averages.effects(trends, guess)).ravel()
    assert_allclose(influence[31], [*change, *(moved.beta - trends.beta)], rtol=1e-6)


def test_splits_only_widen_and_each_row_says_what_it_rests_on():
    with without_search():
        known, split = did(frame(), vcov="known_groups"), quick_study()
    assert known.att == split.att
    assert (split.std_errors >= known.std_errors).all()
    assert split.by_cohort.inference.tolist() == ["split", "placebo", "placebo"]


@pytest.mark.parametrize("n_treated", [4, 32])
def test_copies_of_a_unit_in_its_cluster_add_no_precision(n_treated):
    data = walks(1, dict.fromkeys(range(n_treated), 7)).assign(state=lambda d: d.unit // 4)
    data["y"] = data.groupby(["state", "time"]).y.transform("first")
    alone = did(data[data.unit % 4 == 0], "y ~ 1", **PLAIN)
    nested = did(data, "y ~ 1", cluster="state", **PLAIN)
    assert nested.inference == alone.inference
    assert nested.std_error == pytest.approx(alone.std_error, rel=0.03)
    assert did(data, "y ~ 1", **PLAIN).std_error < 0.6 * alone.std_error


@pytest.mark.parametrize("n_treated", [1, 12])
@pytest.mark.slow
def test_intervals_cover_and_the_test_keeps_its_size(n_treated):
    options = {"n_groups": 1, "vcov": "known_groups"}
    onsets = {unit: 7 + unit % 3 for unit in range(n_treated)}
    results = [did(walks(seed, onsets), "y ~ 1", **options) for seed in range(40)]
    tstats = np.array([[r.tstats["att"], r.pretrend_test["tstat"]] for r in results])
    # The root mean square of 40 standard normals has a standard deviation of 0.11.
    assert_allclose(np.sqrt(np.mean(tstats**2, axis=0)), 1, atol=0.35)
    # A count whose mean is 2 passes 6 in one run of 300.
    assert sum(r.joint_pretrend_test["pvalue"] < 0.05 for r in results) <= 6
    bands = [pd.concat([r.pretrends, r.by_event_time]) for r in results]
    assert sum((band.band_lower * band.band_upper > 0).any() for band in bands) <= 6
