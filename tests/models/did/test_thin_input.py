"""Bad or thin input is named, and nothing is dropped in silence."""

import numpy as np
import pytest

import tpwd_jax as tpwd
from tests.models.did.samples import MAY_FAIL_ITS_TEST, PLAIN, N, did, frame

pytestmark = MAY_FAIL_ITS_TEST


def edited(where, **values):
    data = frame(holes=0).astype({"d": object})
    data.loc[data.eval(where), list(values)] = list(values.values())
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (edited("unit == 3 and time == 2008", d=2), "is 2 at unit 3, time 2008"),
        (
            edited("unit == 3 and time == 2008", d="soon"),
            "'soon' at unit 3, time 2008, but a treat",
        ),
        (edited("unit == 3 and time == 2009", d=0), "switches off at unit 3, time 2009"),
        (edited("unit == 3 and time == 2009", d=0, y=np.nan), "switches off at unit 3"),
        (edited("unit >= 0", d=0), "never 1"),
        (edited("unit >= 0", d=1), "treated in all its usable periods"),
        (edited("time >= 2007", d=1), "the period has no control"),
        (edited("d == 1", y=np.nan), "lacks the outcome"),
        (edited("d == 0", x=0), "'x' is constant.*Only untreated cells"),
        (frame().rename(columns={"d": "dd"}), "no column 'd'. Did you mean 'dd'"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        did(data, **PLAIN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"formula": "y ~ x + d"}, "formula uses the treatment"),
        ({"formula": "y ~ lag(y)"}, "lag of the outcome"),
        ({"period_weights": "equl"}, "Did you mean 'equal'"),
        ({"holdout": -1}, "holdout must be"),
        ({"anticipation": 0.5}, "anticipation must be"),
        ({"bin_ends": (2, 5)}, "bin_ends must be"),
        ({"bin_ends": (-3, 5), "anticipation": 2}, "Start it at -4"),
        ({"controls": "nevr"}, "Did you mean 'never'"),
        ({"first_treated": "d"}, "not both"),
        ({"effects": "group"}, "Unknown option 'effects'"),
        ({"n_groups": 49}, "Ask for fewer groups"),
        ({"cluster": "time"}, "does not nest"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        did(frame(), **call)


def test_the_treatment_must_be_named():
    with pytest.raises(tpwd.TPWDError, match="treatment must be the name"):
        tpwd.did("y ~ 1", frame(), "unit", "time")


@pytest.mark.parametrize(
    ("where", "lost", "message"),
    [
        ("unit == 4", "unit == 4", r"12 treated cells of 1 unit \(4\), since the unit is treated"),
        ("unit == 4 and time > 2001", "unit == 4", r"1 unit \(4\).*fewer than 3 usable periods"),
        ("time == 2011", "time == 2011", r"1 period \(2011\), since the period has no control"),
    ],
)
def test_cells_without_a_comparison_are_left_out_aloud(where, lost, message):
    data = edited(where, d=1)
    with pytest.warns(tpwd.TPWDWarning, match=message):
        result = did(data, holdout=0, **PLAIN)
    assert result.left_out.rows.sum() == data.eval(lost).sum() == len(data) - result.nobs
    assert result.att == pytest.approx(did(data[~data.eval(lost)], **PLAIN).att)
    assert result.counterfactual[data.eval(lost)].isna().all()


@pytest.mark.slow
def test_one_earlier_period_is_enough_if_asked():
    data = edited("unit == 4 and time > 2000", d=1)
    result = did(data, min_periods=1, vcov="known_groups")
    assert result.by_cohort.n_cells[2001] == 11
    assert np.isfinite(result.by_cohort.std_error).all()


def test_controls_that_never_meet_the_earlier_periods_are_no_comparison():
    data = frame(onsets=dict.fromkeys(range(8), 5), holes=0)
    data = data.query("unit < 8 or (unit < 30) == (time < 2008)")
    with pytest.warns(tpwd.TPWDWarning, match="no control links the period"):
        assert did(data, **PLAIN).by_event_time.index.tolist() == [0, 1, 2]


def test_a_missing_treatment_is_counted_and_a_doubtful_start_is_named():
    data = edited("unit == 3 and time == 2007", d=-99)
    with pytest.warns(tpwd.TPWDWarning, match=r"not known in the period before.*1 unit \(3\)"):
        result = did(data, na_values=[-99], **PLAIN)
    assert result.left_out[["reason", "rows"]].values.tolist() == [["missing value in d", 1]]


def test_event_time_counts_from_a_treated_row_that_has_no_outcome():
    result = did(edited("time == 2007", y=np.nan), **PLAIN)
    assert result.by_cohort.index.tolist() == [2007, 2009, 2010]
    assert result.by_event_time.n_units.tolist() == [5, 12, 11, 7, 7]


@pytest.mark.slow
def test_a_group_without_controls_is_told_what_it_was_compared_with():
    data = frame(onsets=dict.fromkeys(range(1, N, 2), 8))
    with pytest.warns(tpwd.TPWDWarning, match=r"no control for \d+ .* controls of group 0 \(100%"):
        result = did(data, vcov="known_groups")
    assert result.by_group.n_controls.tolist() == [0]
    assert np.isfinite(result.att)


def test_too_few_controls_give_no_error_rather_than_a_wrong_one():
    data = frame(onsets=dict.fromkeys(range(1, N), 8), holes=0)
    with pytest.warns(tpwd.TPWDWarning, match="No standard error for 'att'"):
        assert np.isnan(did(data, **PLAIN).std_error)
    with pytest.warns(tpwd.TPWDWarning, match="too small to split"):
        assert np.isnan(did(frame().query("unit < 7"), n_groups=1).std_error)


def test_a_wild_value_of_a_control_is_named():
    data = edited("unit == 4 and time == 2009", y=1e6)
    with pytest.warns(tpwd.TPWDWarning, match=r"'y' is 1e\+06 for unit 4 in time 2009"):
        did(data, **PLAIN)
