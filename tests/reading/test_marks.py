import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.panel.samples import account, assert_same_panel, build, long_table
from tpwd_jax.errors import TPWDError
from tpwd_jax.panel import panel_from_table
from tpwd_jax.panel.from_table import panel_like
from tpwd_jax.reading import read_table

FORMULA = "y ~ x + I(x > 2000)"
CLEAN = long_table((1, 2, 99))
CLEAN.loc[[2, 5], "x"] = np.nan


def marked(data, na_values, formula=FORMULA):
    return panel_from_table(formula, data, "id", "t", na_values)


@pytest.mark.parametrize(
    ("name", "mark", "na_values", "options"),
    [
        ("panel.csv", "refused", "refused", {}),
        ("panel.csv", "-", ["?", "-"], {"sep": ";", "decimal": ","}),
        ("panel.csv", -99.0, "-99", {}),
        ("panel.csv", -99.5, -99.5, {"sep": ";", "decimal": ","}),
        ("panel.xlsx", "refused", {"x": "refused"}, {}),
        ("panel.xlsx", -99, {-99, -98}, {}),
        ("panel.dta", -99, [-99], {}),
        ("panel.parquet", -99, np.array([-99]), {}),
    ],
)
def test_a_mark_is_missing_and_counted(tmp_path, name, mark, na_values, options):
    path = tmp_path / name
    writer = {"xlsx": "excel", "dta": "stata"}.get(path.suffix[1:], path.suffix[1:])
    if isinstance(mark, str):
        getattr(CLEAN, f"to_{writer}")(path, na_rep=mark, **options)
    else:
        getattr(CLEAN.fillna(mark), f"to_{writer}")(path, **options)
    assert account(marked(path, na_values)) == {"missing value in x": (2, ())}
    assert_same_panel(marked(path, na_values), build(CLEAN, FORMULA))
    pd.testing.assert_series_equal(read_table(path, na_values=na_values).x, CLEAN.x)


def test_marks_spare_the_unit_and_the_time_and_leave_the_frame_alone():
    frame = CLEAN.fillna(99)
    for data in (frame, frame.astype(str), pl.from_pandas(frame)):
        panel = marked(data, [99, 1990], "y ~ x")
        assert (panel.y.shape, panel.observed.sum()) == ((3, 4), 10)
    assert frame.x[2] == 99
    with pytest.raises(TPWDError, match="unit is missing"):
        marked(frame, {"id": 99})


def test_marks_leave_long_ids_beside_a_gap_exact(tmp_path):
    (path := tmp_path / "panel.csv").write_text(f"t,g,y\n1,{2**53 + 1},1\n2,,2\n3,{2**53},-99\n")
    assert read_table(path, na_values=-99).g.dropna().tolist() == [str(2**53 + 1), str(2**53)]


def test_a_missing_integer_from_r():
    frame = CLEAN.fillna(-(2**31)).astype({"x": "int32"})
    assert account(marked(frame, None)) == {"missing value in x": (2, ())}


def test_a_mark_in_four_bytes():
    assert marked(CLEAN.fillna(-99.9).astype({"x": "float32"}), -99.9).observed.sum() == 10


def test_among_words_a_mark_is_a_category_until_it_is_named():
    frame = long_table().assign(g=["N/A", "low", "high"] * 4)
    assert len(marked(frame, None, "y ~ C(g)").terms) == 2
    assert account(marked(frame, "N/A", "y ~ C(g)")) == {"missing value in g": (4, ())}


def test_new_units_have_the_marks_of_the_fit():
    panel = marked(CLEAN.fillna(-99).assign(z=0), {"x": -99, "z": 1})
    assert_same_panel(panel_like(panel, CLEAN.fillna(-99)), panel)
    assert_same_panel(panel_like(panel, CLEAN.fillna(-1), na_values=-1), panel)
