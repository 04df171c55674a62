import json
import os
import shutil
import threading
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import tpwd_jax as tpwd
from tests.warned import may_warn
from tpwd_jax import TPWDError, TPWDWarning
from tpwd_jax.montecarlo import columns, replicate, run, simulate
from tpwd_jax.montecarlo.metrics import score

DESIGNS = {"small": partial(simulate, 6, 3, 2), "large": partial(simulate, 12, 3, 2)}


def guess(draw, seed, bias=0.0):
    """Its error is normal with mean `bias` and variance 1, and depends on the draw and the seed."""
    noise = 3 * (draw.y - draw.x @ draw.beta - draw.alpha[draw.groups])[0, 0]
    error = bias + (noise + np.random.default_rng(seed).normal()) / np.sqrt(2)
    return SimpleNamespace(params=draw.beta + error, std_errors=[1.0])


def test_figures_and_their_standard_errors_match_theory():
    study = run({"only": DESIGNS["small"]}, {"guess": guess}, 1000)
    figures = study.summary().set_index("metric")
    theory = {"bias": (0, 1), "rmse_beta": (1, 0.5**0.5), "coverage": (0.95, (0.95 * 0.05) ** 0.5)}
    for metric, (value, spread) in theory.items():
        error = spread / np.sqrt(1000)
        assert figures.loc[metric, "value"] == pytest.approx(value, abs=3 * error)
        assert figures.loc[metric, "std_error"] == pytest.approx(error, rel=0.2)


@pytest.mark.slow
def test_a_draw_depends_on_its_cell_and_number_alone():
    whole = run(DESIGNS, {"other": guess, "guess": guess}, 60).draws
    part = run({"large": DESIGNS["large"]}, {"guess": lambda d, s: guess(d, s)}, 30, jobs=2).draws
    same = whole.query("cell == 'large' and estimator == 'guess' and replication < 30")
    assert_frame_equal(part, same.reset_index(drop=True))
    assert whole["error"].nunique() == 120
    assert not run(DESIGNS, {"guess": guess}, 2, seed=1).draws["error"].isin(whole["error"]).any()


def test_scores_follow_the_units_that_a_fit_kept():
    draw = simulate(6, 3, 2, slope=[1, 2])
    groups = pd.Series([1, 1, 0, 0], index=[0, 2, 3, 5])
    result = SimpleNamespace(params=[1.5, 2], groups=groups, group_effects=draw.alpha[::-1] + 0.25)
    expected = {"error_1": 0.5, "error_2": 0, "rmse_alpha": 0.25, "n_groups": 2}
    assert score(result, draw) == expected | {"precision": 1, "recall": 1, "rand_index": 1}


def test_failures_and_warnings_are_counted():
    def fragile(draw, seed):
        if seed % 3 == 0:
            raise TPWDError("Not identified.")
        warnings.warn("Doubtful.", TPWDWarning, stacklevel=1)
        return guess(draw, seed, bias=np.nan if seed % 3 == 1 else 0)

    study = run(DESIGNS, {"fragile": fragile}, 30)
    assert study.draws["failure"].nunique() == 2
    warned = study.summary().query("metric == 'warned'")
    assert warned["value"].tolist() == [1, 1]
    assert warned["failed"].sum() == study.draws["error"].isna().sum()
    assert (warned["failed"] + warned["replications"]).tolist() == [30, 30]


def test_users_code_runs_one_draw_after_another():
    def seeded(draw, seed):
        np.random.seed(seed)
        with warnings.catch_warnings(action="ignore"):
            tpwd.comparators.oracle(draw.y, draw.x, draw.groups)  # a step on the device
        error, _ = np.random.normal() - np.random.RandomState(seed).normal(), np.random.seed(0)
        return SimpleNamespace(params=draw.beta + error)

    np.random.seed(0)  # so that a draw leaves no trace of its state
    assert set(run({"large": DESIGNS["large"]}, {"seeded": seeded}, 6).draws["error"]) == {0}


def test_our_columns_score_as_single_fits_do():
    def single(draw, seed):
        return tpwd.fit_arrays(draw.y, draw.x, tuning="paper", iterations=1)

    design = {"cell": partial(simulate, 30, 7, 2)}
    many, each = (run(design, {"e": e}, 3).draws for e in (columns.WITH_REGRESSOR["tpwd"], single))
    assert_frame_equal(many, each.drop(columns="warned"))


def test_a_tpu_keeps_the_draws_in_this_process(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "tpu")
    where = {"pid": lambda draw, seed: SimpleNamespace(params=draw.beta + os.getpid())}
    assert set(run(DESIGNS, where, 2, jobs=2).draws["error"]) == {os.getpid()}


def test_threads_hear_only_their_own_warnings():
    together = threading.Barrier(2, timeout=20)

    def fit(draw, seed, doubtful):
        together.wait()
        if doubtful:
            warnings.warn("Doubtful.", TPWDWarning, stacklevel=1)
        else:
            warnings.warn("Old.", FutureWarning, stacklevel=1)
        together.wait()
        return guess(draw, seed)

    estimators = {str(doubtful): partial(fit, doubtful=doubtful) for doubtful in (True, False)}
    with warnings.catch_warnings(record=True) as shown, joblib.parallel_config("threading"):
        warnings.simplefilter("always")
        before = warnings.showwarning, list(warnings.filters)
        draws = run({"small": DESIGNS["small"]}, estimators, 20, jobs=2).draws
        assert (warnings.showwarning, warnings.filters) == before
    assert draws["warned"].tolist() == [1] * 20 + [0] * 20
    assert [warning.category for warning in shown] == [FutureWarning] * 20


@pytest.mark.parametrize(("jobs", "expected"), [(1, 0), (2, 1)])
def test_workers_do_not_preallocate_the_device(monkeypatch, jobs, expected):
    variable = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.delenv(variable, raising=False)

    def probe(draw, seed):
        return SimpleNamespace(params=draw.beta + (os.environ.get(variable) == "false"))

    assert set(run(DESIGNS, {"probe": probe}, 2, jobs=jobs).draws["error"]) == {expected}
    assert variable not in os.environ


def test_coverage_is_that_of_the_results_own_interval():
    draw = simulate(6, 3, 2, slope=[1, 2])
    result = SimpleNamespace(params=[4, 2.5], std_errors=[1, 1])
    assert [score(result, draw)[f"covered_{k}"] for k in (1, 2)] == [0, 1]
    result.conf_int = lambda: pd.DataFrame({"lower": [0.8, 2.1], "upper": [7.2, 2.9]})
    assert [score(result, draw)[f"covered_{k}"] for k in (1, 2)] == [1, 0]
    result.conf_int = lambda: [0.8, 7.2]
    with pytest.raises(TPWDError, match="upper bound for each"):
        score(result, draw)


class Interruptible:
    stop_at, seen = None, 0

    def __call__(self, draw, seed):
        Interruptible.seen += 1
        if Interruptible.seen == self.stop_at:
            raise KeyboardInterrupt
        return guess(draw, seed)


def test_a_stopped_run_resumes_without_redoing_finished_cells(tmp_path, monkeypatch):
    estimators = {"guess": Interruptible()}
    monkeypatch.setattr(Interruptible, "stop_at", 58)
    with pytest.raises(KeyboardInterrupt):
        run(DESIGNS, estimators, 30, out=tmp_path)
    with pytest.warns(TPWDWarning, match="may differ"):
        resumed = run(DESIGNS, estimators, 30, out=tmp_path)
    assert Interruptible.seen == 58 + 1 + 30
    assert_frame_equal(resumed.draws, run(DESIGNS, estimators, 30).draws, check_exact=True)


def shifted(bias):
    return lambda draw, seed: guess(draw, seed, bias)


def test_other_settings_are_refused(tmp_path):
    study = {"designs": DESIGNS, "estimators": {"e": shifted(0)}, "replications": 3}
    run(**study, out=tmp_path)
    run(**study | {"estimators": {"e": shifted(0), "added": guess}}, out=tmp_path)
    for change, message in [
        ({"replications": 4}, "replications 3, but this one has 4"),
        ({"seed": 1}, "seed 0, but this one has 1"),
        ({"estimators": {"e": shifted(1)}}, "changed"),
        ({"estimators": {"e": lambda draw, seed: guess(draw, seed + 1)}}, "changed"),
        ({"designs": {"small": partial(simulate, 6, 3, 2, noise=1)}}, "changed"),
    ]:
        with pytest.raises(TPWDError, match=message):
            run(**study | change, out=tmp_path)


@may_warn("The cells in")
def test_a_directory_of_format_1_resumes(tmp_path):
    out = shutil.copytree(Path(__file__).parent / "stored" / "format_1", tmp_path / "study")
    [file] = (out / "cells").iterdir()
    stored = json.loads(file.read_text())
    for draw in stored["draws"]:
        draw["rmse_alpha"] = 7.0  # tells the stored draws from new ones
    file.write_text(json.dumps(stored | {"release": "0.0.1"}))
    with pytest.warns(TPWDWarning, match="cells from tpwd-jax 0.0.1"):
        figures = replicate(1, 2, estimators="tpwd", n_groups=3, n_units=90, n_periods=7, out=out)
    assert figures.set_index("metric").loc["rmse_alpha", "value"] == 7


def test_damaged_or_newer_files_are_named(tmp_path):
    start = partial(run, DESIGNS, {"guess": guess}, 3, out=tmp_path)
    start()
    file = next((tmp_path / "cells").iterdir())
    stored = json.loads(file.read_text())
    for text, message in [
        (json.dumps(stored | {"format_version": 2}), "format version 2"),
        (json.dumps(stored | {"draws": []}), "all its draws"),
        ("{", "Cannot read"),
    ]:
        file.write_text(text)
        with pytest.raises(TPWDError, match=message):
            start()
    with pytest.raises(TPWDError, match="Cannot write"):
        start(out=file / "below")


def test_cell_names_stay_apart_and_inside_the_directory(tmp_path):
    run(dict.fromkeys(["a/b", "A b", "../a b"], DESIGNS["small"]), {"e": guess}, 2, out=tmp_path)
    assert len(list((tmp_path / "cells").iterdir())) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"designs": [simulate]}, "designs must be a dict"),
        ({"estimators": {}}, "estimators must be a dict"),
        ({"replications": 1}, "replications"),
        ({"jobs": 0}, "jobs"),
        ({"designs": {"d": lambda seed: seed}}, "The design returned"),
        ({"estimators": {"e": lambda draw, seed: 1.0}}, "object with `params`"),
        ({"estimators": {"e": lambda d, s: SimpleNamespace(params=[1, 2])}}, "one number a"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(TPWDError, match=message):
        run(**{"designs": DESIGNS, "estimators": {"e": guess}, "replications": 2} | change)
