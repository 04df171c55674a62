"""Panels with a treatment, all of one shape so that they share their compiled programs."""

from functools import cache
from unittest import mock

import numpy as np
import pandas as pd

import tpwd_jax as tpwd
from tests.warned import may_warn
from tpwd_jax.core.clustering import relabel
from tpwd_jax.models.gfe import refits

N, T = 48, 12
PLAIN = {"n_groups": 1, "period_weights": "equal", "vcov": "known_groups"}
# Plain DiD is wrong for `frame`'s two groups, and says so. Elsewhere the tests fail by chance.
MAY_FAIL_ITS_TEST = may_warn("The test of earlier trends fails")


def frame(seed=0, onsets=None, holes=0.05, apart=1.0, noise=0.2):
    """Two groups, of which treatment favours the second. `effect` holds the true effects."""
    random, group = np.random.default_rng(seed), np.arange(N) % 2
    if onsets is None:
        onsets = {1: 7, 2: 7, 3: 7, 5: 7, 7: 7, 9: 7, 11: 7, 13: 9, 15: 9, 17: 9, 20: 9, 21: 10}
    start = np.array([onsets.get(unit, T) for unit in range(N)])
    since = np.arange(T) - start[:, None]
    paths = apart * np.outer(group, np.arange(T) / 2) + np.sin(np.arange(T))
    x = paths / 4 + random.normal(size=(N, T))
    effect = (since >= 0) * (1 + since / 4)
    y = paths + x / 2 + effect + random.normal(size=(N, 1)) + noise * random.normal(size=(N, T))
    unit, time = np.indices((N, T))
    columns = {"unit": unit, "time": 2000 + time, "y": y, "x": x, "d": (since >= 0).astype(int)}
    table = pd.DataFrame({k: v.ravel() for k, v in (columns | {"effect": effect}).items()})
    return table[(random.random(N * T) >= holes) | (np.abs(since.ravel() + 0.5) < 1)]


def weighted(**options):
    """With `first`, which is 0 for never, and weights `w` that vary by unit and by period."""
    data, random = frame(**{"apart": 0} | options), np.random.default_rng(0)
    first = data.time.where(data.d == 1).groupby(data.unit).transform("min").fillna(0)
    weights = random.lognormal(size=N)[data.unit] * random.uniform(0.5, 2, len(data))
    return data.assign(first=first.astype(int), w=weights)


def did(data, formula="y ~ x", **options):
    return tpwd.did(formula, data, "unit", "time", "d", **options)


@cache
def study():
    return did(frame(), splits=4)


def _by_trend(y, x, *_, **__):
    """`frame`'s two groups, which differ by half a unit a period."""
    trends = pd.DataFrame(y - x.sum(-1) / 2).diff(axis=1)
    steep = (trends - trends.mean()).mean(axis=1).fillna(0) > 0
    return refits.Refit(np.full(x.shape[-1], 0.5), relabel(steep.to_numpy(int)))


def without_search():
    """For tests of what follows the search, whose programs take each process long to compile."""
    return mock.patch.object(refits, "refit", _by_trend)


@cache
def quick_study():
    with without_search():
        return did(frame(), splits=4)
