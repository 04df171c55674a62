"""The robust slope and the grouping test, as a fit shows them."""

import json
import pickle
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from tpwd_jax.models.gfe.robust.comparison import robust_slope_of
from tpwd_jax.models.gfe.robust.slope import Inapplicable
from tpwd_jax.models.gfe.robust.verdict import grouping_warnings

import tpwd_jax as tpwd
from tests.models.gfe import test_specification as specified
from tpwd_jax.panel.from_table import panel_from_table

DRAWN = tpwd.simulate(90, 20, 3)


def quietly(y, x, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tpwd.TPWDWarning)
        return tpwd.fit_arrays(y, x, **options)


def prose(result):
    return " ".join(str(result.summary()).split())


@cache
def exact():
    return tpwd.fit_arrays(DRAWN.y, DRAWN.x)


@cache
def by_degree():
    """Armstrong, Weidner and Zeleneev's design, with a true slope of 0."""
    random = np.random.default_rng(0)
    factor = np.outer(random.normal(size=90), random.normal(size=20))
    noise = random.normal(size=(2, 90, 20))
    return quietly(factor / 2 + noise[0], factor + noise[1])


def test_exact_groups_pass():
    result = exact()
    assert list(result.grouping_test.index) == ["statistic", "df", "pvalue"]
    assert result.grouping_test["pvalue"] > 0.05
    assert result.factor_robust.conf_int().eval("lower < 1 < upper").all()
    assert not result.warnings
    assert "Report the grouped slope" in prose(result)


def test_a_false_star_gets_a_warning_and_the_robust_slope_has_none():
    result = by_degree()
    assert result.pvalues["x0"] < 0.05 < result.factor_robust.pvalues["x0"]
    assert result.grouping_test["pvalue"] < 0.01
    assert result.warnings[0].startswith("The grouping test rejects")
    assert "Report the factor-robust slope: see the warnings" in prose(result)


def test_a_star_that_a_weak_test_cannot_confirm_gets_a_warning():
    solution = exact()._solution
    vague = replace(solution, robust=solution.robust._replace(cov=np.ones((1, 1))))
    (message,) = grouping_warnings(vague)
    assert "too weak" in message


def test_tables_json_and_pickles_carry_both_slopes():
    result, robust = by_degree(), by_degree().factor_robust
    table = tpwd.table([result, robust], decimals=4)
    assert f"{robust.params['x0']:.4f}" in table
    assert "Grouping test" in table
    content = json.loads(result.to_json())
    assert content["factor_robust"]["std_errors"] == robust.std_errors.to_dict()
    assert content["grouping_test"] == result.grouping_test.to_dict()
    twin = pickle.loads(pickle.dumps(result))
    assert_series_equal(twin.grouping_test, result.grouping_test)
    assert_frame_equal(pickle.loads(pickle.dumps(robust)).tidy(), twin.factor_robust.tidy())


def test_a_stored_comparison_opens():
    """The file holds a fit of `simulate(24, 8, 3)`, and its robust slope. Never rewrite it."""
    stored = Path(__file__).parents[2] / "report" / "stored" / "robust_2.pickle"
    result, robust = pickle.loads(stored.read_bytes())
    assert_frame_equal(result.factor_robust.tidy(), robust.tidy())
    assert result.grouping_test["df"] == 1
    assert "Grouping test: Wald" in prose(result)


def test_a_policy_is_only_controlled_for():
    policy = np.arange(20) >= np.random.default_rng(0).integers(4, 30, (90, 1))
    result = quietly(DRAWN.y + policy, np.dstack([DRAWN.x, policy]), splits=4)
    assert result.factor_robust.params.isna().tolist() == [False, True]
    assert result.grouping_test["df"] == 1
    assert "It only controls for 'x1'" in prose(result)
    derived = json.loads(result.to_json(["a=2*x0", "b=x0/x1"]))["factor_robust"]["derived"]
    assert_allclose(derived["a"]["estimate"], 2 * result.factor_robust.params["x0"])
    assert derived["b"]["estimate"] is None
    assert "NaN" not in tpwd.table([result, result.factor_robust], derived="b=x0/x1")


def test_it_follows_weights_and_absorbed_effects_and_leaves_instruments_alone():
    rows = specified.table().assign(y=lambda r: r.y - r.w)

    def slope(rows, formula="y ~ x | region^time + unit[time]"):
        panel = panel_from_table(formula, rows, "unit", "time", None, weights="weight")
        return robust_slope_of(panel, None)

    found = slope(rows)
    shocked = slope(
        rows.assign(y=rows.y + 20 * np.sin(rows.region * rows.time) + rows.unit * rows.time)
    )
    assert_allclose(shocked.beta, found.beta, rtol=1e-4)
    assert abs(found.beta[0] - 1) < 3 * np.linalg.norm(found.influence)
    units = pd.get_dummies(rows.unit).to_numpy(float)
    cells = pd.get_dummies(100 * rows.region + rows.time).to_numpy(float)
    design = np.c_[rows.x, units, units * rows.time.to_numpy()[:, None], cells]
    root = np.sqrt(rows.weight.to_numpy())
    assert_allclose(found.two_way, np.linalg.lstsq(design * root[:, None], rows.y * root)[0][0])
    with pytest.raises(Inapplicable, match="has instruments"):
        slope(rows, specified.FULL)


@pytest.mark.parametrize(
    ("x", "options", "reason"),
    [
        (np.c_[np.zeros(90), DRAWN.y[:, :-1]], {"splits": 2}, "responds to earlier outcomes"),
        (DRAWN.x, {"vcov": "known_groups"}, None),
    ],
)
def test_where_there_is_none_the_summary_says_why(x, options, reason):
    result = quietly(DRAWN.y, x, **options)
    assert result.factor_robust is result.grouping_test is None
    assert (reason in prose(result)) if reason else "factor-robust" not in prose(result)
