"""The end of the panel: cohorts that start after it, and periods with a single control."""

import numpy as np
import pandas as pd
import pytest

import tpwd_jax as tpwd

PLAIN = {"n_groups": 1, "period_weights": "equal", "vcov": "known_groups", "holdout": 0}


def staggered(starts, seed=0):
    unit, time = np.divmod(np.arange(40 * 12), 12)
    first = np.resize(starts, 40)[unit]
    y = np.random.default_rng(seed).normal(size=len(unit)) + (time >= first - 1)
    return pd.DataFrame({"unit": unit, "time": time, "first": first, "y": y})


@pytest.mark.parametrize("days", [None, 0, -20])
def test_a_late_cohort_is_no_control_while_it_anticipates(days):
    rows = staggered([6, 8, 12, 13, 14, 40])
    kept = rows[rows.time < rows["first"] - 2]
    design = pd.get_dummies(rows[["unit", "time"]].astype(str)).astype(float)
    effects = rows.y - design @ np.linalg.lstsq(design.loc[kept.index], kept.y)[0]
    expected = effects[rows.time >= rows["first"]].mean()
    if days is not None:  # a start on a date, at or before the first of its year
        time, first = (pd.to_datetime((2000 + rows[c]).astype(str)) for c in ("time", "first"))
        rows = rows.assign(time=time, first=first + pd.Timedelta(days=days))
    result = tpwd.did("y ~ 1", rows, "unit", "time", first_treated="first", anticipation=2, **PLAIN)
    assert result.params["att"] == pytest.approx(expected)


def test_a_period_with_one_control_leaves_the_effect_an_error():
    rows = staggered([*np.resize(np.arange(4, 12), 39), 99])
    options = {"first_treated": "first", "n_groups": 1, "holdout": 0}
    with pytest.warns(tpwd.TPWDWarning, match=r"No standard error for \d+ effects? by"):
        result = tpwd.did("y ~ 1", rows, "unit", "time", **options)
    # The last period's share of the cells, times the noise of its one control.
    assert result.std_errors["att"] > 0.9 * 39 / (rows.time >= rows["first"]).sum()
