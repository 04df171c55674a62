import pickle
import pickletools
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.panel.samples import (
    account,
    assert_same_numbers,
    assert_same_panel,
    build,
    long_table,
    wide,
)
from tpwd_jax.device import memory
from tpwd_jax.errors import TPWDError
from tpwd_jax.panel import panel_from_table, to_input_layout
from tpwd_jax.panel.layout import drop_short_units


def test_democracy_is_90_by_7(democracy_csv):
    formula = "democracy ~ lag(democracy) + lag(log_income)"
    panel = panel_from_table(formula, democracy_csv, "country", "year")
    income = pd.read_csv(democracy_csv).pivot(index="country", columns="year", values="log_income")
    assert panel.x.shape == (90, 7, 2)
    assert panel.terms == ("lag(democracy)", "lag(log_income)")
    np.testing.assert_allclose(panel.x[:, :, 1], income.to_numpy()[:, :-1], rtol=1e-15)
    assert account(panel) == {"no earlier period to lag from": (90, ())}


def test_five_year_panel_has_988_rows_in_150_countries(five_year_dta):
    formula = "fhpolrigaug ~ lag(fhpolrigaug) + lag(lrgdpch)"
    panel = panel_from_table(formula, five_year_dta, "country", "year")
    assert (panel.observed.sum(), len(panel.units)) == (988, 150)
    assert sum(part.rows for part in panel.left_out) == 2321 - 988
    assert sum(len(part.units) for part in panel.left_out) == 211 - 150
    assert len(drop_short_units(panel, 2).left_out[-1].units) == 23


@given(st.integers(0, 10**6))
def test_ragged_shuffled_tables_match_a_lookup_row_by_row(seed):
    rng = np.random.default_rng(seed)
    frame = long_table(range(-3, 5), range(7))
    frame.loc[rng.random(len(frame)) < 0.1, "x"] = np.nan
    frame.loc[rng.random(len(frame)) < 0.1, "y"] = np.nan
    frame = frame.sample(frac=0.85, random_state=rng)
    grid = sorted(set(frame.t))
    x = {(row.id, grid.index(row.t)): row.x for row in frame.itertuples()}
    keys = [(row.id, grid.index(row.t)) for row in frame.itertuples()]
    expected = np.array([x.get((i, t - 1), np.nan) - x.get((i, t - 2), np.nan) for i, t in keys])
    expected[frame.y.isna()] = np.nan
    used = pd.Series(~np.isnan(expected), frame.index)

    panel = build(frame, "y ~ lag(diff(x))")
    for minimum in (1, 2):
        kept = used & (used.groupby(frame.id).transform("sum") >= minimum)
        shorter = drop_short_units(panel, minimum)
        by_row = to_input_layout(shorter, shorter.x[:, :, 0])
        assert by_row.index.equals(frame.index)
        assert_array_equal(by_row, np.where(kept, expected, np.nan))
        assert sum(part.rows for part in shorter.left_out) == (~kept).sum()
        vanished = [unit for part in shorter.left_out for unit in part.units]
        assert sorted(vanished) == sorted(set(frame.id) - set(frame.id[kept]))
        assert shorter.periods.tolist() == sorted(set(frame.t[kept]))
        assert_array_equal(np.isnan(shorter.x[:, :, 0]), np.isnan(shorter.y))


def test_row_order_changes_no_bit_and_the_frame_is_untouched():
    frame = long_table(range(30))
    shuffled = frame.sample(frac=1, random_state=1)
    before = shuffled.copy(deep=True)
    formula = "y ~ center(x) + scale(lag(y))"
    assert_same_panel(build(shuffled, formula), build(frame, formula))
    pd.testing.assert_frame_equal(shuffled, before)


def test_each_row_left_out_has_its_true_reason():
    frame = long_table("abcd").drop(index=[1, 4])  # a has a gap, b enters late
    frame.loc[frame.id == "c", "x"] = np.nan
    frame.loc[13, "y"] = np.nan
    assert account(build(frame)) == {
        "no earlier period to lag from": (4, ()),
        "a gap in the unit's periods leaves no row to lag from": (1, ()),
        "missing value in y": (1, ()),
        "missing value in x": (3, ("c",)),
        "missing value in y in the period to lag from": (1, ()),
    }


def test_lags_are_taken_before_rows_are_dropped():
    frame = long_table()
    frame.loc[1, "x"] = np.nan
    panel = build(frame)
    assert np.isnan(panel.y[0, 0])
    assert panel.x[0, 1, 0] == frame.y[1]


def test_unused_columns_have_no_effect():
    frame = long_table()
    odd = frame.assign(a=np.nan, b=np.inf, c="word", d=[[1]] * len(frame))
    assert_same_panel(build(pd.concat([odd, odd[["a"]]], axis=1)), build(frame))


@pytest.mark.parametrize(
    "dtype", ["int16", "uint64", "Int64", "Float32", "int64[pyarrow]", "Sparse[int]", object, str]
)
def test_any_type_of_number_gives_the_floats_result(dtype):
    frame = long_table((1, 2, 3))
    frame["x"] = frame.x.astype(int)
    typed = frame.astype({"x": dtype, "id": dtype, "t": dtype})
    formula = "y ~ diff(x) + I(x**3)"  # would wrap around in unsigned or short integers
    assert_same_numbers(build(typed, formula), build(frame.astype(float), formula))


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", object])
def test_booleans_with_missing_values(dtype):
    frame = long_table().assign(x=pd.Series([True, False, None] * 4, dtype=dtype))
    assert_array_equal(build(frame, "y ~ x").x.ravel(), [1, 0, np.nan] * 4)


def test_decimals_and_missing_markers():
    cells = [Decimal("1.5"), "NA", ".", "..", "#N/A", "", None, " 2 ", "1e3", 4, 5.5, "-6"]
    expected = [1.5, *[np.nan] * 6, 2, 1000, 4, 5.5, -6]
    panel = build(long_table().assign(x=cells), "y ~ x")
    assert_array_equal(to_input_layout(panel, panel.x[:, :, 0]), expected)


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
def test_ids_survive(dtype):
    frame = long_table(("01", "1", "NA"))
    panel = build(frame.astype({"id": dtype})[::-1])
    assert panel.units.tolist() == ["01", "1", "NA"]
    assert_array_equal(panel.y, wide(frame, "y")[:, 1:])


@pytest.mark.parametrize(
    "spelling", ["l'a ", "L'A", "l\u2019a", "l'\u00e0", "l'a.", "l a*", "l\u200ba"]
)
def test_a_unit_split_by_two_spellings_gets_a_warning(spelling):
    frame = long_table(("l'a", "b", "B"))
    assert build(frame.drop(index=[4, 8])).warnings == ()
    frame.loc[1, "id"] = spelling
    (warning,) = build(frame).warnings
    assert ascii(spelling) in warning


@pytest.mark.parametrize("ids", [("-1", "1"), ("1.10", "11.0"), ("1_12", "11_2"), ("A+", "A")])
def test_signs_in_numbers_tell_ids_apart(ids):
    assert build(long_table((*ids, "b")).drop(index=[0, 1, 6, 7])).warnings == ()


def test_an_index_may_name_units_and_periods():
    frame = long_table()
    indexed = frame.set_index(["id", "t"])
    formula = "y ~ lag(y) + x:t"
    for data, names in [
        (indexed, {}),
        (indexed.rename_axis([None, "t"]), {}),
        (indexed.swaplevel(), {"unit": "id"}),
        (frame.set_index("id"), {"unit": "id", "time": "t"}),
    ]:
        panel = panel_from_table(formula, data, **names)
        assert_same_panel(panel, build(frame, formula))
        assert to_input_layout(panel, panel.y).index.equals(data.index)


@pytest.mark.parametrize("id_type", [pl.String, pl.Categorical, pl.Enum(["c", "b", "a"])])
def test_polars(id_type):
    frame = long_table(periods=pd.date_range("2001", periods=4, freq="MS"))
    frame["x"] = [1, None, *range(10)]
    data = pl.from_pandas(frame).with_columns(pl.col("id").cast(id_type), pl.col("x").cast(pl.Int8))
    assert_same_panel(build(data), build(frame))
    assert_same_panel(build(data.lazy().with_columns(pl.col("t").cast(pl.Date))), build(frame))


def test_polars_needs_no_pyarrow_and_the_layer_no_jax():
    program = """
import sys, types
sys.modules["pyarrow"] = None
# Stands in for the package's own __init__, which imports the estimator.
package = sys.modules["tpwd_jax"] = types.ModuleType("tpwd_jax")
package.__path__ = [sys.argv[1]]
import polars as pl
from tpwd_jax.panel import panel_from_table
data = pl.DataFrame({"id": ["b", "b", "a", "a"], "t": ["w1", "w2"] * 2, "y": [1, 2, 3, 4]})
print(panel_from_table("y ~ lag(y)", data, "id", "t").x.ravel(), "jax" in sys.modules)
"""
    folder = Path(memory.__file__).parents[1]
    run = subprocess.run([sys.executable, "-c", program, folder], capture_output=True, text=True)
    assert run.stdout.strip() == "[3. 1.] False", run.stderr


def changed(column, row, value):
    frame = long_table().astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed("t", 5, 1990), r"Duplicate rows.*id 'b', t 1990 \(2 rows\)"),
        (changed("id", 5, None), "unit is missing from column 'id' in 1 row: data row 6"),
        (changed("id", 5, " "), "unit is missing"),
        (changed("t", 2, np.nan), "period is missing from column 't'"),
        (changed("t", 2, "NA"), "period is missing"),
        (changed("x", 6, "unknown"), "'x' holds 'unknown' at id 'b', t 2000"),
        (changed("x", 6, "1_000"), "'x' holds '1_000'"),
        (changed("x", 6, "1,5"), "'1,5' at id 'b', t 2000.*--decimal"),
        (changed("x", 6, -np.inf), "'x' is -inf at id 'b', t 2000"),
        (long_table().assign(x=["1.234", "2.345", "3.456", "1,5"] * 3), "ambiguous"),
        (long_table().assign(x=pd.Categorical([1, 2] * 6)), r"categorical.*C\(x\)"),
        (long_table().assign(x=np.nan), "No row is usable.*missing value in x"),
        (long_table((1, "1", 2)), "both as a number and as text"),
        (long_table()[["id", "t", "y", "x", "x"]], "2 columns named 'x'"),
        (long_table().rename(columns={"id": "ids"}), "no column 'id'. Did you mean 'ids'"),
        (long_table().rename(columns={"id": "ID"}).assign(Id=1), "no column 'id'"),
        (long_table()[:0], "no rows"),
        (np.ones((3, 3)), "fit_arrays"),
    ],
)
def test_bad_tables_are_refused_by_name(data, message):
    with pytest.raises(TPWDError, match=message):
        build(data)


def test_a_name_may_be_in_another_case_if_one_column_has_it():
    frame = long_table((1, 2, 99)).set_axis(["ID", "T", "Y", "Log X"], axis=1)
    panel = panel_from_table("y ~ log x", frame, "id", "t", {None: 99, "y": frame.Y[0]})
    assert (panel.terms, panel.units.name, panel.observed.sum()) == (("log x",), "ID", 11)
    assert build(frame.assign(y=1.0), "y ~ 1").y.max() == 1
    with pytest.raises(TPWDError, match="must differ"):
        panel_from_table("y ~ 1", frame, "id", "ID")


def test_unit_and_time_are_needed_and_differ():
    with pytest.raises(TPWDError, match="Name the time column"):
        panel_from_table("y ~ x", long_table(), "id")
    with pytest.raises(TPWDError, match="must differ"):
        panel_from_table("y ~ x", long_table(), "id", "id")


def test_time_stamps_are_refused_before_the_grid_is_made():
    rows = np.arange(200_000)
    frame = pd.DataFrame({"id": rows // 2, "t": pd.to_datetime(rows, unit="s"), "y": 1.0})
    with pytest.raises(TPWDError, match=r"100,000 units.*200,000 periods.*round them"):
        build(frame, "y ~ 1")


def test_a_grid_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**20)
    rows = np.arange(900)
    with pytest.raises(TPWDError, match="900 units by 900 periods needs about"):
        build(pd.DataFrame({"id": rows, "t": rows, "y": 1.0}), "y ~ 1")


def test_the_pickle_holds_plain_values():
    frame = long_table(range(9)).assign(g=["u", "v", "w"] * 12)
    panel = build(frame, "y ~ scale(x) + poly(x, 2) + bs(x, df=4) + cr(x, df=3) + C(g, contr.sum)")
    stored = pickle.dumps(panel)
    words = {arg for _, arg, _ in pickletools.genops(stored) if isinstance(arg, str)}
    assert not [word for word in words if word.startswith(("formulaic", "scipy", "narwhals"))]
    assert_same_panel(pickle.loads(stored), panel)
