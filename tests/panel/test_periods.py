from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.panel.samples import assert_same_numbers, build, long_table
from tpwd_jax.errors import TPWDError
from tpwd_jax.panel.periods import order_periods

EVEN = [
    [-5, 0, 5, 10],
    [2001.0, 2001.083, 2001.167, 2001.25],
    [200111, 200112, 200201, 200202],
    [20013, 20014, 20021, 20022],
    [20010131, 20010228, 20010331, 20010430],
    [36906, 36937, 36965, 36996],  # the 15th of four months, as Excel counts days
    [11.1999, 12.1999, 1.2000, 2.2000],
    [32001, 42001, 12002, 22002],
    ["11.2001", "12.2001", "01.2002", "02.2002"],
    ["112001", "122001", "012002", "022002"],
    ["30112001", "31122001", "31012002", "28022002"],
    [21915, 21946, 21975, 22006],  # the first of four months, as Stata counts days
    ["2000.9", "2000.10", "2000.11", "2000.12"],
    ["2000,10", "2000,11", "2000,12", "2001,1"],
    ["2000.8", "2000.9", "2000.10", "2000.11"],
    ["99.10", "99.11", "99.12", "00.1"],
    [2000.9, 2000.1, 2000.11, 2000.12],
    [2000.1, 2000.11, 2000.12, 2001.1],
    [2000.6, 2000.9, 2000.12, 2001.3],
    [2000.11, 2000.12, 2001.01, 2001.02],
    [1999.3, 1999.4, 2000.1, 2000.2],
    [1999.75, 2000.0, 2000.25, 2000.5],
    np.float32([1999.3, 1999.4, 2000.1, 2000.2]).tolist(),
    np.float32([11.1999, 12.1999, 1.2, 2.2]).tolist(),
    [20009, 200010, 200011, 200012],
    [200011, 200012, 20011, 20012],
    ["991130", "991231", "000131", "000229"],
    [991130, 991231, 131, 229],
    ["301199", "311299", "310100", "290200"],
    [113099, 123199, 13100, 22900],
    ["9911", "9912", "0001", "0002"],
    ["3Q99", "4Q99", "1Q00", "2Q00"],
    ["99Q3", "99Q4", "00Q1", "00Q2"],
    ["Q3 FY09", "Q4 FY09", "Q1 FY10", "Q2 FY10"],
    ["2H98", "1H99", "2H99", "1H00"],
    ["05m11", "05m12", "06m01", "06m02"],
    ["11/99", "12/99", "1/00", "2/00"],
    ["98/99", "99/00", "00/01", "01/02"],
    ["01/10/31", "01/11/30", "01/12/31", "02/01/31"],
    list(pd.to_datetime(["2000-12-16", "2000-12-23", "2001-01-01", "2001-01-08"])),  # Stata's weeks
    ["8", "9", "10", "11"],
    ["-2", "-1", "0", "1"],
    ["98", "99", "00", "01"],
    ["wave8", "wave9", "Wave 10", "wave11"],
    ["wave-8", "wave-9", "wave-10", "wave-11"],
    ["t-2", "t-1", "t0", "t+1"],
    ["t00", "t30", "t60", "t90"],
    ["FY98", "FY99", "FY00", "FY01"],
    ["2001Q3", "2001Q4", "2002Q1", "2002Q2"],
    ["Q3 2001", "Q4 2001", "Q1 2002", "Q2 2002"],
    ["2001m9", "2001m10", "2001m11", "2001m12"],
    ["2001.1", "2001.4", "2001.7", "2001.10"],
    ["11/2001", "12/2001", "1/2002", "2/2002"],
    ["Nov 2001", "December 2001", "Jan 2002", "Feb 2002"],
    ["Nov-99", "Dec-99", "Jan-00", "Feb-00"],
    ["Nov-01", "Dec-01", "Jan-02", "Feb-02"],
    ["Jan", "Feb", "Mar", "Apr"],
    ["1990-94", "1995-99", "2000-04", "2005-09"],
    ["1990 [YR1990]", "1991 [YR1991]", "1992 [YR1992]", "1993 [YR1993]"],
    ["2001-11-30", "2001-12-31", "2002-01-31", "2002-02-28"],
    ["30.11.2001", "31.12.2001", "31.01.2002", "28.02.2002"],
    ["11/30/2001", "12/31/2001", "1/31/2002", "2/28/2002"],
    ["01/11/2001", "01/12/2001", "01/01/2002", "01/02/2002"],
    ["1/1/60", "1/1/80", "1/1/00", "1/1/20"],
    ["30nov2001", "31dec2001", "31jan2002", "28feb2002"],
    ["1/13/2001 11:00 AM", "1/13/2001 12:00 PM", "1/13/2001 1:00 PM", "1/13/2001 2:00 PM"],
    [date(1500 + step, 1, 1) for step in range(4)],
    list(pd.period_range("2001Q3", periods=4, freq="Q")),
    list(pd.date_range("2001-03-23", periods=4, tz="Europe/Paris")),
    list(pd.bdate_range("2001-03-22", periods=4)),
    list(pd.to_timedelta(range(4), unit="D")),
]


@pytest.mark.parametrize("periods", EVEN, ids=lambda periods: str(periods[0]))
def test_periods_are_ordered_by_time(periods):
    panel = build(long_table(periods=periods).sample(frac=1, random_state=0))
    assert panel.periods.tolist() == periods[1:]
    assert_same_numbers(panel, build(long_table()))
    assert panel.warnings == ()


@pytest.mark.parametrize(
    "periods",
    [
        [1990, 1995, 2005, 2010],
        [191901, 192001, 201901, 202001],
        [1, 2, 4, 5],
        [3, 4, 11, 12],
        [100, 200, 450, 500],
        [200101, 200112, 200203, 200204],
        [20103, 20104, 20207, 20208],
        [2000.25, 2000.5, 2001.25, 2001.5],
        [1999.2, 1999.3, 2000.1, 2000.2],
        ["2Q99", "3Q99", "1Q00", "2Q00"],
        ["2001Q2", "2001Q3", "2002Q1", "2002Q2"],
        ["wave10", "wave20", "wave90", "wave99"],
        ["2001-01-01", "2001-02-01", "2001-04-01", "2001-05-01"],
    ],
)
def test_an_uneven_grid_gets_a_warning_only_under_lags(periods):
    frame = long_table(periods=periods)
    (warning,) = build(frame).warnings
    assert f"{periods[1]} as the period before {periods[2]}" in warning
    assert build(frame, "y ~ x").warnings == ()


@pytest.mark.parametrize(
    ("periods", "categories"),
    [
        (["pre", "during", "post", "later"], None),
        (["Nov", "Dec", "Jan", "Feb"], None),
        ([11, 12, 1, 2], None),
        ([0, 10, 20, 90], None),
        ([98, 99, 0, 1], None),
        (["8", "9", "10", "11"], ["10", "11", "8", "9"]),
        (["05/01/2001", "04/02/2001", "03/03/2001", "02/04/2001"], None),
        (["w8", "w9", "w10", "w11"], ["w10", "w11", "w8", "w9"]),
        ([1990, 1995, 2000, 2005], [2005, 2000, 1995, 1990]),
    ],
)
def test_an_ordered_categorical_settles_what_the_text_cannot(periods, categories):
    frame = long_table(periods=periods)
    frame["t"] = pd.Categorical(frame.t, categories or periods, ordered=True)
    assert build(frame).periods.tolist() == periods[1:]
    assert build(frame, "y ~ x").warnings == ()


@pytest.mark.parametrize(
    ("periods", "form"),
    [
        ([98, 99, 0, 1], "two-digit years"),
        (["y98", "y99", "y0", "y1"], "two-digit years"),
        ([0, 7, 28, 90], "plain numbers"),
        (["00", "03", "91", "95"], "plain numbers"),
        ([991015, 991203, 117, 301], "yymmdd"),
        ([110115, 110203, 110225, 110428], "yymmdd"),
        ([1199, 1299, 100, 200], "mmyy"),
        ([797, 1097, 198, 498], "mmyy"),
        (["1104", "1204", "0305", "0405"], "mmyy"),
        (["07/03/31", "07/06/30", "08/06/30", "08/09/30"], "year, month and day"),
        ([993, 994, 1, 2], "yyq"),
        ([99.3, 99.4, 0.1, 0.2], "year.month"),
        ([2000.2, 2000.7, 2000.11, 2001.3], "year.month"),
        ([20002, 20007, 200011, 20013], "a year and an unpadded part"),
    ],
)
def test_an_order_in_doubt_is_stated_with_or_without_lags(periods, form):
    panel = build(long_table(periods=periods)[::-1], "y ~ x")
    assert panel.periods.tolist() == periods
    (warning,) = panel.warnings
    assert f"in doubt. They are taken as {form}" in warning
    assert ", ".join(map(str, periods)) in warning


SPELLINGS = [
    *("%y%m%d", "%d%m%y", "%m%d%y", "%y%m", "%m%y", "%Y.%m", "%m.%y", "%y.%m", "%m/%y", "%y-%m"),
    *("%Y.{month}", "%Y{month}", "%y.{month}", "%Y-{month}", "{month}/%y", "%ym{month}"),
]


@given(
    st.sampled_from(SPELLINGS),
    st.integers(0, 400),
    st.integers(4, 40),
    st.sampled_from([1, 3, 12]),
    st.booleans(),
)
def test_regular_dates_are_in_order_or_said_not_to_be(spelling, start, length, step, as_numbers):
    months = pd.period_range("1980-01", periods=900, freq="M")[start::step][:length]
    values = pd.Index([m.strftime(spelling.format(month=m.month)) for m in months], name="t")
    if as_numbers and values.str.fullmatch(r"[\d.]+").all():
        values = pd.to_numeric(values)
    assume(values.is_unique)
    try:
        timeline = order_periods(values.sort_values())
    except TPWDError:
        assert len(set(months.year)) == 1 or step == 12
    else:
        assert timeline.periods.equals(values) or timeline.warnings


def test_two_spellings_of_a_period_are_one_period():
    frame = long_table(periods=["1", "2", "3", "4"])
    frame.loc[1, "t"] = "02"
    assert_same_numbers(build(frame), build(long_table()))
    assert build(frame).periods.equals(build(frame[::-1]).periods)


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (["01/02/2001", "02/01/2001", "03/03/2001"], "ambiguous.*'01/02/2001', '02/01/2001'"),
        (["Jan 15", "Jan 22", "Feb 05"], "ambiguous"),
        (["pre", "post"], "cannot be put in order"),
        (["t-2", "t-1"], "cannot be put in order"),
        (["2001", "2002", "Total"], "cannot be put in order of time: 'Total'"),
        (["2001-01-31", "2001-02-31"], "cannot be put in order"),
        (["13/01/2001", "01/14/2001"], "cannot be put in order"),
    ],
)
def test_periods_without_a_clear_order_are_refused(periods, message):
    with pytest.raises(TPWDError, match=message):
        build(long_table(periods=periods))
