"""A formula means what it would in pandas, or is refused with the way to write it."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.panel.samples import account, assert_same_panel, build, long_table
from tests.report.labels import foreign_names
from tpwd_jax.errors import TPWDError
from tpwd_jax.panel import to_input_layout
from tpwd_jax.panel.from_table import panel_like
from tpwd_jax.report import storage


def table():
    rng = np.random.default_rng(0)
    frame = long_table(range(12), range(8))
    n, quarters = len(frame), pd.period_range("2008Q1", periods=8, freq="Q")[frame.t]
    frame = frame.assign(x=rng.normal(size=n), z=rng.uniform(1, 2, n), d=rng.integers(0, 2, n))
    frame = frame.assign(w=np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)))
    frame = frame.assign(treat=frame.id < 6, post=frame.t > 2, g=rng.choice(list("abc"), n))
    frame = frame.assign(quarter=quarters, date=quarters.to_timestamp(), text=quarters.astype(str))
    frame = frame.assign(day=frame.date.dt.date, zoned=frame.date.dt.tz_localize("Asia/Tokyo"))
    frame = frame.assign(wave="wave" + (frame.t + 7).astype(str), iso=frame.date.astype(str))
    return frame.assign(**{"z-x": frame.z}).sample(frac=0.85, random_state=0)


def column(frame, term):
    panel = build(frame, f"y ~ {term}")
    return to_input_layout(panel, panel.x[:, :, 0])


def where_w(frame, values):
    return (values * 1.0).where(frame.w.notna())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x - (d == 1).mean())", lambda f: f.x - (f.d == 1).mean()),
        ("I(x / len(w) + x.size)", lambda f: f.x / len(f) + len(f)),
        ("I(x - np.average(w))", lambda f: f.x - f.w.mean()),
        (
            "I(x - np.average(w, weights=z))",
            lambda f: f.x - (f.w * f.z).sum() / where_w(f, f.z).sum(),
        ),
        ("I(x - x[treat].mean())", lambda f: f.x - f.x[f.treat].mean()),
        ("I(x - np.quantile(w, [0.2, 0.8])[1])", lambda f: f.x - f.w.quantile(0.8)),
        ("I(g.map(x.groupby(g).mean()))", lambda f: f.groupby("g").x.transform("mean")),
        ("I(x.groupby(id).transform('mean'))", lambda f: f.groupby("id").x.transform("mean")),
        ("I(x.fillna(0) * (w < 0))", lambda f: where_w(f, f.x * (f.w < 0))),
        ("np.where(w > 0, x, np.nan)", lambda f: f.x.where(f.w > 0)),
        ("np.where(w > 0, 1, x.fillna(0))", lambda f: where_w(f, f.x.mask(f.w > 0, 1))),
        ("I(np.where(x > 0, x, np.nan) > 1)", lambda f: (f.x > 1).mul(1.0).where(f.x > 0)),
        (
            "w.fillna(w.groupby(id).transform('mean'))",
            lambda f: f.w.fillna(f.groupby("id").w.transform("mean")),
        ),
        ("d.map({0: np.nan, 1: 2}):x", lambda f: 2 * f.x.where(f.d == 1)),
        (
            "np.select([x > 0, x < -1], [log(x), w], default=np.nan)",
            lambda f: np.log(f.x.where(f.x > 0)).mask(f.x < -1, f.w),
        ),
        ("np.where(w.isna(), x, w)", lambda f: f.w.fillna(f.x)),
        ("I(w.notna() & (w > 0))", lambda f: f.w > 0),
        ("np.where(x > 0, log(x), 0)", lambda f: np.log(f.x.where(f.x > 0, 1))),
        ("I((x > 0) & (log(x) > 0))", lambda f: f.x > 1),
        ("I(-(x > 0))", lambda f: -1.0 * (f.x > 0)),
        ("np.exp(x > 0)", lambda f: np.exp(1.0 * (f.x > 0))),
        ("I(treat & post)", lambda f: f.treat & f.post),
        ("I(~treat | d)", lambda f: ~f.treat | (f.d == 1)),
        ("I(z-x)", lambda f: f.z - f.x),
        ("x*z - x - z", lambda f: f.x * f.z),
    ],
)
def test_an_expression_is_pandas_own_also_for_new_units(term, expected):
    frame = table()
    assert_allclose(column(frame, term), expected(frame).astype(float), atol=1e-12)
    stored = pickle.dumps(storage.store(build(frame, f"y ~ {term}")))
    assert not foreign_names(stored)
    new = panel_like(storage.restore(pickle.loads(stored)), frame[few := frame.id < 3])
    assert_allclose(to_input_layout(new, new.x[:, :, 0]), expected(frame)[few] * 1.0, atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *(f"{name} >= '2008Q4'" for name in ("quarter", "date", "day", "zoned", "text", "iso")),
        *(f"{name} > '2008-07-01'" for name in ("quarter", "date", "day", "zoned", "text", "iso")),
        "'2008m10' <= date",
        "text > '2008q3'",
        "wave >= 'wave10'",
        "quarter.between('2008Q4', '2020Q1')",
        "~date.isin(['2008Q1', '2008Q2', '2008-07-01'])",
    ],
)
def test_times_are_compared_with_text_as_times(term):
    frame = table()
    assert_array_equal(column(frame, f"I({term})"), frame.post)


@pytest.mark.parametrize(
    ("name", "base"),
    [("quarter", "2008q2"), ("zoned", "2008Q2"), ("day", "2008-04-01"), ("t", "1")],
)
def test_a_reference_period_may_be_given_as_text(name, base):
    frame = table()
    panel = build(frame, f"y ~ C({name}, contr.treatment('{base}'))")
    assert_array_equal(panel.x, build(frame, "y ~ C(t, contr.treatment(1))").x)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("x:d + x:(1-d)", "I(1 - d)"),
        ("x*(1+d)", "I(1 + d)"),
        ("x + x:x", "I(x * x)"),
        ("x*x", "I(x * x)"),
        ("x:z:x", "I(x * z * x)"),
        ("log(z) + (log(z))^2", "I(log(z)**2)"),
        ("x + (x-1)**2", "I((x - 1)**2)"),
        ("(x*z)**2", "I((x * z)**2)"),
        ("lag(x) + (x - lag(x))", "I(x - lag(x))"),
        ("x + z - z", "I(x + z - z)"),
        ("-x", "I(-x)"),
        ("2*x", "I(2 * x)"),
        ("x + z-x", "`z-x`"),
        ("lag(z-x)", "`z-x`"),
        ("I(log(x) > 0)", "not finite"),
        ("C(sqrt(x) > 1)", "not finite"),
        ("I(log(d) > -1)", "where d is 0.0"),
        ("I(w.fillna(0) * log(x))", "not finite"),
        ("np.where(d, log(x), np.nan)", "not finite"),
        ("exp(300 * z):exp(301 * z)", "not finite"),
        ("I(x & d)", "0 and 1"),
        ("I(treat and post)", "&"),
        ("I(x - x.iloc[0])", "position"),
        ("I(g > 'a')", "ordered categorical"),
        ("I(date != 'soon')", "soon"),
        ("np.sqrt(z, x)", "too many arguments"),
        ("l(x, 1)", "lag(x, 1)"),
        ("L.z", "lag(z)"),
        ("L(1/2).x", "lag(x, 2)"),
        ("i(d)", "C(d)"),
        ("i.d", "C(d)"),
        ("ib1.d", "contr.treatment"),
        ("factor(d)", "C(d)"),
        ("as.factor(d)", "C(d)"),
        ("log(z, 10)", "log10(z)"),
        ("log(z, base=10)", "log10(z)"),
        ("ifelse(d, x, z)", "np.where(d, x, z)"),
    ],
)
def test_what_would_mislead_is_refused_with_its_remedy(terms, remedy):
    with pytest.raises(TPWDError) as refusal:
        build(table(), f"y ~ {terms}")
    assert remedy in str(refusal.value).replace(repr(f"y ~ {terms}"), "")


def test_a_filled_column_is_not_blamed_for_a_row():
    frame = table().assign(x=lambda f: f.w)
    assert [*account(build(frame, "y ~ I(x.fillna(0) * (w < 0))"))] == ["missing value in w"]


def test_a_lag_of_a_lag_needs_no_row_between():
    frame = table()
    assert_array_equal(column(frame, "lag(lag(x))"), column(frame, "lag(x, 2)"))


@pytest.mark.parametrize("term", ["x.rank()", "I(x.groupby(t).transform('mean'))"])
def test_new_units_are_not_ranked_or_averaged_among_themselves(term):
    with pytest.raises(TPWDError, match="Make it a column"):
        panel_like(build(table(), f"y ~ {term}"), table())


def test_the_state_of_an_earlier_version_is_used_or_missed_aloud():
    panel = build(frame := table(), "y ~ center(x - np.mean(x))")
    state = {key.replace("- np.mean", "- np.nanmean"): v for key, v in panel.source.state.items()}
    earlier = replace(panel, source=replace(panel.source, state=state))
    assert_allclose(panel_like(earlier, frame[frame.id < 3]).x, panel.x[:3])
    with pytest.raises(TPWDError, match="Fit the model again"):
        panel_like(replace(panel, source=replace(panel.source, state={})), frame)


def test_a_long_table_is_coded_in_blocks_that_agree(monkeypatch):
    frame = long_table(range(2500), range(4)).assign(g=np.repeat(list("abcde"), 2000))
    frame.loc[:4200, "y"] = np.nan
    expected = build(frame, "y ~ lag(x)*C(g)")
    monkeypatch.setattr("tpwd_jax.panel.design._VALUES_AT_ONCE", 1)
    assert_same_panel(build(frame, "y ~ lag(x)*C(g)"), expected)
