"""A study resumes if, and only if, it would compute the same cells."""

import json
import runpy
import shutil
import sys
from collections import namedtuple
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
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


def test_a_changed_result_is_refused(study):
    study()
    for old, new in [("0.25", "0.5"), ("81", "82")]:
        with pytest.raises(TPWDError, match="first draw has changed"):
            study(old, new)


def test_what_cannot_be_pickled_resumes_with_a_warning(study):
    study()
    with pytest.warns(TPWDWarning, match="may differ"):
        assert len(study().draws) == 2


RARE = """
import types, numpy as np, rare_settings
LATE = np.array([7])

def estimator(draw, seed):
    bias = LATE[0] + rare_settings.shift() + 9 if seed < 0 else 0
    return types.SimpleNamespace(params=draw.beta + bias + np.loadtxt(__file__ + ".txt"))
"""


@pytest.fixture
def rare(tmp_path, monkeypatch):
    """A study in modules of the user's, whose settings show in none of these draws."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def start(old="", new=""):
        files = {"rare.py": RARE, "rare_settings.py": "shift = lambda: 8", "rare.py.txt": "0.5"}
        for name, text in files.items():
            (tmp_path / name).write_text(text.replace(old, new))
        try:
            return run(DESIGNS, {"e": import_module("rare").estimator}, 2, out=tmp_path / "out")
        finally:
            del sys.modules["rare"], sys.modules["rare_settings"]

    return start


def test_a_change_that_the_first_draw_hides_is_not_silent(rare):
    assert rare().draws.equals(rare().draws)
    for number in "789":
        with pytest.warns(TPWDWarning, match="may differ"):
            rare(number, "6")
    with pytest.raises(TPWDError, match="first draw has changed"):
        rare("0.5", "0.6")


def test_an_estimator_that_ignores_its_seed_resumes_with_a_warning(tmp_path):
    unseeded = {"e": lambda d, s: SimpleNamespace(params=np.random.default_rng().normal(size=1))}
    first = run(DESIGNS, unseeded, 2, out=tmp_path).draws
    with pytest.warns(TPWDWarning, match="another result each time"):
        assert run(DESIGNS, unseeded, 2, out=tmp_path).draws.equals(first)


def test_our_own_columns_resume_in_silence_and_with_no_fit(tmp_path, monkeypatch):
    cell = {"estimators": "oracle", "n_groups": 3, "n_units": 90, "n_periods": 7, "out": tmp_path}
    first = replicate(1, 2, **cell)
    forbid_fits(monkeypatch)
    assert replicate(1, 2, **cell).equals(first)


@pytest.mark.parametrize("folder", ["with_fingerprint", "without_fingerprint"])
def test_an_old_cell_resumes_but_never_in_silence(study, tmp_path, monkeypatch, folder):
    shutil.copytree(STORED / folder, tmp_path / "out")
    forbid_fits(monkeypatch)
    for _ in range(2):
        with from_the_first_release():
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
