"""Weights, absorbed effects, instruments and known groups, against a regression on dummies."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, IVGMM
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests.warned import may_warn
from tpwd_jax.panel.from_table import panel_from_table

# `pickle.dumps(full())`, written when the format came in. Never rewrite it.
STORED = Path(__file__).parent / "stored" / "specified_2.pickle"
N, T = 45, 12
FULL = "y ~ x | region^time + unit[time] | w ~ z1 + z2"


@cache
def table():
    """Three groups, with holes. `w` is endogenous, and every slope is one."""
    drawn, random = tpwd.simulate(N, T, 3, paths="random", noise=0.2), np.random.default_rng(1)
    rows = drawn.to_frame().assign(group=drawn.groups.repeat(T), region=lambda r: r.unit % 4)
    path, errors = drawn.alpha[drawn.groups].ravel(), (drawn.y - drawn.x[..., 0]).ravel()
    z1, z2, other = path / 2 + random.normal(size=(3, N * T)) / 2
    w = z1 + z2 / 2 + (errors - path) + other / 3
    weight = random.lognormal(size=N).repeat(T) * random.uniform(1, 2, N * T)
    rows = rows.assign(z1=z1, z2=z2, w=w, y=rows.y + w, weight=weight, pair=rows.unit // 2)
    return rows[random.random(N * T) > 0.06]


def fit(formula, data=None, projection="ols", **options):
    data = table() if data is None else data
    return tpwd.fit(formula, data, "unit", "time", projection=projection, **options)


@cache
def full(**options):
    return fit(FULL, weights="weight", cluster="pair", splits=3, **options)


def dummies(rows, groups, *others):
    """An orthonormal basis of the groups' paths and of `others`."""
    cells = rows.unit.map(groups).astype(str) + " " + rows.time.astype(str)
    basis, values, _ = np.linalg.svd(np.hstack([pd.get_dummies(cells), *others]) * 1.0, False)
    return pd.DataFrame(basis[:, values > 1e-8], rows.index).add_prefix("d")


def peer(result, rows, others=(), endogenous=("w",), weights=None, cluster="unit"):
    exogenous = [term for term in result.params.index if term not in endogenous]
    given = (rows[list(endogenous)], rows[["z1", "z2"]]) if endogenous else (None, None)
    effects = dummies(rows, result.groups, *others)
    model = IV2SLS(rows.y, rows[exogenous].join(effects), *given, weights=weights)
    return model.fit(cov_type="clustered", clusters=rows[cluster])


def check(result, expected):
    terms = result.params.index
    assert_allclose(result.params, expected.params[terms], rtol=1e-8)
    assert_allclose(result.known_groups_std_errors, expected.std_errors[terms], rtol=1e-7)
    assert_allclose(result.resids, expected.resids, atol=1e-7)


def all_effects(rows):
    units = pd.get_dummies(rows.unit).to_numpy()
    return pd.get_dummies(rows.region * T + rows.time), units, units * rows[["time"]].to_numpy()


@pytest.mark.parametrize("stored", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_whole_specification_equals_a_regression_on_dummies(stored):
    rows, result = table(), pickle.loads(STORED.read_bytes()) if stored else full()
    expected = peer(result, rows, all_effects(rows), weights=rows.weight, cluster="pair")
    check(result, expected)
    assert_allclose(result.params, 1, atol=0.1)
    assert (result.std_errors >= result.known_groups_std_errors).all()
    first = expected.first_stage.individual["w"]
    assert_allclose(result.first_stage.estimate, first.params[["z1", "z2"]], rtol=1e-7)
    wald = expected.first_stage.diagnostics["f.stat"].item()
    assert_allclose(result.first_stage.F, wald / 2, rtol=1e-6)


@pytest.mark.slow
def test_it_is_shown_and_stored():
    result = full()
    lines = [" ".join(line.split()) for line in tpwd.table([result]).splitlines()]
    assert {"| unit\\[time\\] effects | Yes |", "| Weights | weight |"} <= set(lines)
    summary = str(result.summary(details=True))
    assert all(part in summary for part in ("First stage", "w on z2", "region^time"))
    record = json.loads(result.to_json())
    assert record["overidentification_test"]["df"] == 1
    assert record["absorbed_effects"] == ["region^time", "unit[time]"]
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())
    assert (result.group_probabilities.idxmax(axis=1) == result.groups).mean() > 0.9
    with pytest.raises(tpwd.TPWDError, match="absorbed effects"):
        result.predict(table())


@pytest.mark.slow
def test_the_threshold_path_passes_through_the_fit():
    result = full()
    row = result.threshold_path(result.n_groups).set_index("n_groups").loc[result.n_groups]
    assert_allclose(row[["x", "w"]], result.params)
    assert_allclose(row[["se(x)", "se(w)"]], result.known_groups_std_errors)
    with pytest.raises(tpwd.TPWDError, match="no path over psi"):
        result.psi_path([0.1])


@pytest.mark.slow
def test_the_psi_path_keeps_the_weights():
    result = fit("y ~ x + w", weights="weight", vcov="known_groups")
    assert_allclose(result.psi_path([result.psi])[["x", "w"]].iloc[0], result.params)


@pytest.mark.parametrize("dummies", ["C(unit) * time", "C(unit):time | unit"])
@pytest.mark.slow
def test_dummies_for_unit_trends_are_absorbed(dummies):
    result = fit(f"y ~ x + w + {dummies}", vcov="known_groups")
    assert_allclose(result.tidy(), fit("y ~ x + w | unit[time]", vcov="known_groups").tidy(), 1e-6)
    assert "C(unit):time" in str(result.summary())


@pytest.mark.parametrize("effects", ["", "| unit + time"])
@may_warn("The iteration")
@pytest.mark.slow
def test_weights_give_weighted_least_squares_in_any_scale(effects):
    rows, formula = table(), f"y ~ x + w {effects}"
    result = fit(formula, weights="weight", vcov="known_groups")
    units = [pd.get_dummies(rows.unit)] * bool(effects)
    check(result, peer(result, rows, units, (), rows.weight))
    assert result.group_effects_se.iloc[0].gt(0).all()
    scaled = fit(
        formula, rows.assign(weight=rows.weight * 1e12), weights="weight", vcov="known_groups"
    )
    assert_allclose(scaled.tidy(), result.tidy())
    assert result.groups.equals(fit(formula, vcov="known_groups").groups)


@pytest.mark.slow
def test_a_zero_weight_leaves_its_row_out_and_a_bad_one_is_named():
    rows, options = table(), {"weights": "weight", "vcov": "known_groups"}

    def with_weight(value):
        return rows.assign(weight=rows.weight.mask((rows.unit == 3) & (rows.time == 5), value))

    result = fit("y ~ x + w", with_weight(0), **options)
    assert result.left_out.to_numpy().tolist() == [["the weight is zero", 1, ()]]
    without = fit("y ~ x + w", with_weight(0).query("weight > 0"), **options)
    assert_allclose(result.tidy(), without.tidy())
    for value, word in ((-1, "-1"), (np.nan, "missing")):
        with pytest.raises(tpwd.TPWDError, match=f"is {word} at unit.* 3.* 5"):
            fit("y ~ x + w", with_weight(value), **options)
    with pytest.raises(tpwd.TPWDError, match="is -1 at row 0, column 0"):
        tpwd.fit_arrays(np.eye(5), weights=-np.ones(5))


@pytest.mark.slow
def test_one_heavy_unit_moves_no_group_and_is_named():
    rows = table().assign(weight=lambda r: np.where(r.unit == 7, 1e6, 1))
    with pytest.warns(tpwd.TPWDWarning, match="rest on few units, 7 most"):
        result = fit("y ~ x + w", rows, weights="weight", splits=3)
    assert (result.df == 1).all()
    assert result.groups.equals(fit("y ~ x + w", vcov="known_groups").groups)


@pytest.mark.slow
def test_instruments_find_the_groups_and_test_the_surplus_one():
    rows, result = table(), fit("y ~ x | w ~ z1 + z2", vcov="known_groups", refine=True)
    assert tpwd.montecarlo.rand_index(result.groups, rows.groupby("unit").group.first()) == 1
    check(result, peer(result, rows))
    effects = dummies(rows, result.groups).to_numpy()
    within = rows[["y", "x", "w", "z1", "z2"]].apply(lambda v: v - effects @ (effects.T @ v))
    gmm = IVGMM(
        within.y,
        within.x,
        within.w,
        within[["z1", "z2"]],
        weight_type="clustered",
        clusters=rows.unit,
    )
    assert result.overidentification_test.statistic == pytest.approx(gmm.fit().j_stat.stat, rel=0.1)


@pytest.mark.slow
def test_the_effects_of_small_regions_do_not_cut_the_groups_apart():
    def agreement(seed):
        drawn, random = tpwd.simulate(90, 20, 3, seed), np.random.default_rng(seed)
        rows = drawn.to_frame().assign(region=random.integers(10, size=90).repeat(20))
        found = fit("y ~ x | region^time", rows, n_groups=3, vcov="known_groups").groups
        return tpwd.montecarlo.rand_index(found, drawn.groups)

    assert np.mean([agreement(seed) for seed in range(10)]) > 0.97


def test_weak_and_invalid_instruments_are_reported():
    rows, random = table(), np.random.default_rng(0)
    noise = {name: random.normal(size=len(rows)) for name in ("z1", "z2")}
    with pytest.warns(tpwd.TPWDWarning, match="instruments are weak for 'w'"):
        fit("y ~ x | w ~ z1 + z2", rows.assign(**noise), groups="group")
    with pytest.warns(tpwd.TPWDWarning, match="surplus instruments rejects"):
        fit("y ~ x | w ~ z1 + z2", rows.assign(y=rows.y + rows.z2), groups="group")


@pytest.mark.slow
def test_one_group_gives_the_published_two_stage_slope(prison_csv):
    formula = "gcriv ~ gincpc | year | gpris ~ final1 + final2"
    result = tpwd.fit(formula, prison_csv, "state", "year", n_groups=1, vcov="known_groups")
    assert result.params["gpris"] == pytest.approx(-1.013279, abs=1e-6)
    assert result.std_errors["gpris"] == pytest.approx(0.209, rel=0.03)


@pytest.mark.slow
def test_known_groups_are_used_as_they_are_with_a_slope_each():
    rows = table()
    groups = rows.groupby("unit").group.first()
    result = fit(FULL, groups=groups.map("abc".__getitem__), weights="weight", slopes=["x"])
    assert tpwd.montecarlo.rand_index(result.groups, groups) == 1
    own = {f"x{g}": rows.x * (rows.unit.map(result.groups) == g) for g in range(3)}
    effects = dummies(rows, groups, *all_effects(rows))
    model = IV2SLS(rows.y, effects.assign(**own), rows.w, rows[["z1", "z2"]], weights=rows.weight)
    expected = model.fit(cov_type="clustered", clusters=rows.unit)
    assert_allclose(result.group_params.x, expected.params[list(own)], rtol=1e-7)
    assert_allclose(result.group_params_se.x, expected.std_errors[list(own)], rtol=1e-6)


@pytest.mark.slow
@may_warn("The test of equal slopes")
def test_soft_slopes_by_group_take_instruments():
    formula, options = "y ~ x | w ~ z1 + z2", {"slopes": ["w"], "vcov": "known_groups"}
    hard, soft = (fit(formula, refine=refine, **options) for refine in (True, "soft"))
    assert soft.n_groups == 3
    assert_allclose(soft.tidy(), hard.tidy(), rtol=0.02, atol=1e-6)


@pytest.mark.slow
def test_a_soft_slope_with_equal_weights_stays_near_that_without():
    rows, options = table().assign(weight=2.0), {"refine": "soft", "vcov": "known_groups"}
    rows = rows.assign(y=rows.y + np.random.default_rng(0).normal(size=len(rows)) / 2)
    plain, weighted = (
        fit("y ~ x + w", rows, **options),
        fit("y ~ x + w", rows, weights="weight", **options),
    )
    assert (abs(plain.params - weighted.params) < plain.std_errors / 2).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "y ~ x + I(region * time) | region^time",
            r"'I\(region \* time\)' is collinear with the absorbed",
        ),
        ("y ~ 1 | w + x ~ z1", "2 endogenous regressors .* 1 instrument"),
        ("y ~ x + w | w ~ z1", "stands before the first"),
        ("y ~ x | w ~ w + z1", "'w' is among the instruments"),
        ("y ~ x | w ~ I(time**2)", "do not move 'w'"),
        ("y ~ x | w ~ z1 | region", "absorbed effects and then the instruments"),
        ("y ~ x | region:time", r"Write a\^b"),
        ("y ~ x | regoin", "Did you mean 'region'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        fit(formula, vcov="known_groups")


def test_a_lead_is_the_next_periods_value():
    rows = table()
    panel = panel_from_table("y ~ lead(x) + lag(lead(w, 2))", rows, "unit", "time")
    wide = rows.pivot(index="unit", columns="time")
    expected = np.dstack([wide[name].shift(-1, axis=1) + 0 * wide.y for name in ("x", "w")])
    assert_array_equal(panel.x, expected[:, :-1])
    assert panel.left_out[0].reason == "no later period to lead from"
