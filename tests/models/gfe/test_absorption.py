import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.cli.running import run, strict_json
from tests.panel.samples import build, long_table
from tests.warned import may_warn
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.absorption import leave_out_absorbed
from tpwd_jax.panel import to_input_layout

EVENT = "C(t, contr.treatment(2003))"
DUMMIES = {
    "group": [],
    "group_time": ["t"],
    "group_time+unit": ["t", "id"],
    "unit": ["id"],
    "time+unit": ["t", "id"],
}


def table():
    frame = long_table(range(30), range(2000, 2006))
    rng = np.random.default_rng(1)
    frame = frame.assign(treat=frame.id % 2, k=frame.id % 3, x=rng.normal(size=len(frame)))
    frame = frame.assign(
        g=rng.choice(list("abc"), len(frame)), h=rng.choice(list("pq"), len(frame))
    )
    return frame.sample(frac=0.9, random_state=0)


def with_dummies(frame, panel, effects):
    columns = [to_input_layout(panel, x) for x in np.moveaxis(panel.x, -1, 0)]
    dummies = [pd.get_dummies(frame[name]) for name in DUMMIES[effects]]
    return np.column_stack([*columns, np.ones(len(frame)), *dummies])


@pytest.mark.parametrize("effects", DUMMIES)
@pytest.mark.parametrize(
    "terms",
    [f"{EVENT}:treat", "C(t):C(k)", "C(k):C(t)", "x:C(g) + x:C(h)", "treat*C(t)", "t:C(k) + C(g)"],
)
def test_what_is_left_has_full_rank_and_the_same_span(terms, effects, monkeypatch):
    monkeypatch.setattr("tpwd_jax.models.gfe.absorption._SCREENED_UNITS", 2)
    whole = build(frame := table(), f"y ~ {terms}")
    panel = leave_out_absorbed(whole, Effects(effects))
    before, after = (with_dummies(frame, part, effects) for part in (whole, panel))
    rank = np.linalg.matrix_rank
    assert rank(before) == rank(after) == len(panel.terms) + rank(after[:, len(panel.terms) :])
    assert sorted(panel.terms + panel.absorbed) == sorted(whole.terms)
    assert panel.warnings == ()


@pytest.mark.parametrize(
    ("terms", "absorbed"),
    [
        (f"{EVENT}:treat", [f"{EVENT}[2003]:treat"]),
        ("C(t):treat", ["C(t)[2000]:treat"]),
        ("C(t, contr.SAS):treat", ["C(t, contr.SAS)[2005]:treat"]),
        ("t:C(k, contr.treatment(1))", ["t:C(k, contr.treatment(1))[1]"]),
        ("I(x + 1e7):C(k)", []),
    ],
)
def test_the_reference_level_is_the_one_to_go(terms, absorbed):
    panel = leave_out_absorbed(build(table(), f"y ~ {terms}"), Effects("group_time+unit"))
    assert list(panel.absorbed) == absorbed


def test_a_second_level_that_must_go_gets_a_warning():
    frame = table().assign(since=lambda f: f.t - 2002 - f.k, one=1)
    whole = build(frame, "y ~ C(since, contr.treatment(-1)):one")
    (warning,) = leave_out_absorbed(whole, Effects("group_time+unit")).warnings
    assert "[-4]:one" in warning


@pytest.mark.parametrize("term", ["treat", "C(k)", "C(t)"])
def test_a_term_named_alone_is_left_for_the_estimator_to_refuse(term):
    whole = build(table(), f"y ~ {term} + {term}:C(g)")
    own = {label for label in whole.terms if ":" not in label}
    assert own <= set(leave_out_absorbed(whole, Effects("group_time+unit")).terms)


@may_warn("Switches on")
@pytest.mark.slow
def test_an_event_study_is_least_squares_and_says_what_it_left_out(tmp_path):
    frame, formula = table(), f"y ~ {EVENT}:treat + x"
    options = {"effects": "group_time+unit", "n_groups": 1, "tuning": "paper", "iterations": 1}
    result = pickle.loads(pickle.dumps(tpwd.fit(formula, frame, "id", "t", **options)))
    events = [(frame.t == year) * frame.treat for year in (2000, 2001, 2002, 2004, 2005)]
    dummies = np.column_stack([*events, frame.x, pd.get_dummies(frame.id), pd.get_dummies(frame.t)])
    expected = np.linalg.lstsq(dummies, frame.y)[0][:6]
    assert_allclose(result.params, expected, atol=1e-9)
    assert f"fixed effects: {EVENT}[2003]:treat." in " ".join(str(result.summary()).split())
    assert result.predict(frame[frame.id == 4]).tolist() == [0]

    frame.to_csv(file := tmp_path / "panel.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    flags += ["--unit=id", "--time=t", "--json", "--derive=twice=2*x"]
    record = strict_json(run("fit", file, formula, *flags).stdout)
    assert record["absorbed"] == [f"{EVENT}[2003]:treat"]
    assert_allclose(record["derived"]["twice"]["estimate"], 2 * expected[-1])
    beside = tpwd.compare(
        formula, frame, "id", "t", estimators="tpwd", derived="twice=2*x", **options
    )
    assert_allclose(beside.params.loc["tpwd", "twice"], 2 * expected[-1])
