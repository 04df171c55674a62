import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.panel.samples import account, build, long_table
from tpwd_jax.errors import TPWDError
from tpwd_jax.panel import panel_from_arrays, panel_from_table, to_input_layout
from tpwd_jax.panel.from_table import panel_like


def test_one_unit_gets_the_fitted_transforms_and_levels():
    frame = long_table("abcde").assign(g=np.repeat(list("uvwuv"), 4))
    formula = "y ~ scale(lag(x)) + poly(x, 2) + bs(x, df=4) + C(g) + I(x - x.mean())"
    panel = pickle.loads(pickle.dumps(build(frame, formula)))
    new = panel_like(panel, frame[frame.id == "c"].assign(id="new"))
    assert (new.units.tolist(), new.terms) == (["new"], panel.terms)
    assert_allclose(new.x[0], panel.x[2], atol=1e-12)
    with pytest.raises(TPWDError, match="level 'z', which the model does not know"):
        panel_like(panel, frame.assign(g="z"))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, lambda f: f.astype({"t": str})])
def test_new_units_lie_on_the_fitted_periods(convert):
    panel = build(long_table())
    rows = [("n", 1990), ("n", 1993), ("n", 1995), ("n", 2005), ("late", 2010), ("early", 1990)]
    frame = pd.DataFrame(rows, columns=["id", "t"]).assign(y=np.arange(6.0), x=1.0)
    new = panel_like(panel, convert(frame))
    assert new.periods.equals(panel.periods)
    assert_array_equal(new.x[0, :, 0], [0, np.nan, np.nan])
    assert_array_equal(to_input_layout(new, new.y), [np.nan, np.nan, 2, *[np.nan] * 3])
    assert account(new) == {
        "no earlier period to lag from": (2, ("early",)),
        "a gap in the unit's periods leaves no row to lag from": (1, ()),
        "the fit has no such period": (2, ("late",)),
    }


def test_dates_match_their_text_and_an_index_serves():
    frame = long_table(periods=pd.date_range("2001", periods=4, freq="MS"))
    panel = panel_from_table("y ~ x", frame.set_index(["id", "t"]))
    as_text = frame.assign(t=frame.t.dt.strftime("%Y-%m-%d"))
    for data in (as_text, as_text.set_index(["id", "t"]).rename_axis([None, None])):
        assert_array_equal(panel_like(panel, data).y, panel.y)


def test_new_tables_that_do_not_fit_are_refused():
    panel = build(long_table())
    with pytest.raises(TPWDError, match="None of the new periods"):
        panel_like(panel, long_table(periods=(1, 2)))
    with pytest.raises(TPWDError, match="no column 'x'"):
        panel_like(panel, long_table().drop(columns="x"))
    with pytest.raises(TPWDError, match="no x"):
        panel_like(panel, long_table(), np.ones(3))


def test_new_arrays():
    y = np.arange(12.0).reshape(3, 4)
    panel = panel_from_arrays(y, np.where(np.arange(4) == 1, np.nan, y))
    new = panel_like(panel, [1, 2, np.nan, 4], [5, 6, 7, 8])
    assert new.periods.equals(panel.periods)
    assert_array_equal(new.x[:, :, 0], [[5, np.nan, 8]])
    assert account(new)["the fit has no such period"] == (1, ())
    with pytest.raises(TPWDError, match=r"T = 4 periods and K = 1.*T = 4 and K = 0"):
        panel_like(panel, y)
