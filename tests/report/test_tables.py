import re
import shutil
import subprocess

import pytest

import tpwd_jax as tpwd
from tests.report.fits import altered, bare, fitted


def markdown_rows(source):
    lines = [line for line in source.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def test_models_stand_side_by_side_with_blanks_for_what_they_lack():
    result = fitted()
    source = tpwd.table({"Full": result, "Bare": bare()}, derived="long_run", decimals=4)
    rows = markdown_rows(source)
    assert rows[0] == ["", "Full", "Bare"]
    at = rows.index(["x", f"{result.params['x']:.4f}", ""])
    assert rows[at + 1] == ["", f"({result.std_errors['x']:.4f})", ""]
    rho, slope = result.params
    assert ["long_run(x)", f"{slope / (1 - rho):.4f}", ""] in rows
    assert ["Observations", "192", "1,800"] in rows
    assert ["Groups", "3", "3"] in rows


def test_stars_follow_the_p_values():
    errors = fitted().std_errors.to_numpy()
    rows = markdown_rows(tpwd.table(altered(fitted(), beta=errors * [1.7, -3]), stars=True))
    assert [rows[line][1].count("*") for line in (2, 4)] == [1, 3]


def test_names_stay_text():
    result = altered(fitted(), {"terms": (r"a|b & \input{c}", "x")})
    labels = {"x": "GDP in $, 5%"}
    assert {len(row) for row in markdown_rows(tpwd.table(result, labels=labels))} == {2}
    latex = tpwd.table({"#1": result}, "latex", labels=labels, stars=True)
    assert all(part in latex for part in (r"GDP in \$, 5\%", r"\#1", r"\textbackslash{}input"))
    bare = re.sub(r"\\[&$%#{}]", "", latex)
    assert max(line.count("&") for line in bare.splitlines()) == 1
    assert bare.count("{") == bare.count("}")
    assert bare.count("$") % 2 == 0


def first_column(source):
    names = [row[0] for row in markdown_rows(source)[2:] if row[0]]
    return [name.replace("\\", "") for name in names[: names.index("Outcome")]]


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ({"keep": ["x", "lag(y)"]}, ["x", "lag(y)", "long_run(x)", "half"]),
        ({"keep": "lag(y)"}, ["lag(y)", "half"]),
        ({"keep": ["long_run(x)"], "drop": ["half"]}, ["long_run(x)"]),
        ({"drop": ["x"]}, ["lag(y)", "half"]),
    ],
)
def test_keep_and_drop(arguments, shown):
    assert (
        first_column(tpwd.table(fitted(), derived=["long_run", "half=x/2"], **arguments)) == shown
    )


def test_a_category_stands_for_its_dummies():
    result = altered(fitted(), {"terms": ("C(g)[T.b]", "C(g)[T.b]:x")})
    assert first_column(tpwd.table(result, drop=["C(g)"])) == ["C(g)[T.b]:x"]
    assert first_column(tpwd.table(result, drop=["C(g):x"])) == ["C(g)[T.b]"]


def marked_up():
    result = altered(fitted(), {"terms": (r"[a]_$%&#^~`<|{\input x", "x")})
    labels = {"x": tpwd.Latex(r"$\beta_1$"), "y": "$y_1$"}
    return tpwd.table({tpwd.Latex(r"\emph{A}"): result}, "latex", labels=labels, stars=True)


def test_only_what_is_given_as_latex_is_latex():
    assert all(part in marked_up() for part in (r"$\beta_1$ ", r"\emph{A}", r"\$y\_1\$"))
    assert r"\input" not in marked_up()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{start}\n{marked_up()}\n\\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, timeout=60)


def test_latex_writes_exponents_as_powers():
    solution = fitted()._solution
    tiny = altered(fitted(), beta=solution.beta * 1e-9, cov=solution.cov * 1e-18)
    assert re.search(r"\$\d\.\d+\\times10\^\{-(9|10)\}\$", tpwd.table(tiny, "latex"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"format": "latx"}, "Did you mean 'latex'"),
        ({"labels": {"lag(Y)": "a"}}, r"Did you mean 'lag\(y\)'"),
        ({"keep": ["lag(Y)"]}, r"keep has 'lag\(Y\)'.*Did you mean"),
        ({"drop": 3}, "drop has 3"),
        ({"derived": "a=z"}, "not a term"),
        ({"decimals": -1}, "whole number"),
        ({"results": []}, "Give a result"),
        ({"results": "fit"}, "Give a result"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        tpwd.table(**{"results": fitted()} | arguments)


def test_maketables_reads_a_result():
    import maketables

    result = fitted()
    table = maketables.ETable(
        [result, bare()], coef_fmt="b:.4f (se:.4f) [ci95l:.4f]", model_stats=None
    )
    cells = table.df.droplevel(0)
    expected = [result.params["x"], result.std_errors["x"], result.conf_int().loc["x", "lower"]]
    assert cells.loc["x"].iloc[0] == "{:.4f} ({:.4f}) [{:.4f}]".format(*expected)
    assert list(cells.loc["Groups"]) == ["3", "3"]
    assert list(cells.loc["Observations"]) == ["192", "1,800"]
    assert "group-time" in table.make(type="tex")
    assert "unit" in maketables.ETable([result], model_stats=["se_type"]).df.iloc[-1, 0]
