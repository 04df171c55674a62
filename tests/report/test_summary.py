import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from wcwidth import wcswidth

from tests.report.fits import altered, bare, fitted, with_many_groups
from tpwd_jax.panel import LeftOut


def words(result):
    return " ".join(str(result.summary(details=True)).split())


def test_it_holds_the_model_the_slopes_the_groups_and_the_tuning():
    result = fitted()
    text = words(result)
    estimate, error = re.search(r" x (\S+) \((\S+)\)", text).groups()
    assert float(estimate) == pytest.approx(result.params["x"], abs=5e-4)
    assert float(error) == pytest.approx(result.std_errors["x"], abs=5e-4)
    for part in (
        "y ~ lag(y) + x",
        "2002 to 2009",
        "3 groups, of sizes 8, 8, 8",
        "paper, as printed",
        f"psi {result.psi:#.4g}, by the rule",
        "to give the 3 groups asked for",
        "24 rows: no earlier period to lag from",
    ):
        assert part in text
    assert repr(result.summary()) == str(result.summary())


def test_a_model_without_regressors():
    assert "the model has no regressors" in words(bare())
    assert repr(bare()).startswith("<Result of y ~ 1: 3 groups among 90 units")


@pytest.mark.parametrize(
    ("status", "ending"),
    [("converged", "repeats"), ("cycle", "cycle"), ("cap", "the cap"), ("stopped", "as asked")],
)
def test_it_says_how_the_rounds_ended(status, ending):
    assert re.search(rf"Rounds [^;]*; [^.]*{ending}", words(altered(fitted(), status=status)))


def test_it_marks_what_is_beyond_the_paper_and_what_failed():
    solution = fitted()._solution
    stages = ["matched warm-up", "threshold", "refine", "assign"]
    text = words(
        altered(
            fitted(),
            options={"tuning": "auto", "refine": True},
            history=tuple(solution.history[-1]._replace(stage=stage) for stage in stages),
            start=solution.start._replace(converged=False),
            sample=np.arange(10),
            beside=None,  # as if stored so, which spares the details their splits
        )
    )
    assert "auto, free of the data's units (beyond the paper)" in text
    assert "from 3 groups to 3 (beyond the paper)" in text
    assert "Rounds 2, 1 of them to warm up" in text
    assert "10 units clustered (seed 0), the other 14 assigned" in text
    assert "did NOT converge" in text


def test_it_names_groups_of_one_and_lost_units_and_repeats_warnings():
    result = fitted(n_groups=20)
    lost = (LeftOut("too short", 3, ("Congo, Rep.", "Mali")),)
    text = words(altered(result, {"left_out": lost}))
    assert f"Groups of one {(result.groups.value_counts() == 1).sum()} units" in text
    assert "no standard errors" in text
    assert "3 rows: too short. This leaves no row for 2 units (Congo, Rep.; Mali)" in text
    assert result.warnings
    assert all(message in text for message in result.warnings)


def test_it_stays_short_with_hundreds_of_groups():
    text = str(with_many_groups(20_000, 400).summary())
    assert "400 groups, of sizes 50, 50" in text
    assert len(text.splitlines()) <= 35


@pytest.mark.parametrize("scale", [1e-12, 1, 1e7, 1e14])
def test_it_fits_80_columns_with_long_and_wide_names_in_any_units(scale):
    solution = fitted()._solution
    names = {"terms": ("long " * 30, "所得" * 25), "units": pd.Index(["東京都" * 20] * 24)}
    result = altered(fitted(), names, beta=-solution.beta * scale, cov=solution.cov * scale**2)
    assert max(map(wcswidth, str(result.summary()).splitlines())) <= 80


def test_names_stay_text_in_the_terminal_and_in_html():
    result = altered(fitted(), {"terms": ("<script>\x07", "x")}, warnings=("<img src=x>",))
    for text in (str(result.summary()), repr(result)):
        assert "<script>\\x07" in text
        assert not re.search("[\x00-\x09\x0b-\x1f]", text)
    page = ElementTree.fromstring(result._repr_html_())
    assert not {"b", "script", "img"} & {element.tag for element in page.iter()}
    assert all(name in "".join(page.itertext()) for name in ("<b>$x_$", "<img src=x>"))
