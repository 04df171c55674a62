import io

import pandas as pd
import pytest

import tpwd_jax as tpwd
from tests.cli.running import SETTINGS, model, run, strict_json
from tests.report.fits import fitted
from tpwd_jax.cli.flags import grid


def test_demo_finds_the_truth():
    record = strict_json(run("demo", "--json").stdout)
    assert record["truth"]["rand_index"] > 0.9
    assert abs(record["params"]["x"] - 1) < 4 * record["std_errors"]["x"]
    text = run("demo").stdout
    assert f"{record['params']['x']:.3f}" in text.split("beside the truth")[1]


def test_simulate_writes_the_librarys_panel_and_overwrites_only_if_told(tmp_path):
    file = tmp_path / "panel.csv"
    flags = "--units 6 --periods 4 --groups 2 --slope 1,-2 --noise 0 --sizes 4,2"
    arguments = ["simulate", *flags.split()]
    expected = tpwd.simulate(6, 4, 2, slope=[1, -2], noise=0, sizes=[4, 2]).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(run(*arguments).stdout)), expected)
    run(*arguments, "--out", file)
    assert "--overwrite" in run("simulate", "--out", file, code=2).stderr
    pd.testing.assert_frame_equal(pd.read_csv(file), expected)
    run("simulate", "--slope", "none", "--out", file, "--overwrite")
    assert list(pd.read_csv(file)) == ["unit", "time", "y", "group"]
    assert "writes CSV" in run("simulate", "--out", tmp_path / "panel.dta", code=2).stderr


def test_the_threshold_path_marks_the_fit(tmp_path):
    text = run("path", *model(tmp_path), *SETTINGS, "--max-groups", 5, "--out", tmp_path).stdout
    (marked,) = (line.split() for line in text.splitlines() if line.endswith("*"))
    assert marked[1] == "3"
    assert float(marked[4]) == pytest.approx(fitted().params["x"], abs=1e-3)
    assert "5 of 24 cuts" in text
    written = pd.read_csv(tmp_path / "threshold_path.csv").set_index("n_groups")
    assert written.loc[3, "se(x)"] == pytest.approx(fitted().std_errors["x"])
    assert strict_json((tmp_path / "threshold_path.json").read_text())["path"][0]["x"] is None


def test_the_psi_path_and_the_surface(tmp_path):
    arguments = ("path", *model(tmp_path), *SETTINGS, "--psis", f"{fitted().psi},1")
    first = strict_json(run(*arguments, "--json").stdout)["path"][0]
    assert first["first_step(x)"] == pytest.approx(fitted().first_step_params["x"], rel=1e-5)
    assert "first_step(x)" in run(*arguments, "--term", "x").stdout
    assert "unidentified" in run(*arguments, "--thresholds", "0,100").stdout
    assert "needs --psis" in run("path", *model(tmp_path), "--thresholds", 1, code=2).stderr


def test_a_grid_is_a_list_or_a_range_in_equal_ratios():
    assert grid("0.01:1:3") == pytest.approx((0.01, 0.1, 1))
    assert grid("3, 1") == (3, 1)


def test_compare(tmp_path):
    arguments = ("compare", *model(tmp_path), *SETTINGS, "--estimator", "tpwd", "--derive", "b=2*x")
    record = strict_json(run(*arguments, "--json", "--out", tmp_path).stdout)
    assert record["estimators"]["tpwd"]["params"]["b"] == pytest.approx(2 * fitted().params["x"])
    assert "tpwd" in set(pd.read_csv(tmp_path / "comparison.csv")["estimator"])
    assert run(*arguments).stdout == (tmp_path / "comparison.txt").read_text()
