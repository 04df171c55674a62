import math
from dataclasses import replace

import numpy as np
import pytest

import tpwd_jax as tpwd
from tests.report.fits import altered, fitted, frame
from tpwd_jax.panel import panel_from_table
from tpwd_jax.report import derived
from tpwd_jax.report.arithmetic import parse_expression

TERMS = ("x", "log(x)", "lag(y, 2)", "a:b", "a-b", "real wage", "C(g)[T.b]", "__import__('os')")
BETA = np.array([2.0, 3, 5, 7, 11, 13, 17, 19])


def panel(formula):
    data = frame().assign(before=lambda d: d.groupby("unit")["y"].shift())
    return panel_from_table(formula, data, "unit", "time")


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("log(x) + log(x * 1)", 3 + math.log(2)),
        ("x / (1 - lag(y,2))", -0.5),
        ("-x^2 + a:b + 1e1", 13),
        ("`a-b` - real wage + C(g)[T.b]", 15),
        ("sqrt(abs(-__import__('os')))", math.sqrt(19)),
    ],
)
def test_terms_stand_for_their_coefficients(expression, value):
    assert float(parse_expression(expression, TERMS)(BETA)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("lag(y, 3)", r"Did you mean 'lag\(y, 2\)'"),
        ("a-b", "'a', which is not a term"),
        ("`xx`", "Did you mean 'x'"),
        ("print(x)", "not a term"),
        ("x.real", "not a term"),
        ("_b0", "not a term"),
        ("x +", "cannot be read"),
        ("x+" * 2000 + "x", "too long"),
    ],
    ids=lambda value: value[:12],
)
def test_anything_else_is_refused(expression, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        parse_expression(expression, TERMS)


def test_long_run_agrees_with_the_delta_method_by_hand():
    result = fitted()
    rho, slope = result.params
    gradient = np.array([slope / (1 - rho) ** 2, 1 / (1 - rho)])
    table = derived.estimates(result._solution, ["long_run", "mine = x / (1 - lag(y))"])
    for name in ("long_run(x)", "mine"):
        assert table.loc[name, "estimate"] == pytest.approx(slope / (1 - rho), rel=1e-12)
        variance = gradient @ result.cov.to_numpy() @ gradient
        assert table.loc[name, "std_error"] == pytest.approx(math.sqrt(variance), rel=1e-12)


@pytest.mark.parametrize("formula", ["y ~ lag(y) + x + lag(y, 2)", "y ~ before + x + lag(y, 2)"])
def test_long_run_sums_all_lags_even_ready_made(formula):
    (function,) = derived.resolve(panel(formula), "long_run").values()
    assert function(np.array([0.5, 2.0, 0.25])) == 8


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ lag(y) + x + lag(x)", {"x": 12}),
        ("y ~ lag(y) + lag(x, 3) + lag(x)", {"lag(x)": 12}),
        ("y ~ lag(y) + exp(lag(x)) + exp(x)", {"exp(x)": 12}),
        ("y ~ lag(y) + x + exp(lag(x))", {"x": 4, "exp(lag(x))": 8}),
        ("y ~ lag(x, 2) + x + lag(x)", {"x": 6.5}),
        (
            "y ~ lag(y) + I(time == 2003) + I(time == 2004)",
            {"I(time == 2003)": 4, "I(time == 2004)": 8},
        ),
    ],
)
def test_long_run_sums_a_regressor_and_its_lags(formula, expected):
    effects = derived.long_run_effects(panel(formula))
    assert {term: f(np.array([0.5, 2.0, 4.0])) for term, f in effects.items()} == expected


@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ lag(y)", "y ~ lag(y) * x", "diff(y) ~ lag(y) + x"]
)
def test_long_run_is_refused_where_its_formula_would_be_wrong(formula):
    with pytest.raises(tpwd.TPWDError, match="needs a lag of the outcome"):
        derived.resolve(panel(formula), "long_run")


def test_an_explosive_outcome_has_no_long_run():
    with pytest.warns(tpwd.TPWDWarning, match="never settles"):
        altered(fitted(), beta=np.array([1.2, 1.0])).summary("long_run")


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ("longrun", "Did you mean 'long_run'"),
        ("x=2*x", "taken already"),
        (["a=x", "a=2*x"], "taken already"),
        (3, "must be text"),
        ({"a": 3}, "expression or a function"),
        ("a=1/(x-x)", "a: .* not finite"),
        ({"a": lambda beta: beta}, "several numbers"),
    ],
)
def test_bad_requests_name_their_fault(request_, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        fitted().summary(request_)


def test_a_function_by_position_is_refused_across_different_models():
    one = fitted()._solution.panel
    with pytest.raises(tpwd.TPWDError, match="differ in their terms"):
        derived.resolve_each([one, replace(one, terms=one.terms[::-1])], {"f": lambda b: b[0]})
