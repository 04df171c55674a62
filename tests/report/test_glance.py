"""Every model's summary fits a screen, and its warnings reach the tables and the JSON."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import pytest

import tpwd_jax as tpwd
from tests.cli.running import run

TESTS = Path(__file__).parents[1]
WARNING = "Half of the units & more are odd."
# A stored result, and the starts of the lines that follow the warnings, in order.
MODELS = {
    "released/ecadeb8/slopes": ("Mean slopes", "Slopes by group", "2 groups"),
    "models/slopes/stored/slopes_2": ("Mean slopes", "Slopes by group", "3 groups"),
    "models/slopes/stored/in_time_2": ("Coefficients", "3 groups"),
    "released/ecadeb8/did": ("Average effect", "Test of earlier trends", "2 groups"),
    "released/ecadeb8/network": ("Coefficients", "2 sender groups", "2 receiver groups"),
}


def opened(name, *warnings):
    result = pickle.loads((TESTS / f"{name}.pickle").read_bytes())
    return type(result)(replace(result._solution, warnings=warnings))


@pytest.mark.parametrize("name", MODELS)
def test_a_summary_has_the_warnings_first_and_the_rest_on_request(name):
    result = opened(name, WARNING)
    lines = str(result.summary()).splitlines()
    starts = ("Model", "Warnings", *MODELS[name])
    places = [[line.startswith(start) for line in lines].index(True) for start in starts]
    assert places == sorted(places)
    assert len(lines) <= 35
    assert len(str(result.summary(details=True)).splitlines()) > len(lines)
    assert json.loads(result.to_json())["warnings"] == [WARNING]


def test_a_table_says_which_columns_were_warned_of():
    names = "released/ecadeb8/did", "released/ecadeb8/slopes", "released/ecadeb8/network"
    results = [opened(names[0], WARNING), opened(names[1]), opened(names[2], WARNING, "Long " * 50)]
    assert "Warning for (1), (3): Half of the units" in tpwd.table(results)
    source = tpwd.table(results, "latex")
    assert r"Half of the units \& more are odd.} \\" in source
    assert source.count(r"{\footnotesize Long") == 3
    assert "Warning" not in tpwd.table(results, warnings=False)


def test_a_command_prints_the_details_if_asked(tmp_path):
    rows = tpwd.simulate(12, 6, 1).to_frame().eval("d = (unit < 5) & (time > 4)")
    rows.to_csv(file := tmp_path / "panel.csv", index=False)
    command = ("did", file, "y ~ 1", "--unit=unit", "--time=time", "--treatment=d", "--n-groups=1")
    assert "By event time" not in run(*command).stdout
    assert "By event time" in run(*command, "--details").stdout
