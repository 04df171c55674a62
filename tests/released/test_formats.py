"""Each format that ecadeb8 stored opens whole, with the numbers that it showed."""

import inspect
import json
import pickle
import re
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest

import tpwd_jax as tpwd
from tests.cli.running import run
from tests.released import formats

FOLDER = Path(__file__).parent / "ecadeb8"
SHOWN = json.loads((FOLDER / "shown.json").read_text())
WRITER = {"version": tpwd.__version__}  # JSON names the version that writes it


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def assert_holds(now, then, tolerance=1e-9, path=""):
    """Keys may have been added."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, tolerance, f"{path}/{key}")
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, tolerance, path)
    else:
        expected = pytest.approx(then, tolerance, tolerance) if isinstance(then, float) else then
        assert now == expected, path


@pytest.mark.parametrize("name", formats.RESULTS)
def test_a_result_has_every_name_and_number_that_it_had(name):
    then = SHOWN[name]["attributes"]
    for result in (opened(name), pickle.loads(pickle.dumps(opened(name)))):
        now = formats.shown(result)
        assert now.keys() >= then.keys()
        assert_holds(now, {key: value for key, value in then.items() if value is not None})
        assert_holds(json.loads(result.to_json()), SHOWN[name]["json"] | WRITER)


@pytest.mark.parametrize("name", formats.RESULTS)
def test_its_summary_has_the_counts_and_estimates_that_it_had(name):
    result, then = opened(name), (FOLDER / f"{name}.txt").read_text()
    whole = {"details": True} if "details" in inspect.signature(result.summary).parameters else {}
    now = str(result.summary(**whole))
    facts = then.split("\n\n")[0]
    estimates = re.search(r"^ +x +(\S+) +(\S+)", then, re.MULTILINE).groups()
    assert set(re.findall(r"\d[\d,.]*\d|\d", facts)) <= set(re.findall(r"\d[\d,.]*\d|\d", now))
    assert all(number in now for number in estimates)


def test_a_study_resumes_with_its_figures(tmp_path):
    out = shutil.copytree(FOLDER / "study", tmp_path / "study")
    before = {file: file.read_bytes() for file in out.rglob("*.json")}
    with warnings.catch_warnings(action="ignore", category=tpwd.TPWDWarning):
        study = tpwd.montecarlo.run(formats.DESIGNS, {"pooled": formats.pooled}, 3, out=out)
        table = tpwd.montecarlo.replicate(3, 3, out=out, **formats.TABLE)
    assert_holds(formats.in_brief(study.summary()), SHOWN["study"])
    assert_holds(formats.in_brief(table), SHOWN["table"])
    assert {file: file.read_bytes() for file in out.rglob("*.json")} == before


@pytest.mark.slow
def test_the_command_writes_the_json_and_the_memberships_that_it_wrote(tmp_path):
    formats.panel().to_csv(tmp_path / "panel.csv", index=False)
    printed = run("fit", tmp_path / "panel.csv", *formats.FIT, "--json", "--out", tmp_path).stdout
    then = json.loads((FOLDER / "result.json").read_text()) | WRITER
    then["options"] = dict.fromkeys(then["options"])  # their defaults may change
    now = json.loads(printed)
    assert_holds(now | {"options": dict.fromkeys(now["options"])}, then, 1e-6)
    written, stored = (pd.read_stata(each / "memberships.dta") for each in (tmp_path, FOLDER))
    pd.testing.assert_frame_equal(written[stored.columns], stored)
