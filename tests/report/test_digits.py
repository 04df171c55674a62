import math

import pytest

from tpwd_jax.report.digits import figure, with_error


@pytest.mark.parametrize("power", range(-14, 15))
def test_an_estimate_is_printed_to_within_a_twentieth_of_its_error(power):
    estimate, error = -7.299193 * 10.0**power, 0.0390101 * 10.0**power
    shown, margin = with_error(estimate, error)
    assert abs(float(shown) - estimate) <= error / 20
    assert float(margin.strip("()")) == pytest.approx(error, rel=0.05)
    assert len(shown) <= 12


def test_usual_and_degenerate_figures():
    assert with_error(0.069737, 0.012111) == ("0.070", "(0.012)")
    assert with_error(-1e-9, 0.5) == ("0.000", "(0.500)")
    assert with_error(2.0, 3e-17) == ("2.0000000", "(3.0e-17)")
    assert with_error(0.0, 0.0) == ("0.000", "(0.000)")
    assert with_error(1.5, math.nan)[0] == "1.500"
    assert [figure(v) for v in (0.120918, 12345.6, math.nan)] == ["0.1209", "12346", "-"]
