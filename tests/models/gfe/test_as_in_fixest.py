"""Clusters, singletons, trends and instruments, against regressions on dummies."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tpwd_jax.linear import conjugate
from tpwd_jax.panel import panel_from_table

N, T = 45, 12


@cache
def table():
    random = np.random.default_rng(2)
    unit, time = np.divmod(np.arange(N * T), T)
    x, z, u, e = random.normal(size=(4, N * T))
    rows = pd.DataFrame({"unit": unit, "year": 2001 + time, "x": x, "z": z, "g": unit % 3})
    rows = rows.assign(region=unit % 4, state=unit // 3, q=random.integers(3, size=N * T))
    rows["w"] = z + rows.q * (1 + rows.region) + u
    rows["y"] = x + rows.w + np.sin(time * (1 + rows.g)) * 2 + (u + e) / 3
    return rows.assign(weight=random.uniform(1, 3, N * T))[random.random(N * T) > 0.05]


def fit(formula, rows=None, groups="g", **options):
    rows = table() if rows is None else rows
    return tpwd.fit(formula, rows, "unit", "year", groups=groups, **options)


def on_dummies(rows, *effects, weights=1.0):
    """The slope of y on x, and each row's influence on it."""
    root = np.sqrt(np.broadcast_to(weights, len(rows)))[:, None]
    effects = root * np.hstack([pd.get_dummies(rows.g * 10000 + rows.year), *effects])
    both = root * rows[["x", "y"]].to_numpy()
    x, y = (both - effects @ np.linalg.lstsq(effects, both, 1e-10)[0]).T
    slope = x @ y / (x @ x)
    return slope, pd.Series(x * (y - slope * x) / (x @ x), rows.index)


def trends(rows, level, time, degree):
    dummies, time = pd.get_dummies(rows[level]).to_numpy(), np.asarray(time - time.mean())
    return [dummies * (time[:, None] / time.std()) ** power for power in range(degree + 1)]


@pytest.mark.parametrize(
    ("cluster", "ways", "df"),
    [
        (["unit", "year"], [["unit"], ["year"]], T - 1),
        ("state + region^year", [["state"], ["region", "year"]], 14),
        ("region^g", [["region", "g"]], 11),
        ("region^year", [["region", "year"]], 4 * T - 1),
        (["unit", "state"], [["unit"], ["state"]], 14),
    ],
)
def test_clusters(cluster, ways, df):
    rows, result = table(), fit("y ~ x | unit", cluster=cluster, weights="weight")
    _, influence = on_dummies(rows, pd.get_dummies(rows.unit), weights=rows.weight)

    def variance(columns):
        return (influence.groupby([rows[name] for name in columns]).sum() ** 2).sum()

    both = variance(ways[0] + ways[1]) if len(ways) > 1 else 0
    assert_allclose(result.std_errors**2, sum(map(variance, ways)) - both, rtol=1e-8)
    assert f"{df} degrees of freedom" in " ".join(str(result.summary()).split())


@pytest.mark.slow
def test_a_search_adds_to_two_way_errors():
    result = fit("y ~ x + w", groups=None, cluster=["unit", "year"], splits=2, projection="ols")
    known = fit("y ~ x + w", groups=result.groups, cluster=["unit", "year"])
    assert_allclose(result.known_groups_std_errors, known.std_errors)
    assert (result.std_errors >= known.std_errors * (1 - 1e-9)).all()


def test_what_cannot_take_two_ways_says_so():
    with pytest.raises(tpwd.TPWDError, match="slopes= takes no two-way clusters"):
        fit("y ~ x", cluster=["unit", "year"], slopes="group")
    with pytest.raises(tpwd.TPWDError, match="one or two"):
        fit("y ~ x", cluster=["unit", "year", "state"])


@pytest.mark.parametrize(
    ("effects", "level"),
    [
        ("unit + unit[[year, t2, t3]]", "unit"),
        ("unit[[t3]] + unit[year] + unit[[t2]]", "unit"),
        ("unit + state[[year, t2, t3]]", "state"),
    ],
)
@pytest.mark.slow
def test_a_cubic_in_the_year_is_kept(effects, level):
    rows = table().assign(t2=lambda r: r.year**2, t3=lambda r: r.year**3)
    slope, _ = on_dummies(rows, pd.get_dummies(rows.unit), *trends(rows, level, rows.year, 3))
    assert_allclose(fit(f"y ~ x | {effects}", rows).params, slope, rtol=1e-7)


def test_an_absorption_that_does_not_converge_is_an_error(monkeypatch):
    from tpwd_jax.linear.crossed import Levels
    from tpwd_jax.linear.data import unpadded
    from tpwd_jax.linear.effects import Effects
    from tpwd_jax.linear.regression import regress_given_groups

    monkeypatch.setattr(conjugate, "_STEPS_PER_EFFECT", 0)
    y, x = np.random.default_rng(0).normal(size=(2, 6, 4))
    factor = Levels(np.arange(24).reshape(6, 4) % 5, np.ones((6, 4, 1)), np.zeros(5))

    @jax.jit
    def regression(y, factor):
        given = (y, x[..., None] + 0 * y[..., None], None, 0 * factor.codes[:, 0], None, (factor,))
        return regress_given_groups(*given, max_groups=1, effects=Effects.GROUP_TIME)

    with pytest.raises(tpwd.TPWDError, match="absorbed effects could not be fitted"):
        unpadded(regression(y, factor), 6, 1, 1)


def test_singletons_are_dropped_until_none_is_left():
    rows = table().assign(cell=lambda r: r.state * 10000 + r.year)
    # Unit 0 keeps one row that is not alone in its cell, and its going leaves another alone.
    rows = rows[(rows.unit != 2) & ((rows.unit != 1) | (rows.year == 2001))]
    rows = pd.concat([rows, rows[rows.unit == 3].query("year > 2001").assign(unit=1, state=99)])
    rows = kept = rows.assign(cell=rows.cell.where(rows.state != 99, 990000 + rows.year % 2))
    for _ in range(5):
        for name in ("cell", "unit"):
            kept = kept[kept.duplicated(name, keep=False)]
    result = fit("y ~ x | unit + cell", rows.assign(g=rows.unit % 3))
    assert result.nobs == len(kept)
    assert result.left_out.rows.tolist() == [len(rows) - len(kept)]
    kept = kept.assign(g=kept.unit % 3)
    slope, _ = on_dummies(kept, pd.get_dummies(kept.unit), pd.get_dummies(kept.cell))
    assert_allclose(result.params, slope, rtol=1e-7)


@pytest.mark.parametrize("search", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_absorbed_instruments_are_left_out(search):
    pairs = [(q, region) for q in (1, 2) for region in range(4)]
    own = {f"z{q}{r}": ((table().q == q) & (table().region == r)) * 1.0 for q, r in pairs}
    options = {"groups": None, "vcov": "known_groups"} if search else {}
    found, expected = (
        fit(f"y ~ x | unit | w ~ {instruments}", table().assign(**own), **options)
        for instruments in ("C(q):C(region)", " + ".join(own))
    )
    assert found.warnings == expected.warnings
    assert_allclose(found.params, expected.params)
    assert_allclose(found.first_stage.F, expected.first_stage.F)
    assert_allclose(found.overidentification_test, expected.overidentification_test)


@pytest.mark.slow
def test_an_instrumented_event_study_has_an_f_for_each_period():
    since = (table().year - 2006).clip(-1, 1) + 1
    rows = table().assign(e=since * (table().unit < 22), ez=since * (table().unit < 24))
    result = fit("y ~ x | unit | C(e) ~ C(ez) + C(year)", rows)
    assert (result.first_stage.F > 10).all()
    assert len(result.first_stage) == 4


MONTHS = np.array([0, 1, 2, 3, 12, 13, 27, 38, 39, 60, 61, 85])
FIRSTS = pd.DatetimeIndex(np.datetime64("1998-01") + MONTHS)


@pytest.mark.parametrize(
    ("periods", "times"),
    [
        (FIRSTS, MONTHS),
        (FIRSTS.to_period("M"), MONTHS),
        (FIRSTS.strftime("%d/%m/%Y"), MONTHS),
        (FIRSTS.strftime("%Ym%m"), MONTHS),
        (FIRSTS.strftime("%b %Y"), MONTHS),
        (pd.DatetimeIndex(np.datetime64("1998-01-01") + MONTHS), MONTHS),
        ([f"wave{n}" for n in MONTHS + 1], MONTHS),
        ([f"{1990 + n // 2}Q{1 + n % 2}" for n in MONTHS], MONTHS // 2 * 4 + MONTHS % 2),
        ([f"{(95 + n) % 100:02}" for n in np.r_[:9, 10, 13, 14]], np.r_[:9, 10, 13, 14]),
    ],
)
@pytest.mark.filterwarnings("ignore:The order of the periods")
@pytest.mark.slow
def test_trends_and_splines_follow_elapsed_time(periods, times):
    at = table().year - 2001
    rows = table().assign(year=pd.Index(periods)[at], t=times[at])
    slope, _ = on_dummies(table(), *trends(rows, "unit", rows.t, 2))
    assert_allclose(fit("y ~ x | unit[year, year^2]", rows).params, slope, rtol=1e-7)
    dated, counted = (
        panel_from_table(f"y ~ x:bs({time}, df=4)", rows, "unit", "year") for time in ("year", "t")
    )
    assert_allclose(dated.x, counted.x, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x:w | unit | w ~ z", "'x:w' is made .* y ~ x . unit . w . x:w ~ z . x:z$"),
        ("y ~ I(w**2) | w ~ z", r"y ~ 1 . w . I\(w\*\*2\) ~ z . I\(z\*\*2\)$"),
        ("y ~ x:w | C(g):w ~ C(g):z", "'x:w' is made from the endogenous"),
        ("y ~ diff(w) | exp(w) ~ z", r"'diff\(w\)' is made from the endogenous"),
        ("y ~ x | w ~ z + z:w", "neither an instrument nor an effect"),
        ("y ~ x | unit[w] | w ~ z", "neither an instrument nor an effect"),
        ("y ~ l(x, -1:2)", r"lead\(x\) . x . lag\(x\) . lag\(x, 2\)"),
    ],
)
def test_a_formula_that_misleads_is_refused_with_the_right_one(formula, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        fit(formula)


@pytest.mark.parametrize(
    "formula", ["y ~ x + lag(w) | w + x:w ~ z + x:z", "y ~ x | diff(w) ~ lag(w)", "y ~ x | x:w ~ z"]
)
def test_lags_and_partners_of_an_endogenous_variable_are_exogenous(formula):
    assert panel_from_table(formula, table(), "unit", "year").specification.n_endogenous


def test_a_product_has_one_row_in_a_table_however_it_is_written():
    results = [fit("y ~ x:w | region^year"), fit("y ~ w:x | year^region")]
    text = tpwd.table(results, keep="w:x", labels={"w:x": "Product"})
    assert text.count("Product") == text.count("year effects") == 1
    assert "region effects" not in text
