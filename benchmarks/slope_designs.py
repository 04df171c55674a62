"""Panels whose groups have slopes of their own. Each design maps a seed to a `Draw`."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import tpwd_jax as tpwd

SSP_SLOPES = [[0.4, 1.6], [1.0, 1.0], [1.6, 0.4]]
SSP_SHARES = [0.3, 0.3, 0.4]


class Draw(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    groups: np.ndarray
    slopes: np.ndarray  # (G, K)


def draw(
    seed,
    n_units=100,
    n_periods=20,
    slopes=SSP_SLOPES,
    shares=SSP_SHARES,
    levels=0.0,
    paths=0.0,
    loading=0.5,
    tail_df=None,
    spread=0.0,
    rho=0.0,
    x_rho=0.0,
    lag=False,
    missing=0.0,
):
    """Errors and the regressors' own noise have variance one.

    `levels` and `paths` are the standard deviations of unit and group-by-period effects, on which
    the regressors load by 0.2 and by `loading`. With `lag`, the first is the last outcome.
    """
    rng, slopes = np.random.default_rng(seed), np.array(slopes, float)
    groups = np.searchsorted(np.cumsum(shares), (np.arange(n_units) + 0.5) / n_units)
    shape = (n_units, n_periods + 10)
    mu = levels * rng.standard_normal((n_units, 1))
    alpha = paths * rng.standard_normal((len(slopes), shape[1]))[groups]
    x = _persistent(rng.standard_normal((*shape, slopes.shape[1])), x_rho)
    x += (0.2 * mu + loading * alpha)[..., None]
    errors = rng.standard_normal(shape)
    if tail_df:
        errors = rng.standard_t(tail_df, shape) * np.sqrt(1 - 2 / tail_df)
    errors *= np.exp(rng.normal(-(spread**2) / 2, spread, (n_units, 1)) / 2)
    y = mu + alpha + _persistent(errors, rho)
    for t in range(shape[1]):
        if lag:
            x[:, t, 0] = y[:, t - 1] if t else 0
        y[:, t] += np.sum(x[:, t] * slopes[groups], axis=1)
    gaps = rng.random(shape) < missing
    y[gaps], x[gaps] = np.nan, np.nan
    return Draw(y[:, 10:], x[:, 10:], groups, slopes)


def _persistent(noise, rho):
    for t in range(1, noise.shape[1]):
        noise[:, t] = rho * noise[:, t - 1] + np.sqrt(1 - rho**2) * noise[:, t]
    return noise


def su_shi_phillips(n_units, n_periods):
    """The first design of Su, Shi and Phillips (2016)."""
    return partial(draw, n_units=n_units, n_periods=n_periods, levels=1.0)


def on_the_papers_paths(seed, slope, **changes):
    """The paper's design at N = 90 and T = 20, whose regressors are half the paths plus noise."""
    drawn = tpwd.simulate(90, 20, len(slope), seed, slope=slope, **changes)
    return Draw(drawn.y, drawn.x, drawn.groups, drawn.group_beta)


_FOUR = [[0.5, 1.0], [1.0, 0.5], [1.5, 1.5], [1.0, 1.0]]
_PATHS = partial(draw, paths=0.7)
_THREE = [[0.5, 1.0, -1.0], [1.0, 0.5, -1.0], [1.5, 1.0, -0.5], [1.0, 1.5, 0.0]]
_DYNAMIC = [[0.2, 1.6], [0.5, 1.0], [0.8, 0.4]]
# Each is the effects to fit, and a design.
DIFFERENT = {
    "paths and slopes": ("group_time", _PATHS),
    "the paper's paths, t(3), unequal": (
        "group_time",
        partial(on_the_papers_paths, slope=_FOUR[:3], tail_df=3, sizes=[0.6, 0.3, 0.1]),
    ),
    "the paper's four paths": ("group_time", partial(on_the_papers_paths, slope=_FOUR)),
    "t(3), unequal, K = 3, G = 4": (
        "group_time",
        partial(_PATHS, slopes=_THREE, shares=[0.5, 0.25, 0.15, 0.1], tail_df=3),
    ),
    "unequal variances, AR(1)": ("group_time", partial(_PATHS, spread=1.0, rho=0.5, x_rho=0.7)),
    "x follows the paths": ("group_time", partial(draw, paths=1.5, loading=2.0)),
    "lagged outcome": ("group_time", partial(_PATHS, slopes=_DYNAMIC, lag=True)),
    "unit effects, 20% missing": ("group_time+unit", partial(_PATHS, levels=1.0, missing=0.2)),
    "equal paths, left free": ("group_time", draw),
    "equal paths, shared": ("time+unit", partial(draw, levels=1.0)),
}
_ONES = {"slopes": np.ones((3, 2))}
EQUAL = {
    "one group": ("unit", partial(draw, levels=1.0, **_ONES)),
    "one group, free paths": ("group_time", partial(draw, **_ONES)),
    "one group, t(3), AR(1)": (
        "time+unit",
        partial(draw, levels=1.0, tail_df=3, spread=1.0, rho=0.7, x_rho=0.9, **_ONES),
    ),
    "one group, lagged outcome": (
        "unit",
        partial(draw, levels=1.0, lag=True, slopes=[[0.6, 1.0]] * 3),
    ),
    "paths differ": ("group_time", partial(_PATHS, **_ONES)),
    "paths differ, t(3), 20% missing": (
        "group_time+unit",
        partial(_PATHS, levels=1.0, tail_df=3, missing=0.2, **_ONES),
    ),
}


def weak_factor(seed):
    """The slope is 0 for all. One factor is strong in the regressor, and weak in the outcome."""
    rng = np.random.default_rng(seed)
    common = np.outer(rng.standard_normal(100), rng.standard_normal(20))
    u, e = rng.standard_normal((2, *common.shape))
    return Draw(0.2 * common + e, (common + u)[..., None], np.zeros(100, int), np.zeros((1, 1)))


_LEVELS = partial(draw, levels=1.0, lag=True)
CONFOUNDED = {
    "a weak factor": ("group_time", weak_factor),
    "a lag, unit levels": ("unit", partial(_LEVELS, slopes=_DYNAMIC)),
    "a lag, levels left out": ("group_time", partial(_LEVELS, slopes=_DYNAMIC)),
    "one lag for all, T = 8": ("group_time", partial(_LEVELS, n_periods=8, slopes=[[0.5, 1]] * 3)),
}


def curves(seed, n_units=50, n_periods=50, grouped=True):
    """The second design of the R package PAGFL: a long table, and the true slopes (G, T).

    Unless `grouped`, all groups have the first one's slope.
    """
    rng, v = np.random.default_rng(seed), np.arange(1, n_periods + 1) / n_periods

    def curve(powers, middle, scale):
        return 3 * (np.polyval([*powers[::-1], 0], v) + expit((v - middle) / scale))

    paths = [([], 0.5, 0.1), ([2, -6, 4], 0.7, 0.05), ([4, -8, 4], 0.6, 0.05)]
    slopes = [([2, -4, 2], 0.6, 0.1), ([1, -3, 2], 0.7, 0.04), ([0.5, -0.5], 0.4, 0.07)]
    paths, slopes = (np.array([curve(*each) for each in three]) for three in (paths, slopes))
    slopes = slopes if grouped else slopes[[0, 0, 0]]
    groups = np.searchsorted(np.cumsum(SSP_SHARES), (np.arange(n_units) + 0.5) / n_units)
    x, errors = rng.standard_normal((2, n_units, n_periods))
    y = rng.standard_normal((n_units, 1)) + paths[groups] + slopes[groups] * x + errors
    unit, t = np.indices(y.shape).reshape(2, -1)
    columns = {"unit": unit, "t": t + 1, "y": y.ravel(), "x": x.ravel(), "group": groups[unit]}
    return pd.DataFrame(columns), slopes
