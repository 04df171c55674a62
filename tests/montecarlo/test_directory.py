"""A study resumes if, and only if, it would compute the same cells."""

import json
import runpy
import shutil
import sys
from collections import namedtuple
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

from tpwd_jax import TPWDError, TPWDWarning
from tpwd_jax.montecarlo import columns, replicate, run, runner, simulate

pytestmark = pytest.mark.filterwarnings("error")

STORED = Path(__file__).parent / "stored"
DESIGNS = {"small": partial(simulate, 6, 3, 2)}
# The stored studies ran this script: leave it as it is.
SCRIPT = """
import dataclasses, enum, functools, pathlib, threading, types
import numpy as np, pandas as pd
from numpy.random import normal
import study_settings

SETTINGS = {"bias": 0.25, "nested": {"lags": [1, 2]}}
WEIGHTS = np.array([0.5, 1.5])
FRAME = pd.DataFrame({"name": ["a", "b"], "size": [3.5, 4]})
NAMES = {"north", "south", "west"}
SPACE = types.SimpleNamespace(rate=0.75)
FOLDER = pathlib.PurePosixPath("first")
LOCK = threading.Lock()
SCALE, UNREAD = 11, 12

class Rule(enum.Enum):
    LOOSE = 21

@dataclasses.dataclass
class Tuning:
    level: float
    shared = 31

    @property
    def doubled(self):
        return self.level * 2

TUNING = Tuning(41)

@functools.cache
def helper(depth=51):
    return sum([SCALE for _ in range(2)]) if depth else helper(1)

def estimator(draw, seed):
    # Reads all of it.
    used = WEIGHTS, FRAME, NAMES, SPACE, FOLDER, LOCK, Rule.LOOSE, TUNING, normal, helper()
    return types.SimpleNamespace(params=draw.beta + SETTINGS["bias"] + study_settings.SHIFT)

ESTIMATORS = {"e": lambda d, s: estimator(d, s + 61), "f": lambda d, s: estimator(d, s + 71)}
"""
MODULE = "SHIFT = 81\nUNUSED = 91\n"


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Runs the script, with one piece of its text replaced, on the directory `out`."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def start(old="", new=""):
        (tmp_path / "script.py").write_text(SCRIPT.replace(old, new))
        (tmp_path / "study_settings.py").write_text(MODULE.replace(old, new))
        estimators = runpy.run_path(str(tmp_path / "script.py"), run_name="__main__")["ESTIMATORS"]
        try:
            return run(DESIGNS, {"e": estimators["e"]}, 2, out=tmp_path / "out")
        finally:
            del sys.modules["study_settings"]

    return start


def forbid_fits(monkeypatch):
    monkeypatch.setattr(runner, "_run_batch", lambda *_: pytest.fail("a cell was computed again"))


@contextmanager
def from_the_first_release():
    with pytest.warns(TPWDWarning) as caught:
        yield
    assert any("holds cells from tpwd-jax 0.1.0" in str(each.message) for each in caught)


def as_if_from_another_python(out):
    [file] = (out / "cells").iterdir()
    stored = json.loads(file.read_text())
    fingerprint = stored["fingerprint"]
    fingerprint |= {"python": "3.0", "bytecode": dict.fromkeys(fingerprint["bytecode"], "other")}
    file.write_text(json.dumps(stored))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("0.25", "0.5", r"SETTINGS\['bias'\] changed"),
        ("[1, 2]", "[1, 3]", "lags"),
        ('"nested"', '"new": 1, "nested"', "SETTINGS changed"),
        ("1.5]", "2.5]", "WEIGHTS"),
        ("3.5", "4.5", "FRAME"),
        ("west", "east", "NAMES"),
        ("0.75", "0.8", "SPACE"),
        ("first", "second", "FOLDER"),
        ("11", "13", "helper > SCALE"),
        ("21", "22", "Rule"),
        ("31", "32", "shared"),
        ("41", "42", "level"),
        ("* 2", "+ 2", "doubled"),
        ("51", "52", "helper"),
        ("61", "62", ": estimator changed"),
        ("81", "82", r"study_settings\.SHIFT"),
    ],
)
def test_a_change_to_anything_that_the_estimator_reads_is_named(study, tmp_path, old, new, named):
    study()
    with pytest.raises(TPWDError, match=named):
        study(old, new)
    as_if_from_another_python(tmp_path / "out")
    in_code = old in ("* 2", "61")
    expected = pytest.warns(TPWDWarning) if in_code else pytest.raises(TPWDError, match=named)
    with expected:
        study(old, new)


def test_a_module_that_is_handed_on_counts_whole(study, tmp_path):
    handed_on = "study_settings.SHIFT", "vars(study_settings)['UNUSED']"
    study(*handed_on)
    (tmp_path / "study_settings.py").write_text(MODULE.replace("91", "92"))
    estimators = runpy.run_path(str(tmp_path / "script.py"), run_name="__main__")["ESTIMATORS"]
    del sys.modules["study_settings"]
    with pytest.raises(TPWDError, match="UNUSED"):
        run(DESIGNS, {"e": estimators["e"]}, 2, out=tmp_path / "out")


def test_what_the_estimator_does_not_read_may_change(study, monkeypatch):
    study()
    forbid_fits(monkeypatch)
    for old, new in [("12", "13"), ("91", "92"), ("71", "72"), ("Reads all", "\n    # Uses all")]:
        assert len(study(old, new).draws) == 2


def test_another_version_of_python_resumes(study, tmp_path, monkeypatch):
    study()
    forbid_fits(monkeypatch)
    as_if_from_another_python(tmp_path / "out")
    with pytest.warns(TPWDWarning, match="another version of Python"):
        study()


def test_a_stored_fingerprint_holds_in_another_process(study, tmp_path, monkeypatch):
    shutil.copytree(STORED / "with_fingerprint", tmp_path / "out")
    forbid_fits(monkeypatch)
    with from_the_first_release():
        assert study().draws["error"].tolist() == [81.25] * 2


def test_a_cell_without_a_fingerprint_resumes_but_never_in_silence(study, tmp_path, monkeypatch):
    shutil.copytree(STORED / "without_fingerprint", tmp_path / "out")
    forbid_fits(monkeypatch)
    for _ in range(2):
        with from_the_first_release(), pytest.warns(TPWDWarning, match="hold no record of it"):
            assert study().draws["error"].tolist() == [81.25] * 2


@pytest.mark.parametrize("table", ["1", "3", "linkage"])
def test_every_column_of_a_stored_table_resumes(tmp_path, monkeypatch, table):
    """The file has the name and the recipe that 0.1.0 gave each cell. Never rewrite it."""
    recipes = json.loads((STORED / "column_recipes.json").read_text())[table]
    shutil.copy(STORED / "format_1" / "study.json", tmp_path)
    (tmp_path / "cells").mkdir()
    for name, recipe in recipes.items():
        cell = {"format_version": 1, "release": "0.1.0", "recipe": recipe}
        (tmp_path / "cells" / name).write_text(json.dumps(cell | {"draws": [{"n_groups": 7}] * 2}))
    forbid_fits(monkeypatch)
    estimators = ["published", "tpwd_auto", "tpwd_refined"]
    cell = {"n_groups": 4, "n_units": 180, "n_periods": 7}
    with from_the_first_release():
        figures = replicate(table, 2, estimators=estimators, out=tmp_path, **cell)
    assert figures["estimator"].nunique() == len(recipes)
    assert set(figures.query("metric == 'n_groups'")["value"]) == {7}


@pytest.mark.parametrize(("has_float64", "dtype"), [(True, "float64"), (False, "float32")])
def test_the_first_step_runs_in_the_float_that_the_device_has(monkeypatch, has_float64, dtype):
    monkeypatch.setattr("tpwd_jax.device.precision._has_float64", lambda: has_float64)
    monkeypatch.setattr(columns, "nn", lambda y, x: namedtuple("Found", "beta")(y[0, :1]))
    assert columns.WITH_REGRESSOR["nn"](DESIGNS["small"](), 0).params.dtype == dtype
