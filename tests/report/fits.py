"""The few fits that the tests of the output share, since each new shape costs a compilation."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import tpwd_jax as tpwd
from tests import points

AWKWARD = ["=1+1", "<b>$x_$", "_hidden", "a\x1b[31m\nb", "Zürich", "-7", "50% & {co}"]
FORMULA = "y ~ lag(y) + x"
N_UNITS = 24


def frame():
    """24 units in 3 well-separated groups over 9 years, the first few with awkward names."""
    data = tpwd.simulate(N_UNITS, 9, 3, paths="random", noise=0.1).to_frame()
    names = [*AWKWARD, *(f"u{i:02}" for i in range(len(AWKWARD), N_UNITS))]
    return data.assign(unit=np.array(names)[data["unit"] - 1], time=data["time"] + 2000)


@cache
def fitted(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tpwd.TPWDWarning)
        options = {"tuning": "paper", "n_groups": 3} | options
        return tpwd.fit(FORMULA, frame(), "unit", "time", **options)


@cache
def bare(n_groups=3):
    """A fit without regressors, on a panel whose search other tests compile too."""
    data = tpwd.simulate(90, 20, 3, slope=None).to_frame()
    return points.fit("y ~ 1", data, "unit", "time", n_groups=n_groups)


def altered(result, panel=None, options=None, **fields):
    """The result with some of its findings replaced, for cases that would be slow to fit."""
    solution = result._solution
    return tpwd.Result(
        replace(
            solution,
            panel=replace(solution.panel, **panel or {}),
            options=replace(solution.options, **options or {}),
            **fields,
        )
    )


def with_many_groups(n_units, n_groups):
    """Enough of a large result for the summary and for the plot of the groups."""
    rng = np.random.default_rng(0)
    alpha, errors = rng.normal(size=(n_groups, 8)), rng.normal(size=(n_units, 8))
    groups = np.arange(n_units) % n_groups
    panel = {"y": alpha[groups] + errors, "units": pd.RangeIndex(n_units)}
    return altered(fitted(), panel, groups=groups, alpha=alpha, alpha_se=alpha**2, errors=errors)
