import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.warned import may_warn
from tpwd_jax.comparators import gfe

# Slopes and cumulative effect, their standard errors, and the number of groups.
TABLE_5 = {
    "nnr": ([0.800, 0.016, 0.078], [np.nan] * 3, None),
    "tpwd_round_1": ([0.720, 0.071, 0.253], [0.040, 0.012, 0.020], 3),
    "tpwd_round_2": ([0.721, 0.070, 0.253], [0.040, 0.012, 0.021], 3),
    "tpwd_round_3": ([0.730, 0.070, 0.258], [0.039, 0.012, 0.021], 4),
    "tpwd": ([0.730, 0.070, 0.258], [0.039, 0.012, 0.021], 4),
    "gfe_2": ([0.601, 0.061, 0.152], [0.041, 0.011, 0.021], 2),
    "gfe_3": ([0.406, 0.089, 0.151], [0.051, 0.011, 0.013], 3),  # printed: 0.407 (0.052)
}


def compare(panel, formula="y ~ x1 + x2", **options):
    return tpwd.compare(formula, panel.to_frame(), "unit", "time", tuning="paper", **options)


def test_the_papers_application(democracy_csv):
    formula = "democracy ~ lag(democracy) + lag(log_income)"
    names = ["nnr", "tpwd", "gfe_2", "gfe_3"]
    table = tpwd.compare(
        formula, democracy_csv, "country", "year", estimators=names, tuning="paper", constant=1.5
    )
    assert table.params.columns[-1] == "long_run(lag(log_income))"
    for name, (params, errors, n_groups) in TABLE_5.items():
        assert_allclose(table.params.loc[name], params, atol=5e-4)
        assert_allclose(table.std_errors.loc[name], errors, atol=5e-4)
        assert table.to_dict()["estimators"][name]["n_groups"] == n_groups
    assert "0.730 (0.039)" in str(table)


def test_rows_are_the_estimators_own_results(draw):
    ratio = {"ratio": lambda beta: beta[0] / beta[1]}
    table = compare(draw, estimators=["tpwd", "gfe"], derived=ratio, n_groups=3)
    fit = tpwd.fit_arrays(draw.y, draw.x, tuning="paper", n_groups=3)
    assert_allclose(table.params.loc["gfe"][:2], gfe(draw.y, draw.x, 3).params)
    assert_allclose(table.std_errors.loc["tpwd"][:2], fit.std_errors)
    row = table.tidy().query("estimator == 'tpwd' and term == 'ratio'").iloc[0]
    for column in ("estimate", "std_error"):
        assert row[column] == pytest.approx(fit.delta(ratio["ratio"])[column])
    assert row["n_groups"] == 3


@may_warn("The groups are poorly", "The iteration")
@pytest.mark.slow
def test_a_comparator_that_cannot_run_is_a_note_unless_named(gappy, monkeypatch):
    # The shorter list saves compiling GFE for four more counts.
    monkeypatch.setattr("tpwd_jax.comparators.side_by_side._DEFAULT", ("nnr", "gfe_3", "ife"))
    table = compare(gappy)
    assert list(table.params.index) == ["nnr", "gfe_3"]
    assert any(note.startswith("No row for ife: ife needs a balanced") for note in table.notes)
    assert json.loads(json.dumps(table.to_dict(), allow_nan=False))["nobs"] == table.nobs
    with pytest.raises(tpwd.TPWDError, match="balanced"):
        compare(gappy, estimators="ife")

    monkeypatch.setattr("tpwd_jax.comparators.side_by_side._CELLS_FOR_GFE", 600)
    assert "No row for gfe_3: it is slow" in str(compare(gappy))
    assert list(compare(gappy, estimators="gfe_3").params.index) == ["gfe_3"]


@may_warn("The groups are poorly", "The groups only absorb")
def test_bic_at_its_bound_warns(draw):
    with pytest.warns(tpwd.TPWDWarning, match="gfe_bic_2 chose its upper bound"):
        assert "upper bound" in str(compare(draw, estimators="gfe_bic_2"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": ["spectrl"]}, "Did you mean 'spectral'"),
        ({"estimators": ["tpwd_3"]}, "unknown"),
        ({"estimators": ["gfe_0"]}, "unknown"),
        ({"derived": [abs]}, "dict"),
        ({"derived": {"x1": abs}, "estimators": "tpwd"}, "taken already"),
        ({"derived": {"both": abs}, "estimators": "tpwd"}, "several numbers"),
        ({"treshold": 1}, "Did you mean 'threshold'"),
    ],
)
@may_warn("The groups are poorly", "The groups only absorb")
def test_bad_arguments(draw, options, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        compare(draw, **options)


@may_warn("Most units are alone", "The groups only absorb", "The slope moves")
def test_a_long_run_effect_without_meaning_warns():
    path = 1.5 ** np.arange(8)
    frame = tpwd.simulate(90, 8, 3).to_frame()
    frame["y"] += (path * np.random.default_rng(0).normal(size=(90, 1))).ravel()
    with pytest.warns(tpwd.TPWDWarning, match="gfe_2: the outcome's lags sum to 1 or more"):
        tpwd.compare("y ~ lag(y) + x", frame, "unit", "time", estimators="gfe_2", tuning="paper")
