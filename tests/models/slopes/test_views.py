"""Grouped slopes in text, tables, pictures, files and pickles."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests.cli.running import run, strict_json
from tests.models.slopes.samples import FORMULA, SLOPES, drawn, dummy_regression, fitted, table
from tests.report.labels import foreign_names
from tpwd_jax.cli.flags import terms
from tpwd_jax.models.slopes.options import own_terms
from tpwd_jax.panel import panel_from_table
from tpwd_jax.report.digits import with_error


def test_tidy_the_summary_and_tables_show_each_groups_slopes():
    result = fitted()
    rows = result.tidy().iloc[2:]
    assert_allclose(rows["estimate"], result.group_params.T.stack())
    assert_allclose(rows["std_error"], result.group_params_se.T.stack())
    assert list(result.std_errors.index) == list(result.conf_int().index) == ["x1", "x2"]
    source = tpwd.table([result], "latex", labels={"x1": "Price"})
    for row in rows.itertuples():
        estimate, error = with_error(row.estimate, row.std_error)
        assert f"{estimate} {error}" in str(result.summary())
        assert f"{estimate} {error}" in str(result.summary(details=True))
        assert f"${estimate}$" in source
    assert source.count("Price") == 4
    assert "test of equal slopes" in result._repr_html_()


def test_a_derived_quantity_is_given_for_each_group():
    truth, result = drawn(), fitted(vcov="known_groups")
    slopes, _, cov, _ = dummy_regression(truth.y, truth.x, truth.groups, "unit", (True, True))
    source = tpwd.table(result, derived="total=x1 + x2", decimals=5)
    for group in range(3):
        assert f"{slopes[group].sum():.5f}" in source
        assert f"({np.sqrt(cov[group, :, group].sum()):.5f})" in source


def test_the_plot_draws_the_intervals_of_tidy():
    result = fitted()
    ax = result.plot_slopes(Figure().add_subplot(), terms="x2", level=0.9)
    bars = [container.lines[2][0].get_segments()[0][:, 0] for container in ax.containers]
    assert_allclose(bars, result.tidy(0.9).iloc[5:][["lower", "upper"]])
    with pytest.raises(tpwd.TPWDError, match="'x3', which is not among"):
        result.plot_slopes(terms=["x3"])


@pytest.mark.parametrize(
    "call",
    [
        lambda result: result.threshold_path(),
        lambda result: result.psi_path([1]),
        lambda result: result.tuning_surface([1], [1]),
        lambda result: result.plot_dendrogram(),
        lambda result: result.plot_distances(),
        lambda result: result.plot_path(),
        lambda result: result.plot_groups(),
        lambda _: tpwd.compare(FORMULA, table(), "unit", "time", slopes="group"),
    ],
)
def test_methods_that_do_not_apply_say_so(call):
    with pytest.raises(tpwd.TPWDError, match=r'does not run with slopes="group"|plot_slopes'):
        call(fitted())


def test_the_command_writes_the_slopes_by_group(tmp_path):
    table().to_csv(tmp_path / "panel.csv", index=False)
    model = (tmp_path / "panel.csv", FORMULA, "--unit", "unit", "--time", "time")
    flags = ("--effects", "unit", "--slopes", "x1, x2", "--vcov", "known_groups")
    flags += ("--projection", "ols")
    record = strict_json(run("fit", *model, *flags, "--json", "--out", tmp_path / "out").stdout)
    result = fitted(vcov="known_groups")
    assert_allclose(pd.DataFrame(record["group_params"]), result.group_params)
    assert_allclose(pd.DataFrame(record["group_params_se"]), result.group_params_se)
    assert_allclose(pd.DataFrame(record["by_group"])["lower"], result.tidy()["lower"][2:])
    assert record["equal_slopes_test"]["pvalue"] == pytest.approx(
        result.equal_slopes_test["pvalue"]
    )
    assert_allclose(pd.read_csv(tmp_path / "out/coefficients.csv", index_col=0), result.tidy())
    assert [file.name for file in (tmp_path / "out").glob("*.png")] == ["slopes.png"]
    assert "does not run with" in run("path", *model, *flags, code=2).stderr


def test_terms_are_named_as_the_formula_has_them():
    assert terms("lag(y, 2), `a,b`,x") == ("lag(y, 2)", "`a,b`", "x")
    frame = table().assign(kind=lambda frame: (frame["unit"] + frame["time"]) % 3)
    panel = panel_from_table("y ~ lag(x1, 2) + x2 + C(kind)", frame, "unit", "time")
    for name in ("C(kind)", "lag(x1,2)"):
        expected = [term.startswith(name[:3]) for term in panel.terms]
        assert list(own_terms(panel, (name,))) == expected


def test_simulate_draws_slopes_by_group():
    truth = drawn(noise=0, unit_effects=0)
    assert_allclose(truth.y, np.einsum("itk,ik->it", truth.x, SLOPES[truth.groups]))
    assert_allclose(truth.beta, SLOPES[truth.groups].mean(0))
    assert_array_equal(truth.group_beta, SLOPES)
    expected = tpwd.simulate(6, 4, 2, slope=[[0, 1], [2, 3]]).to_frame().to_csv(index=False)
    flags = ("--units", 6, "--periods", 4, "--groups", 2, "--slope", "0,1/2,3")
    assert run("simulate", *flags).stdout.split() == expected.split()


def test_a_stored_fit_opens_whole():
    """The file is `pickle.dumps(fitted())`, written when the record came in. Never rewrite it."""
    result = pickle.loads((Path(__file__).parent / "stored/slopes_2.pickle").read_bytes())
    for name in dir(tpwd.Result):
        if not name.startswith("_"):
            getattr(result, name)
    assert_allclose(result.group_params, fitted().group_params)
    assert_array_equal(result.predict(table()), drawn().groups)
    assert "Slopes by group" in str(result.summary())
    assert foreign_names(pickle.dumps(fitted())) == {"tpwd_jax.models.slopes.result.SlopesResult"}
