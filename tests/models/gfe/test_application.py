"""The paper's application to income and democracy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import points
from tests.warned import may_warn

FORMULA = "democracy ~ lag(democracy) + lag(log_income)"
TERMS = ["lag(democracy)", "lag(log_income)"]
REFERENCE = [
    (1.35, 1, 0.110042, (84, 4, 2), (0.719834, 0.070831), (0.040254, 0.012024)),
    (1.35, 2, 0.108261, (83, 4, 2, 1), (0.727212, 0.069613), (0.039857, 0.012012)),
    (1.35, 4, 0.109169, (82, 4, 2, 1, 1), (0.736083, 0.068878), (0.039038, 0.012158)),
    (1.5, 1, 0.122269, (84, 4, 2), (0.719834, 0.070831), (0.040254, 0.012024)),
    (1.5, 2, 0.120290, (83, 5, 2), (0.721222, 0.070443), (0.039796, 0.011966)),
    (1.5, 4, 0.120918, (82, 5, 2, 1), (0.729919, 0.069737), (0.039010, 0.012111)),
]


@pytest.mark.parametrize(("constant", "rounds", "threshold", "sizes", "slope", "errors"), REFERENCE)
def test_reference_values(democracy_csv, constant, rounds, threshold, sizes, slope, errors):
    result = points.fit(
        FORMULA,
        democracy_csv,
        "country",
        "year",
        tuning="paper",
        constant=constant,
        iterations=rounds,
    )
    assert_allclose(result.first_step_params, [0.7997732, 0.0156700], atol=5e-8)
    assert result.threshold == pytest.approx(threshold, abs=5e-7)
    assert tuple(np.bincount(result.groups)) == sizes
    assert_allclose(result.params[TERMS], slope, atol=5e-7)
    assert_allclose(result.std_errors[TERMS], errors, atol=5e-7)
    assert (len(result.history), result.nobs) == (rounds, 630)


def test_cumulative_effect_at_the_repeated_partition(democracy_csv):
    result = points.fit(FORMULA, democracy_csv, "country", "year", tuning="paper", constant=1.5)
    assert result.converged
    assert list(result.history["n_groups"]) == [3, 3, 4, 4]
    effect = result.delta(lambda beta: beta[1] / (1 - beta[0]))
    assert effect["estimate"] == pytest.approx(0.2582, abs=5e-5)
    assert effect["std_error"] == pytest.approx(0.021, abs=5e-4)


@pytest.mark.parametrize("tuning", ["paper", "auto"])
@may_warn("The slope moves")
@pytest.mark.slow
def test_float32_agrees(democracy_csv, tuning):
    single, double = (
        points.fit(FORMULA, democracy_csv, "country", "year", tuning=tuning, dtype=dtype)
        for dtype in ("float32", "float64")
    )
    assert_array_equal(single.groups, double.groups)
    assert_allclose(single.params, double.params, atol=1e-4)
    assert not any("float32" in warning for warning in single.warnings)


@pytest.mark.slow
def test_the_unbalanced_file_accounts_for_every_row(five_year_dta):
    formula = "fhpolrigaug ~ lag(fhpolrigaug) + lag(lrgdpch)"
    result = points.fit(formula, five_year_dta, "country", "year")
    short = result.left_out.iloc[-1]
    assert (result.nobs + short["rows"], len(result.groups) + len(short["units"])) == (988, 150)
    assert result.nobs + result.left_out["rows"].sum() == len(result.resids)
    assert result.resids.notna().sum() == result.nobs
