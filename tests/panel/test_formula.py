import unicodedata

import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.panel.samples import account, build, long_table, wide
from tpwd_jax.errors import TPWDError
from tpwd_jax.panel import to_input_layout


def test_lags_nest_and_work_on_both_sides():
    frame = long_table(periods=range(6))
    y, x = wide(frame, "y"), wide(frame, "x")
    panel = build(frame, "diff(y) ~ lag(log(x)) + lag(y,2) + x + diff(lag(x), 2) + I(x**2)")
    assert panel.outcome == "diff(y)"
    assert panel.terms == ("lag(log(x))", "lag(y,2)", "x", "diff(lag(x), 2)", "I(x**2)")
    assert_array_equal(panel.y, y[:, 3:] - y[:, 2:-1])
    expected = [np.log(x[:, 2:-1]), y[:, 1:-2], x[:, 3:], x[:, 2:-1] - x[:, :-3], x[:, 3:] ** 2]
    assert_allclose(panel.x, np.stack(expected, axis=-1), rtol=1e-15)


@pytest.mark.parametrize(("terms", "k"), [("1", 0), ("0", 0), ("x - 1", 1), ("0 + C(t)", 3)])
def test_there_is_never_an_intercept(terms, k):
    assert build(long_table(), f"y ~ {terms}").x.shape == (3, 4, k)


@pytest.mark.parametrize(
    "terms",
    [
        "x:z + z",
        "C(g) + x:C(g)",
        "x*C(g)",
        "C(g, contr.sum) + C(n)",
        "C(g, contr.treatment('v'))*C(n)",
        "C(g, levels=['w', 'v', 'u'])",
        "C(g, np.array([[1, 0], [0, 1], [-1, -1]])) + C(n, contr.diff)",
        "x:C(g) + x:C(n)",
        "(x + z + n)**2",
        "center(x) + scale(z) + poly(x, 2) + bs(z, df=4)",
        "I(g == 'u') + np.sqrt(x) + {x / 2} + I(x - x.mean())",
    ],
)
def test_terms_equal_formulaics_own_matrix(terms):
    frame = long_table(range(6))
    frame = frame.assign(z=np.cos(frame.x), g=["u", "v", "w"] * 8, n=[1, 2] * 12)
    panel = build(frame, f"y ~ {terms}")
    expected = formulaic.Formula(terms, _ordering="none").get_model_matrix(frame).iloc[:, 1:]
    assert panel.terms == tuple(expected.columns)
    assert_allclose(panel.x.reshape(24, -1), expected.to_numpy(dtype=float), atol=1e-12)


@pytest.mark.parametrize(
    "term",
    ["I(x > 2000)", "center(x)", "I(x - np.median(x))", "C(x > 2000)", "I(g == 'u')", "C(g)"],
)
def test_a_missing_value_stays_missing_and_spoils_no_other(term):
    frame = long_table().assign(g=["u", "v"] * 6)
    frame.loc[5, ["x", "g"]] = np.nan
    panel = build(frame, f"y ~ {term}")
    assert np.flatnonzero(np.isnan(panel.x)).tolist() == [5]


def test_a_formula_may_fill_or_set_missing_values():
    frame = long_table()
    frame.loc[5, "x"] = np.nan
    assert build(frame, "y ~ x.fillna(0)").x[1, 1, 0] == 0
    term = "np.where(y > 0, y, np.nan)"
    assert account(build(frame, f"y ~ {term}"))[f"missing value in {term}"][0] == sum(frame.y < 0)


def test_levels_come_from_the_rows_in_use():
    frame = long_table().assign(g=list("uvwz") * 3)
    panel = build(frame, "y ~ C(lag(g))")
    assert panel.terms == ("C(lag(g))[T.v]", "C(lag(g))[T.w]")
    assert_array_equal(panel.x[0], [[0, 0], [1, 0], [0, 1]])


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("log income", "`log income`"),
        ("log income", "log income"),
        ("log income", "Q('log income')"),
        ("gdp.pc", "gdp.pc"),
        ("año", "año"),
        (unicodedata.normalize("NFD", "año"), "año"),
        ("µg", "µg"),  # Python would respell this identifier
        ("yield", "yield"),
        ("lag", "lag"),
        ("log", "log"),
        (2020, "`2020`"),
        ("GDP (US$) ~ it's", "`GDP (US$) ~ it's`"),
        ("1/0", "`1/0`"),
    ],
)
def test_awkward_column_names(name, written):
    frame = long_table()
    panel = build(frame.rename(columns={"x": name}), f"y ~ {written} + lag(log({written}))")
    x = wide(frame, "x")
    assert_allclose(panel.x, np.stack([x[:, 1:], np.log(x[:, :-1])], axis=-1), rtol=1e-15)
    assert panel.terms[1] == f"lag(log({written}))"


def test_cells_are_never_code():
    frame = long_table().assign(g=["a", "{1/0}"] * 6)
    assert build(frame, "y ~ C(g)").terms == ("C(g)[T.{1/0}]",)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ lag(y, 2)", True),
        ("diff(y) ~ lag(y):x", True),
        ("y ~ by_hand", True),
        ("y ~ lag(x)", False),
        ("I(y / x) ~ lag(x)", False),
        ("diff(y) ~ 1", False),
    ],
)
def test_a_lagged_outcome_is_noticed(formula, expected):
    frame = long_table()
    frame["by_hand"] = frame.groupby("id").y.shift().astype("float32")
    assert build(frame, formula).lagged_outcome is expected


def test_an_infinity_is_traced_to_its_cell_unless_no_row_uses_it():
    frame = long_table()
    frame.loc[7, "x"] = 0
    panel = build(frame, "y ~ lag(log(x))")
    assert to_input_layout(panel, panel.y).count() == 9
    frame.loc[5, "x"] = 0
    with pytest.raises(TPWDError, match=r"\(-inf\) at id 'b', t 2000, where x is 0.0 in 1995"):
        build(frame, "y ~ center(lag(log(x)))")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(incme)", "no column 'incme'. Did you mean 'income'"),
        ("y ~ lgo(x)", "calls 'lgo'.*Did you mean 'log'"),
        ("y ~ id", r"holds 'a'.*C\(id\)"),
        ("y ~ log(y)", "not finite.*where y is -"),
        ("y ~ lag(x, -1)", "whole number from 1"),
        ("y ~ lag(x, 1.5)", "whole number from 1"),
        ("y ~ lag(x, fill=1)", "no keywords"),
        ("y ~ lag(x, 9)", "No row is usable"),
        ("y ~ lag()", "needs a column"),
        ("y ~ lag(C(id))", "no C"),
        ("y ~ x.shift(1)", "from unit to unit"),
        ("y ~ np.cumsum(x)", "from unit to unit"),
        ("y ~ center(poly(x, 2))", "single column"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ log(x)**2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"x\*\*2"),
        ("y ~ x / income", "ratio"),
        ("y ~ x - income", "removes 'income'"),
        ("y - x ~ income", "one outcome"),
        ("C(id) ~ x", "one column of numbers"),
        ("y ~ .", "Name each regressor"),
        ("y ~ C(income)", "1 level"),
        ("y ~ C(id, levels=['a', 'b'])", "level 'c'"),
        ("y ~ C(id, contr.treatment('z'))", "contrasts"),
        ("y ~ 'x'", "cannot be read"),
        ("y ~ lag(x", "cannot be read"),
        ("y ~ x income", "cannot be read"),
        ("y ~", "y ~ 1"),
        ("y", "one '~'"),
        ("", "one '~'"),
        (None, "must be text"),
    ],
)
def test_bad_formulas_are_refused_by_name(formula, message):
    with pytest.raises(TPWDError, match=message):
        build(long_table().assign(income=1.0), formula)


def test_comparisons_add_up_as_numbers():
    frame = long_table()
    y = wide(frame, "y")
    panel = build(frame, "x ~ I((y > 0) + (y > 0.5)) + I((y > 0) - (y > 0.5))")
    low, high = (y > 0).astype(int), (y > 0.5).astype(int)
    assert_array_equal(panel.x, np.stack([low + high, low - high], axis=-1))


def test_na_is_a_level_among_codes_and_missing_among_words():
    frame = long_table()
    coded = build(frame.assign(g=frame["id"].map({"a": "EU", "b": "NA", "c": "AS"})), "y ~ C(g)")
    assert (coded.terms, coded.left_out) == (("C(g)[T.EU]", "C(g)[T.NA]"), ())
    worded = build(frame.assign(g=frame["id"].map({"a": "no", "b": "NA", "c": "yes"})), "y ~ C(g)")
    assert account(worded) == {"missing value in g": (4, ("b",))}


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("L.x", r"lag\(x\)"),
        ("i.id", r"C\(g\)"),
        ("x#y", "a:b"),
        ("max(x, 0)", "np.maximum"),
        ("I(x == 'yes')", "compares numbers with text"),
    ],
)
def test_habits_from_elsewhere_get_a_pointer(term, hint):
    with pytest.raises(TPWDError, match=hint):
        build(long_table(), f"y ~ {term}")


def test_columns_that_look_like_stata_syntax_are_columns():
    frame = long_table()
    panel = build(frame.assign(**{"L.x": frame.x, "#": frame.y}), "y ~ L.x + `#`")
    assert_array_equal(panel.x[..., 0], wide(frame, "x"))


def test_swapped_arguments_are_named():
    with pytest.raises(TPWDError, match="formula comes first"):
        build("y ~ x", long_table())
