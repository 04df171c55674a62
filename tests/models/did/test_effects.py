"""The estimate, against dummy regressions, dense linear algebra and the truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.linalg import block_diag

import tpwd_jax as tpwd
from tests.models.did.samples import MAY_FAIL_ITS_TEST, PLAIN, did, frame, study
from tpwd_jax.models.did import persistence, untreated
from tpwd_jax.models.did.counterfactuals import Counterfactual
from tpwd_jax.models.did.kriging import Kriging, gaps_of
from tpwd_jax.models.did.trends import _Projection, fit_trends
from tpwd_jax.models.did.untreated import pruned
from tpwd_jax.models.gfe.options import Options

pytestmark = MAY_FAIL_ITS_TEST


def test_one_group_with_equal_weights_is_the_imputation_estimator():
    data = frame().sample(frac=1, random_state=0)
    result, treated = did(data, **PLAIN), data[data.d == 1]
    model = smf.ols("y ~ x + C(unit) + C(time)", data[data.d == 0]).fit()
    effects, cohort = (
        treated.y - model.predict(treated),
        treated.groupby("unit").time.transform("min"),
    )
    assert result.att == pytest.approx(effects.mean(), abs=1e-10)
    assert result.params["x"] == pytest.approx(model.params["x"], abs=1e-10)
    assert_allclose(data.y - result.counterfactual, effects.reindex(data.index), atol=1e-10)
    for found, labels in [
        (result.by_cohort, cohort),
        (result.by_event_time, treated.time - cohort),
    ]:
        assert found.estimate.to_dict() == pytest.approx(effects.groupby(labels).mean().to_dict())
        assert found.n_cells.to_dict() == labels.value_counts().to_dict()


def test_plain_did_on_proposition_99(prop99_csv):
    result = tpwd.did("packs ~ 1", prop99_csv, "state", "year", "treated", **PLAIN)
    assert result.att == pytest.approx(-27.349, abs=5e-4)
    assert result.inference == "placebo"
    assert "Placebo inference" in str(result.summary())


def test_it_finds_the_groups_and_the_effect_where_plain_did_is_biased():
    data, result = frame(), study()
    truth = data.effect[data.d == 1].mean()
    assert (result.groups != result.groups[0]).tolist() == [unit % 2 == 1 for unit in range(48)]
    assert abs(result.att - truth) < 0.1 < 1 < did(data, **PLAIN).att - truth
    assert_allclose(result.by_event_time.estimate, 1 + np.arange(5) / 4, atol=0.25)
    for table in (result.by_event_time, result.by_cohort, result.by_group):
        assert np.average(table.estimate, weights=table.n_cells) == pytest.approx(result.att)
    assert result.warnings == ()


def test_treated_cells_move_the_effects_alone():
    data, before = frame(), study()
    shifts = data.d * np.random.default_rng(1).normal(50, 100, len(data))
    after = did(data.assign(y=data.y + shifts), splits=4)
    assert after.att - before.att == pytest.approx(shifts[data.d == 1].mean())
    assert_series_equal(after.groups, before.groups)
    assert_series_equal(after.counterfactual, before.counterfactual, check_exact=True)
    assert_series_equal(after.tidy().loc["x"], before.tidy().loc["x"])
    assert_frame_equal(after.pretrends.loc[:, :"inference"], before.pretrends.loc[:, :"inference"])
    moved = did(data.assign(x=data.x + shifts), splits=2, holdout=0)
    assert moved.params["x"] == before.params["x"]


def test_held_out_cells_reach_neither_the_groups_nor_the_fit_that_is_tested_nor_its_errors():
    data = frame()
    last = data.groupby("unit").d.shift(-1).eq(1) & data.d.eq(0)
    with pytest.warns(tpwd.TPWDWarning, match="test of earlier trends fails|own group has no"):
        result = did(data.assign(y=data.y + 5 * last), splits=4)
    after, before = (each.pretrends.query("tested") for each in (result, study()))
    assert_allclose(after.estimate - before.estimate, 5 * (before.index == -1), atol=1e-9)
    assert_allclose(after.std_error, before.std_error)
    assert_frame_equal(after.loc[-3:-2, :"upper"], before.loc[-3:-2, :"upper"])
    assert result.pretrend_test["pvalue"] < 0.001
    assert any("test of earlier trends fails" in text for text in result.warnings)
    assert did(data, holdout=0, **PLAIN).pretrend_test is None


def test_names_order_and_units_of_measurement_do_not_matter():
    data, before = frame(), study()
    other = data.assign(unit=-data.unit, y=1e6 * data.y + 1e7 * data.unit, x=data.x / 1e3)
    after = did(other.sample(frac=1, random_state=0), splits=4, holdout=0)
    columns = ["estimate", "std_error", "lower"]
    assert_allclose(after.by_cohort[columns] / 1e6, before.by_cohort[columns], rtol=1e-6)


def test_outcomes_without_noise_give_the_exact_effects():
    data = frame(noise=0, apart=0)
    result = did(data, n_groups=1, splits=2)
    assert_allclose((data.y - result.counterfactual).dropna(), data.effect[data.d == 1], atol=1e-7)
    assert result.warnings == ()


def _gappy(n_units=40, n_periods=6):
    random = np.random.default_rng(0)
    seen = random.random((n_units, n_periods)) > 0.3
    seen[:, 0], seen[:18] = True, np.arange(n_periods) < 4  # some share their gaps, and some do not
    root = random.normal(size=(n_periods - 1, 9))
    steps, sums = root @ root.T, np.tri(n_periods, n_periods - 1, -1)
    return random.normal(size=seen.shape), seen, steps, sums @ steps @ sums.T + 1


def test_a_guess_is_the_best_linear_one_with_a_free_level():
    v, seen, steps, cov = _gappy()
    filled = Kriging(persistence.Roots.of(steps).precision, gaps_of(seen)).fill(v)
    for row, mask, found in zip(v, seen, filled, strict=True):
        inverse = np.linalg.inv(cov[np.ix_(mask, mask)])
        level = inverse.sum(0) @ row[mask] / inverse.sum()
        assert_allclose(found, level + cov[:, mask] @ inverse @ (row[mask] - level), atol=1e-9)


def test_paths_are_generalised_least_squares():
    v, seen, steps, cov = _gappy()
    groups, weights = np.arange(40) % 2, np.linspace(0.5, 2, 40)
    paths, _ = _Projection(gaps_of(seen), groups, weights, persistence.Roots.of(steps)).fit(v)
    units, periods = np.nonzero(seen)
    design = np.hstack([np.eye(12)[6 * groups[units] + periods], np.eye(40)[units]])
    blocks = (w * np.linalg.inv(cov[np.ix_(m, m)]) for w, m in zip(weights, seen, strict=True))
    root = np.linalg.cholesky(block_diag(*blocks)).T
    dense = np.linalg.lstsq(root @ design, root @ v[seen])[0][:12].reshape(2, 6)
    assert_allclose(np.diff(paths), np.diff(dense), atol=1e-9)


@pytest.mark.parametrize("walks", [False, True])
def test_the_weights_follow_how_errors_persist(walks):
    errors = np.random.default_rng(0).normal(size=(400, 8))
    y, nothing = errors.cumsum(1) if walks else errors, np.zeros((400, 8, 0))
    trends = fit_trends(y, nothing, np.zeros(400, int), np.zeros(0), 6)
    impulses = trends.paths + np.hstack([np.eye(6), np.full((6, 2), np.nan)])
    weights = Counterfactual(impulses, trends).values[:, 6] - trends.paths[0, 6]
    assert_allclose(weights, np.eye(6)[5] if walks else np.full(6, 1 / 6), atol=0.08)


def test_noise_makes_no_groups_and_a_few_clear_ones_stay():
    """A dozen units over eight periods, cut in two or three where that fits them best."""
    for seed in range(10):
        y = np.random.default_rng(seed).normal(size=(12, 8))
        scores = np.linalg.svd(y - y.mean(0) - y.mean(1, keepdims=True) + y.mean())[0][:, 0]
        assert not pruned(y, scores.argsort().argsort() * (2 + seed % 2) // 12).any()
        apart = y + np.outer(np.arange(12) >= 6, 8 * (np.arange(8) % 2))
        assert pruned(apart, np.repeat([0, 1, 2], [6, 3, 3])).tolist() == [0] * 6 + [1] * 6


def test_a_unit_that_loads_on_a_factor_is_forecast_to_follow_it():
    random, factor = np.random.default_rng(0), np.sin(np.arange(20))
    loadings = np.append([2] * 10, random.normal(size=50))
    y = np.outer(loadings, factor) + 0.3 * random.normal(size=(60, 20))
    hidden = np.where(np.outer(np.arange(60) < 10, np.arange(20) >= 15), np.nan, y)
    trends = fit_trends(hidden, np.zeros((60, 20, 0)), np.zeros(60, int), np.zeros(0), 15)
    guesses = Counterfactual(hidden[:10], trends).values[:, 15:].mean(0)
    # The controls' mean would miss by up to 2. The noise of a period's guess is about 0.1.
    assert_allclose(guesses, 2 * factor[15:], atol=0.3)


def test_misplaced_treated_units_do_not_bend_the_paths(monkeypatch):
    """Two groups that part only after treatment, with nearly all the treated in one."""
    random, truth = np.random.default_rng(0), np.repeat([0, 1, 0, 1], [1000, 1000, 100, 1900])
    paths = np.array([[0, 0, 0, 0, 0], [0, 0.5, 1, 1.5, 10]])
    y, later = paths[truth] + random.normal(size=(4000, 5)), np.arange(4000) >= 2000
    hidden = np.where(np.outer(later, np.arange(5) == 4), np.nan, y)
    labels = np.nanvar(hidden[:, None] - paths, axis=2).argmin(1)
    monkeypatch.setattr(untreated.refits, "refit", lambda *_, **__: (np.zeros(0), labels))
    cells = untreated.Untreated(
        hidden, np.zeros((4000, 5, 0)), 4 * later, None, np.ones(4000, bool)
    )
    fits = (
        fit_trends(*cells[:2], labels, np.zeros(0), None),
        untreated.fit_untreated(cells, np.zeros(0), Options(n_groups=2)),
    )
    guesses = (Counterfactual(hidden[later], fit, np.zeros(2000, int)).values for fit in fits)
    trusting, wary = (np.mean(y[later, 4] - values[:, 4]) for values in guesses)
    assert abs(wary) < trusting / 2


@pytest.mark.parametrize("seed", range(8))
def test_a_slope_that_the_cells_do_not_identify_stays_at_its_start(seed):
    random = np.random.default_rng(seed)
    fixed = np.tile(random.random((40, 1)), 7)  # centring leaves rounding error of it
    y = random.normal(size=fixed.shape).cumsum(1) + fixed
    trends = fit_trends(y, fixed[..., None], np.zeros(40, int), np.array([3.0]), 4)
    assert (trends.beta.tolist(), trends.identified.tolist()) == ([3], [False])


def test_every_kind_of_input_gives_the_same(tmp_path):
    data = frame()
    expected = did(data, **PLAIN).tidy()
    data.assign(d=data.d == 1).to_csv(tmp_path / "a.csv", index=False)
    words = data.assign(d=data.d.map({0: "No", 1: " YES"}))
    categories = [table.astype({"d": "category"}) for table in (data, words)]
    for other in (tmp_path / "a.csv", data.astype({"d": str}), words, *categories):
        assert_frame_equal(did(other, **PLAIN).tidy(), expected)
    indexed = data.set_index(["unit", "time"])
    assert_frame_equal(tpwd.did("y ~ x", indexed, treatment="d", **PLAIN).tidy(), expected)
    dated = did(data.assign(time=pd.to_datetime(data.time.astype(str), format="%Y")), **PLAIN)
    assert dated.by_cohort.index.year.tolist() == [2007, 2009, 2010]
