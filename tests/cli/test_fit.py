import inspect
import pickle
from dataclasses import asdict, fields

import pandas as pd
import pytest

import tpwd_jax as tpwd
from tests.cli.running import SETTINGS, model, run, strict_json
from tests.report.fits import fitted
from tpwd_jax import api
from tpwd_jax.cli import main
from tpwd_jax.cli.models import FIT
from tpwd_jax.models.gfe.options import Options


def test_the_papers_application(democracy_csv):
    formula = "democracy ~ lag(democracy) + lag(log_income)"
    flags = "--unit country --time year --tuning paper --constant 1.5 --iterations 4"
    text = run("fit", democracy_csv, formula, *flags.split(), "--derive", "long_run").stdout
    for part in ("0.730 (0.039)", "0.070 (0.012)", "0.258 (0.021)", "82, 5, 2, 1"):
        assert part in text


def test_json_and_files_hold_the_librarys_result(tmp_path):
    result, out = fitted(), tmp_path / "new" / "folder"
    arguments = model(tmp_path, sep=";", decimal=",", encoding="cp1252")
    reading = ("--delimiter", ";", "--decimal", ",", "--encoding", "cp1252", "--header-row", 1)
    outcome = run(
        "fit", *arguments, *SETTINGS, *reading, "--json", "--derive", "b=2*x", "--out", out
    )
    record = strict_json(outcome.stdout)
    assert record["params"] == pytest.approx(result.params.to_dict())
    assert record["std_errors"] == pytest.approx(result.std_errors.to_dict())
    assert record["groups"] == result.groups.to_dict()
    assert (record["n_groups"], record["nobs"]) == (3, 192)
    assert record["threshold"] == pytest.approx(result.threshold)
    assert record["derived"]["b"]["std_error"] == pytest.approx(2 * result.std_errors["x"])

    of_others = {"stability.png", "slopes.png", "slope_paths.csv", "slope_paths.png"}
    assert {file.name for file in out.iterdir()} == set(FIT.names) - of_others
    assert strict_json((out / "result.json").read_text()) == record
    assert list(pd.read_csv(out / "coefficients.csv")["term"]) == ["lag(y)", "x", "b"]
    members = pd.read_csv(out / "memberships.csv", index_col="unit")["group"].to_dict()
    assert members == result.groups.rename({"=1+1": "'=1+1"}).to_dict()
    for_stata = pd.read_stata(out / "memberships.dta", index_col="unit")["group"]
    assert for_stata.to_dict() == result.groups.to_dict()
    chances = pd.read_csv(out / "group_probabilities.csv", index_col="unit")
    assert (list(chances.index), list(chances)) == ([*members], ["group_0", "group_1", "group_2"])
    assert chances.to_numpy() == pytest.approx(result.group_probabilities.to_numpy())
    assert all(file.read_bytes().startswith(b"\x89PNG") for file in out.glob("*.png"))


def test_json_without_regressors_and_with_undefined_figures(tmp_path):
    arguments = (*model(tmp_path, "y ~ 1"), "--tuning", "paper", "--n-groups", 24, "--json")
    record = strict_json(run("fit", *arguments).stdout)
    assert (record["params"], record["psi"]) == ({}, None)
    assert record["group_effects_se"][0][0] is None


@pytest.mark.parametrize("name", ["fit", "path", "compare"])
def test_every_option_and_reading_keyword_is_a_flag(name):
    wanted = {field.name for field in fields(Options)}
    wanted |= set(inspect.signature(tpwd.read_table).parameters) - {"path"}
    assert {f"--{word.replace('_', '-')}" for word in wanted} <= {
        parameter.opts[0] for parameter in main.get_command(None, name).params
    }


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        ("--first-step=-0.5,1 --subsample none", {"first_step": (-0.5, 1), "subsample": None}),
        ("--vcov split --splits 5", {"vcov": "split", "splits": 5}),
        ("--first-step nn --subsample 10", {"first_step": "nn", "subsample": 10}),
        ("--refine --no-progress --seed 4", {"refine": True, "progress": False, "seed": 4}),
        ("--refine soft", {"refine": "soft"}),
        ("--seed 4 --refine=soft", {"refine": "soft", "seed": 4}),
        ("--seed 4 --refine", {"refine": True, "seed": 4}),
        ("--effects group_time+unit --threshold 0", {"effects": "group_time+unit", "threshold": 0}),
    ],
)
def test_flags_become_options(tmp_path, monkeypatch, flags, expected):
    result, seen = fitted(), []

    def record_options(panel, options):
        seen.append(options)
        return result

    monkeypatch.setattr(api, "fit_panel", record_options)
    run("fit", *model(tmp_path), *flags.split())
    assert asdict(seen[0]) == asdict(Options(**expected))


def test_a_bare_refine_leaves_the_next_word_alone(tmp_path):
    _, *rest = model(tmp_path)
    assert "absent.csv" in run("fit", "--refine", tmp_path / "absent.csv", *rest, code=2).stderr


@pytest.mark.parametrize("as_json", [(), ("--json",)])
def test_a_warning_is_shown_once_and_plainly(tmp_path, as_json):
    outcome = run("fit", *model(tmp_path), "--tuning", "paper", "--n-groups", 20, *as_json)
    assert (outcome.stderr if as_json else outcome.output).count("Most units are alone") == 1
    assert ".py" not in outcome.output


def test_a_console_that_lacks_a_character_gets_it_spelt_out(tmp_path):
    outcome = run(
        "fit",
        *model(tmp_path),
        "--tuning",
        "paper",
        "--n-groups",
        20,
        "--derive",
        "β=x",
        charset="latin-1",
    )
    assert "\\u03b2" in outcome.stdout


def test_out_is_checked_before_the_file_is_read(tmp_path):
    arguments = ("fit", tmp_path / "absent.csv", "y ~ x", "--unit", "u", "--time", "t", "--out")
    (tmp_path / "path.png").write_text("mine")
    assert "--overwrite" in run(*arguments, tmp_path, code=2).stderr
    assert "not a folder" in run(*arguments, tmp_path / "path.png" / "in", code=2).stderr
    assert "absent.csv" in run(*arguments, tmp_path, "--overwrite", code=2).stderr
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("path.png", "mine")]


def test_out_never_replaces_the_input(tmp_path):
    file, *rest = model(tmp_path)
    file = file.rename(tmp_path / "memberships.csv")
    assert "the input" in run("fit", file, *rest, "--out", tmp_path, "--overwrite", code=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tunning paper", "--tuning"),
        ("--linkage avrage", "Did you mean 'average'"),
        ("--refine=hard", "is not soft or no"),
        ("--subsample many", "auto or none or a whole number"),
        ("--first-step 1,nan", "numbers with commas"),
        ("--threshold 1 --n-groups 2", "only one"),
        (f"{' '.join(SETTINGS)} --derive r=x/lag(z)", "Did you mean 'lag(y)'"),
        ("--unit Units", "Did you mean 'unit'"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(tmp_path, flags, message):
    outcome = run("fit", *model(tmp_path), "--json", *flags.split(), code=2)
    assert message in outcome.stderr
    assert (outcome.stdout, outcome.stderr.count("Error")) == ("", 1)


def test_na_values_in_the_command_and_in_python(tmp_path):
    arguments = model(tmp_path)
    data = pd.read_csv(arguments[0]).astype({"y": object})
    data["unit"] = pd.factorize(data["unit"])[0]
    data.loc[[3, 14, 25], "y"] = [5, "refused", "?"]  # 5 is a unit too
    data.to_csv(arguments[0], index=False)
    assert "--na-values" in run("fit", *arguments, code=2).output
    marks = ("--na-values", "5,refused", "--na-values", "?")
    record = strict_json(run("fit", *arguments, *SETTINGS, *marks, "--json").stdout)
    assert {"reason": "missing value in y", "rows": 3, "units": []} in record["left_out"]

    call = (arguments[1], arguments[0], "unit", "time")
    options = {"tuning": "paper", "n_groups": 3, "na_values": [5, "refused", "?"]}
    result = tpwd.fit(*call, **options)
    assert result.params.to_dict() == record["params"]
    assert tpwd.compare(*call, estimators="tpwd", **options).nobs == result.nobs
    assert len(pickle.loads(pickle.dumps(result)).predict(arguments[0])) == len(result.groups)


@pytest.mark.slow
def test_the_command_sets_other_slopes_beside_its_own(tmp_path):
    tpwd.simulate(90, 20, 3).to_frame().to_csv(file := tmp_path / "panel.csv", index=False)
    flags = ("--unit", "unit", "--time", "time", "--splits", 3, "--out", out := tmp_path / "out")
    assert "The paper's least squares" in run("fit", file, "y ~ x", *flags).stdout
    robust = strict_json((out / "result.json").read_text())["factor_robust"]
    assert f"{robust['params']['x']:.3f}" in (out / "table.md").read_text()
