import numpy as np
import pandas as pd
import pytest

import tpwd_jax as tpwd

DRAWN = tpwd.simulate(24, 8, 3, slope=[1.0, -0.5])
Y, X = DRAWN.y, DRAWN.x
FIRST = X[..., 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tunning": "paper"}, "Did you mean 'tuning'"),
        ({"linkage": "avg"}, "linkage must be one of"),
        ({"dtype": "float16"}, "dtype must be one of"),
        ({"threshold": 0.1, "n_groups": 2}, "only one of them"),
        ({"threshold": -1}, "0 or more"),
        ({"psi": 0}, "above 0"),
        ({"constant": np.nan}, "finite number"),
        ({"psi": 0.1, "first_step": "nn"}, "leave out psi"),
        ({"n_groups": 2.5}, "whole number"),
        ({"n_groups": 25}, "only 24 units"),
        ({"iterations": 0}, "from 1 up"),
        ({"iterations": True}, "whole number"),
        ({"refine": "yes"}, 'True, False or "soft"'),
        ({"subsample": "all"}, '"auto" or None'),
        ({"first_step": [1.0]}, "1 number for 2 regressors"),
        ({"first_step": [1.0, np.inf]}, "finite number"),
        ({"first_step": [1e200, 0]}, "too large to compare"),
        ({"first_step": {"x0": 1, "z": 0}}, "labelled.*'z'"),
        ({"effects": "group", "tuning": "paper"}, "does not cover"),
        ({"effects": "group", "distance": "euclidean"}, "distance of its own"),
        ({"effects": "group_time+unit", "min_periods": 1}, "2 or more"),
        ({"min_periods": 9}, "No unit has 9 usable periods"),
        ({"threshold": 0}, "not identified.*Raise the threshold"),
        ({"n_groups": 24}, "not identified.*Lower n_groups"),
    ],
    ids=str,
)
def test_bad_options(options, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        tpwd.fit_arrays(Y, X, **options)


@pytest.mark.parametrize(
    ("second", "effects", "message"),
    [
        (Y, "group_time", "'x1' is the outcome itself"),
        (0 * FIRST, "group_time", "'x1' is constant"),
        (0 * FIRST + 0.1, "group_time", "'x1' is constant"),
        (0 * FIRST + FIRST[0], "group_time", "'x1' varies only by period"),
        (0 * FIRST + FIRST[:, :1], "group_time+unit", "'x1' varies only by unit"),
        (0 * FIRST + FIRST[:, :1], "group", "'x1' does not vary within units"),
        (1e6 * FIRST + FIRST[0], "group_time", "'x1' is collinear with 'x0'"),
        (1e60 * X[..., 1], "group_time", "'x1' reaches.*Change its units"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_regressors_are_named(second, effects, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        tpwd.fit_arrays(Y, np.stack([FIRST, second], axis=-1), effects=effects)


def test_a_regressor_that_the_groups_absorb_is_named():
    x = np.stack([FIRST, DRAWN.groups[:, None] == np.ones(8)], axis=-1)
    with pytest.raises(tpwd.TPWDError, match=r"not identified.*Remove 'x1'"):
        tpwd.fit_arrays(Y + 50 * DRAWN.groups[:, None] ** 2, x, first_step=[1, 0], n_groups=3)


def test_the_printed_rule_in_other_units_points_to_the_default():
    with pytest.raises(tpwd.TPWDError, match='tuning="auto"'):
        tpwd.fit_arrays(1000 * Y, X, tuning="paper")


@pytest.mark.parametrize(
    ("y", "message"),
    [(Y[:2], "at least 3: it compares"), (Y[:, :2], "2 usable periods"), (0 * Y, "is constant")],
    ids=["units", "periods", "outcome"],
)
def test_too_little_data(y, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        tpwd.fit_arrays(y)


def test_an_exact_fit_beyond_memory_is_refused_with_its_size():
    y = np.random.default_rng(0).normal(size=(1_000_000, 3))
    with pytest.raises(tpwd.TPWDError, match=r"needs [\d,.]+ GiB.*subsample"):
        tpwd.fit_arrays(y, subsample=None)


def test_a_labelled_first_step_goes_by_its_labels():
    for given in (pd.Series({"x1": -0.5, "x0": 1.0}), {"x1": -0.5, "x0": 1}, pd.Series([1, -0.5])):
        assert tpwd.fit_arrays(Y, X, first_step=given).first_step_params.tolist() == [1, -0.5]
