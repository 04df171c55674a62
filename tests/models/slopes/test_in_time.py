"""Slopes that vary in time, against least squares on columns that are built by hand."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.cli.running import run

# `pickle.dumps(fit(groups="group"))`, written when the format came in. Never rewrite it.
STORED = Path(__file__).parent / "stored" / "in_time_2.pickle"
N, T = 45, 12
YEARS = np.arange(2000, 2000 + T)
FORMULA = "y ~ x:bs(year, df=4, include_intercept=True)"  # which spans the cubics


@cache
def table():
    """Three groups, whose slopes are 1 + g v^2 for v from 0 to 1."""
    drawn = tpwd.simulate(N, T, 3, paths="random", noise=0.2)
    rows = drawn.to_frame().assign(group=drawn.groups.repeat(T), year=np.tile(YEARS, N))
    rows["y"] += rows.group * ((rows.year - 2000) / (T - 1)) ** 2 * rows.x
    return rows.sample(frac=0.95, random_state=0)


def fit(formula=FORMULA, **options):
    return tpwd.fit(formula, table(), "unit", "year", vcov="known_groups", **options)


def by_hand(rows):
    """The slope and its clustered error in each year, from x times the powers of time."""
    powers = np.vander(YEARS - 2005.0, 4)
    dummies = pd.get_dummies(rows.group * 10_000 + rows.year)
    columns = np.hstack([powers[rows.year - 2000] * rows[["x"]].to_numpy(), dummies * 1.0])
    errors = {"groups": rows.unit, "use_correction": False}
    found = sm.OLS(rows.y, columns).fit(cov_type="cluster", cov_kwds=errors)
    test = found.t_test(np.pad(powers, ((0, 0), (0, dummies.shape[1]))))
    return np.column_stack([test.effect, test.sd, test.conf_int()])


def test_a_common_curve_is_that_of_least_squares_however_it_is_written():
    columns = ["estimate", "std_error", "lower", "upper"]
    results = [fit(formula, groups="group") for formula in (FORMULA, "y ~ x + poly(time, 3):x")]
    for result in (*results, pickle.loads(STORED.read_bytes())):
        paths = result.slope_paths()
        assert paths.index.tolist() == [("x", year) for year in YEARS]
        assert_allclose(paths[columns], by_hand(table()), rtol=1e-6)


def test_each_group_has_its_curve_in_the_table_the_summary_and_the_plot():
    result = pickle.loads(pickle.dumps(fit(groups="group", slopes=["x"])))
    paths, ax = result.slope_paths().loc["x"], result.plot_slope_paths(Figure().add_subplot())
    for group in range(3):
        expected = by_hand(table()[table().unit.map(result.groups) == group])
        assert_allclose(paths.loc[group, ["estimate", "std_error"]], expected[:, :2], rtol=1e-6)
        assert_allclose(ax.lines[1 + group].get_ydata(), expected[:, 0])
        assert ax.collections[group].get_paths()[0].vertices[:, 1].max() == pytest.approx(
            expected[:, 3].max()
        )
    assert "Slope of x over time" in str(result.summary(details=True))
    assert json.loads(result.to_json())["slope_paths"][-1]["period"] == "2011"
    with pytest.raises(tpwd.TPWDError, match="those of x"):
        result.plot_slope_paths(term="z")


def test_with_splits_the_band_widens_by_what_a_stiff_curve_misses():
    rows = table().assign(y=lambda r: r.y - r.group * ((r.year - 2000) / (T - 1)) ** 2 * r.x)
    rows["y"] += (-1) ** rows.year * rows.x / 2
    result = tpwd.fit(FORMULA, rows, "unit", "year", groups="group", vcov="split", splits=2)
    missed = np.sqrt(np.mean((1 + (-1) ** YEARS / 2 - result.slope_paths().estimate) ** 2))
    assert result.slope_paths().std_error.median() == pytest.approx(missed, rel=0.15)


def test_a_spline_without_an_intercept_is_pointed_out():
    summary = fit("y ~ x:bs(year, df=4)", groups="group").summary(details=True)
    assert "holds it at zero in 2000" in str(summary)


def test_a_product_with_no_function_of_time_has_no_path():
    with pytest.raises(tpwd.TPWDError, match="No slope varies in time"):
        fit("y ~ x + x:unit + x:I(x**2) + x:I(x**3)", groups="group").slope_paths()


@pytest.mark.slow
def test_the_command_finds_the_groups_and_writes_their_curves(tmp_path):
    table().to_csv(file := tmp_path / "panel.csv", index=False)
    flags = "--unit=unit", "--time=year", "--slopes=group", "--vcov=known_groups"
    run("fit", file, FORMULA, *flags, "--out", tmp_path)
    last = pd.read_csv(tmp_path / "slope_paths.csv").query("period == 2008")
    assert_allclose(np.sort(last.estimate), 1 + np.arange(3) * (8 / 11) ** 2, atol=0.2)
    assert (tmp_path / "slope_paths.png").exists()
