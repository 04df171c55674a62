import html

import pandas as pd
import pytest

from tpwd_jax.report import text


def test_printable_text_has_no_control_character():
    shown = text.printable("".join(map(chr, range(0x10000)))).encode().decode()
    assert len(shown.splitlines()) == 1
    assert not any(ord(c) < 32 or 127 <= ord(c) < 160 or c == "\u202e" for c in shown)


def test_html_reads_back_as_the_text():
    assert html.unescape(escaped := text.for_html("<b>&lt;")) == "<b>&lt;"
    assert "<" not in escaped


@pytest.mark.parametrize(
    ("escape", "raw", "expected"),
    [
        (text.for_latex, r"5% & \x_{1}", r"5\% \& \textbackslash{}x\_\{1\}"),
        (text.for_latex, "[a]*$#", r"{[}a{]}{*}\$\#"),
        (text.for_markdown, "a|b *c* <i> [d](e) $f$", r"a\|b \*c\* &lt;i&gt; \[d\](e) \$f\$"),
        (text.for_markdown, "log_income _a_ b__c", r"log_income \_a\_ b\_\_c"),
        (text.for_plot, "$x_$", r"\$x_\$"),
        (text.for_spreadsheet, "=1+1", "'=1+1"),
        (text.for_spreadsheet, " @SUM(A1)", "' @SUM(A1)"),
        (text.for_spreadsheet, "-2+3", "'-2+3"),
        (text.for_spreadsheet, "-2.5e3", "-2.5e3"),
        (text.for_spreadsheet, -2.5, -2.5),
    ],
)
def test_each_medium_gets_text(escape, raw, expected):
    assert escape(raw) == expected


def test_dates_keep_a_time_of_day_only_if_they_have_one():
    assert text.labels(pd.to_datetime(["2001-02-03"], utc=True)) == ["2001-02-03"]
    assert text.labels(pd.to_datetime(["2001-02-03 04:05"])) == ["2001-02-03 04:05:00"]


def test_shortened_names_keep_their_ends():
    assert text.shortened("Democratic Republic, part 2", 18) == "Democratic...art 2"
