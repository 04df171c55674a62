"""Leads, bands, the joint test and the options of an event study, against dummy regressions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import tpwd_jax as tpwd
from tests.models.did.samples import MAY_FAIL_ITS_TEST, PLAIN, did, frame, study, weighted
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.did.leads import band_level, joint_test

pytestmark = MAY_FAIL_ITS_TEST


def imputed(data, fitted, guessed, by):
    """Weighted means of what a dummy regression on the `fitted` rows leaves of the `guessed`."""
    model = smf.wls("y ~ x + C(unit) + C(time)", data[fitted], weights=data.w[fitted]).fit()
    rows, by = data[guessed], pd.Series(by, data.index)[guessed]
    found = ((rows.y - model.predict(rows)) * rows.w).groupby(by).sum() / rows.w.groupby(by).sum()
    return pytest.approx(found.to_dict(), abs=1e-9)


def since(data):
    return (data.time - data["first"]).where(data["first"] > 0)


def test_weights_give_the_weighted_imputation_estimator_at_every_lead_and_horizon():
    data = weighted()
    result, event = did(data, weights="w", **PLAIN), since(data)
    untreated, treated = data.d == 0, data.d == 1
    assert {0: result.att} == imputed(data, untreated, treated, 0)
    assert result.by_event_time.estimate.to_dict() == imputed(data, untreated, treated, event)
    assert result.by_cohort.estimate.to_dict() == imputed(data, untreated, treated, data["first"])
    for tested, held in [(True, event.between(-3, -1)), (False, event < -3)]:
        leads = result.pretrends[result.pretrends.tested == tested]
        assert leads.estimate.to_dict() == imputed(data, untreated & ~held, held, event)
    assert result.pretrends.n_units.to_dict() == event[event < 0].value_counts().to_dict()


@pytest.mark.parametrize("period_weights", ["equal", "fitted"])
def test_the_scale_of_weights_does_not_matter_and_a_zero_leaves_the_row_out(period_weights):
    data, options = weighted(), PLAIN | {"weights": "w", "period_weights": period_weights}
    zero = data.eval("unit == 30 or (unit == 3 and time == 2009)")
    result = did(data.assign(w=data.w * ~zero * 1e9), **options)
    assert_frame_equal(result.by_event_time, did(data[~zero], **options).by_event_time)
    assert result.left_out.values.tolist() == [["the weight is zero", zero.sum(), (30,)]]
    plain = did(data, **options | {"weights": None})
    assert_frame_equal(did(data.assign(w=7), **options).tidy(), plain.tidy())
    for bad, shown in [(-1, "-1"), (np.nan, "missing")]:
        with pytest.raises(tpwd.TPWDError, match=f"'w' is {shown} at unit 3, time 2009"):
            did(data.assign(w=data.w.mask(zero, bad)), **options)


@pytest.mark.slow
def test_a_heavy_unit_neither_moves_the_groups_nor_hides_its_noise():
    data, before = frame(), study()
    result = did(data.assign(w=1 + 1e4 * (data.unit == 31)), weights="w", splits=4, holdout=0)
    assert result.groups.equals(before.groups)
    # The treated of its group are now compared with it alone, whose noise is 0.2: six in
    # 2007, three in 2009 and one in 2010.
    assert result.by_event_time.std_error[0] > 0.2 * np.linalg.norm([6, 3, 1]) / 12


def test_anticipation_keeps_its_periods_out_of_the_fit_and_the_average():
    data = weighted().assign(w=1.0)
    event = since(data)
    data["y"] += 5 * event.between(-2, -1)
    result, affected = did(data, anticipation=2, **PLAIN), event >= -2
    assert {0: result.att} == imputed(data, ~affected, data.d == 1, 0)
    assert result.by_event_time.estimate.to_dict() == imputed(data, ~affected, affected, event)
    assert result.pretrends.index.max() == -3


def test_with_never_treated_controls_each_unit_is_compared_with_their_mean():
    data = weighted(holes=0)
    result = did(data, "y ~ 1", controls="never", **PLAIN)
    gaps = data.y - data.y.where(data["first"] == 0).groupby(data.time).transform("mean")
    effects = gaps - gaps.where(data.d == 0).groupby(data.unit).transform("mean")
    assert_allclose(result.by_event_time.estimate, effects[data.d == 1].groupby(since(data)).mean())
    with pytest.raises(tpwd.TPWDError, match="never treated, and there are none"):
        did(data[data["first"] > 0], controls="never", **PLAIN)


def test_a_bin_is_the_mean_of_the_cells_beyond_its_end():
    whole, binned = (did(weighted(), bin_ends=ends, **PLAIN) for ends in (None, (-5, 2)))
    rows, bins = (pd.concat([r.pretrends, r.by_event_time]) for r in (whole, binned))
    assert bins.index.tolist() == list(range(-5, 3))
    for end, cells in [(-5, rows.loc[:-5]), (2, rows.loc[2:])]:
        assert bins.estimate[end] == pytest.approx(
            np.average(cells.estimate, weights=cells.n_cells)
        )
    assert did(weighted(), bin_ends=(-2, 0), **PLAIN).pretrends.index.tolist() == [-2, -1]


def test_holdout_gives_as_many_leads_as_it_asks_for_or_says_why_not():
    result = did(weighted(), holdout=8, **PLAIN)
    assert result.pretrends.index.tolist() == list(range(-8, 0))
    assert result.joint_pretrend_test["df"] == 8
    with pytest.warns(tpwd.TPWDWarning, match="holdout is 20, but the data allow 9 leads"):
        did(weighted(holes=0), holdout=20, **PLAIN)


def test_leads_that_cancel_fail_the_joint_test_alone():
    data = weighted(holes=0)
    data["y"] += 0.5 * since(data).map({-2: 1, -1: -1}).fillna(0)
    with pytest.warns(tpwd.TPWDWarning, match=r"earlier trends fails \(jointly"):
        result = did(data, **PLAIN)
    assert result.joint_pretrend_test["pvalue"] < 0.001 < 0.05 < result.pretrend_test["pvalue"]


def test_the_joint_test_of_one_sample_is_hotellings():
    sample = np.random.default_rng(0).normal(0.3, size=(12, 3)).cumsum(1)
    mean, cov = sample.mean(0), np.cov(sample.T) / 12
    statistic = mean @ np.linalg.solve(cov, mean) * 9 / (3 * 11)
    found = joint_test(mean, Covariance(cov, np.full(3, 11.0)))
    assert found == pytest.approx((statistic, 3, stats.f.sf(statistic, 3, 9)))


def test_the_band_runs_from_one_interval_to_sidaks():
    same, apart = (Covariance(cov, np.ones(5)) for cov in (np.ones((5, 5)), np.eye(5)))
    assert band_level([same]) == pytest.approx(0.95, abs=0.004)
    assert band_level([apart, same]) == pytest.approx(0.95 ** (1 / 6), abs=0.001)


SPELLINGS = {
    "years": lambda years: years,
    "every fifth": lambda years: 5 * years - 8000,
    "quarters": lambda years: years.map(lambda y: f"{1990 + y % 100 // 4}Q{y % 4 + 1}"),
    "months": lambda years: years.map(lambda y: pd.Timestamp(2001, 1, 31) + (y - 1995) * MONTH),
}
MONTH = pd.offsets.MonthEnd()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_first_periods_count_on_the_calendar_even_where_a_period_is_absent(spelling):
    data, spell = weighted().query("time != 2009").assign(w=1.0), SPELLINGS[spelling]
    starts = spell(data["first"].replace(0, 2030))
    spelt = data.assign(
        time=spell(data.time), first=starts.where(data["first"] + data.unit % 2 > 0)
    )
    result = tpwd.did("y ~ x", spelt, "unit", "time", first_treated="first", holdout=0, **PLAIN)
    expected = imputed(data, data.d == 0, data.d == 1, since(data))
    assert result.by_event_time.estimate.to_dict() == expected
    assert result.by_cohort.index.tolist() == spell(pd.Series([2007, 2009, 2010])).tolist()


def test_a_first_period_and_a_status_are_not_taken_for_each_other():
    data = weighted()
    expected, keys = did(data, **PLAIN).tidy(), ("y ~ x", "unit", "time")

    def with_first(column):
        given = data.assign(first=column)
        return tpwd.did(keys[0], given, *keys[1:], first_treated="first", **PLAIN).tidy()

    for never in (0, np.inf, np.nan, 9999, ""):
        assert_frame_equal(with_first(data["first"].replace(0, never)), expected)
    for column, message in [
        (data.d, "give it as treatment='first'"),
        (0, "No unit is treated"),
        (data["first"].replace(0, "soon"), "'soon', which cannot be placed"),
    ]:
        with pytest.raises(tpwd.TPWDError, match=message):
            with_first(column)
    with pytest.raises(tpwd.TPWDError, match="give it as first_treated='d'"):
        did(data.assign(d=data["first"].replace(0, np.inf)))


def test_a_start_after_an_absent_period_is_in_doubt():
    with pytest.warns(tpwd.TPWDWarning, match=r"not known in the period before.* 4 units"):
        result = did(weighted(holes=0).query("time != 2008"), **PLAIN)
    assert result.by_event_time.n_units.tolist() == [12, 5, 11, 7, 7]


def test_two_periods_are_plain_did_by_default():
    data = frame(holes=0).query("2006 <= time <= 2007")
    changes = data.groupby("unit").agg({"y": lambda y: np.diff(y)[0], "d": "max"})
    result = did(data, "y ~ 1")
    assert result.att == pytest.approx(changes.groupby("d").y.mean().diff()[1])
    assert result.std_error > 0
    assert result.pretrend_test is result.joint_pretrend_test is None
