"""The panels that the tests share, all of one shape since each new one costs a compilation."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm

import tpwd_jax as tpwd

N, T = 45, 12
SLOPES = np.array([[0.0, 1.0], [2.0, -1.0], [4.0, 1.0]])
FORMULA = "y ~ x1 + x2"
QUICK = {"effects": "unit", "slopes": "group", "vcov": "known_groups", "projection": "ols"}


def drawn(seed=0, **changes):
    design = {"slope": SLOPES, "paths": np.zeros((3, T)), "sizes": [20, 15, 10], "noise": 0.2}
    return tpwd.simulate(N, T, 3, seed, **(design | {"unit_effects": 1.0} | changes))


def table():
    frame = drawn().to_frame()
    return frame.assign(region=frame["unit"] // 2)


@cache
def fitted(**options):
    return tpwd.fit(FORMULA, table(), "unit", "time", **QUICK | {"vcov": "auto"} | options)


def dummy_regression(y, x, groups, effects, own, clusters=None):
    """OLS with every dummy and interaction: slopes and errors (G, K), their cov, the residuals."""
    (unit, period), n_groups = np.nonzero(~np.isnan(y)), groups.max() + 1
    member = np.eye(n_groups)[groups[unit]]
    columns = [x[unit, period, k, None] * (member if own[k] else 1) for k in range(len(own))]
    starts = np.cumsum([0, *(block.shape[1] for block in columns)])
    places = starts[:-1] + np.outer(np.arange(n_groups), own)
    levels = {
        "group_time": groups[unit] * y.shape[1] + period,
        "group": groups[unit],
        "time": period,
        "unit": unit,
    }
    dummies = np.hstack([pd.get_dummies(levels[name], dtype=float) for name in effects.split("+")])
    basis, values, _ = np.linalg.svd(dummies, full_matrices=False)
    fit = sm.OLS(y[unit, period], np.hstack([*columns, basis[:, values > 1e-8]])).fit(
        cov_type="cluster",
        cov_kwds={"groups": unit if clusters is None else clusters[unit], "use_correction": False},
    )
    residuals = np.full(y.shape, np.nan)
    residuals[unit, period] = fit.resid
    return fit.params[places], fit.bse[places], fit.cov_params()[places][..., places], residuals
