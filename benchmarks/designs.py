"""Simulated designs of the accuracy and inference benchmarks: each maps a seed to a draw."""

from dataclasses import replace
from functools import partial

import numpy as np

import tpwd_jax as tpwd

CELLS = [(g, n, t) for g in (3, 4) for n in (90, 180) for t in (7, 10, 20, 40)]
LAGGED_CELLS = [(3, 90, 7), (3, 90, 10), (4, 90, 7), (4, 180, 10)]


def paper_design(n_groups, n_units, n_periods, **design):
    sizes = (22, 22, 22, 114) if (n_groups, n_units) == (4, 180) else None
    return partial(tpwd.simulate, n_units, n_periods, n_groups, sizes=sizes, **design)


def with_outlier(seed):
    """One unit, in a group of its own, whose path is 100 times as large as the others."""
    paths = tpwd.simulate(90, 20, 3).alpha
    outlier = 100 * np.random.default_rng(seed).normal(size=(1, 20))
    draw = tpwd.simulate(90, 20, 4, seed, paths=[*paths, np.zeros(20)], sizes=[30, 30, 29, 1])
    alpha = np.vstack([paths, outlier])
    return replace(draw, y=draw.y + (alpha - draw.alpha)[draw.groups], alpha=alpha)


def with_lagged_outcome(cell, seed, persistence=0.5, slope=None):
    """The lagged outcome comes first among the regressors, and starts at its long-run mean."""
    n_groups, n_units, n_periods = cell
    draw = paper_design(n_groups, n_units, n_periods + 1, slope=slope)(seed)
    y = draw.y.copy()
    y[:, 0] += draw.alpha[draw.groups, 0] * persistence / (1 - persistence)
    for period in range(n_periods):
        y[:, period + 1] += persistence * y[:, period]
    x, beta = np.dstack([y[:, :-1], draw.x[:, 1:]]), np.append(persistence, draw.beta)
    return replace(draw, y=y[:, 1:], x=x, beta=beta, alpha=draw.alpha[:, 1:])


def with_unit_effects(seed):
    """Paths 0 and 2 differ by a constant, so they are one group here."""
    draw = tpwd.simulate(90, 20, 3, seed, unit_effects=1)
    alpha = draw.alpha[:2] - draw.alpha[:2].mean(1, keepdims=True)
    return replace(draw, groups=draw.groups % 2, alpha=alpha)


# From each unit's path (N, T) and standard normal noise (N, T + 1).
REGRESSORS = {
    "persistent": lambda path, e: path / 2 + 0.3 * e[:, :1] + 0.15 * e[:, 1:].cumsum(1),
    "dummy": lambda path, e: path + e[:, 1:] > 0.8,
    "dummy that stays on": lambda path, e: np.cumsum(path / 2 + e[:, 1:] > 1.6, axis=1) > 0,
    "unrelated": lambda path, e: 0.3 * e[:, 1:],
    "unrelated and persistent": lambda path, e: 0.3 * e[:, :1] + 0.15 * e[:, 1:].cumsum(1),
}


def with_regressor(kind, cell, seed):
    """The paper's design with one of `REGRESSORS` in place of its own."""
    draw = paper_design(*cell)(seed)
    noise = np.random.default_rng([seed, 1]).normal(size=(cell[1], cell[2] + 1))
    x = REGRESSORS[kind](draw.alpha[draw.groups], noise).astype(float)
    return replace(draw, y=draw.y - draw.x[..., 0] + x, x=x[..., None])


OTHER_DESIGNS = {
    "the paper's 3 groups": paper_design(3, 90, 20),
    "one group": paper_design(1, 90, 20),
    "6 random paths": paper_design(6, 90, 20),
    "10 random paths": paper_design(10, 90, 20),
    "shares 80, 15, 5%": partial(tpwd.simulate, 90, 20, 3, sizes=[0.8, 0.15, 0.05]),
    "AR(1) errors of 0.5": paper_design(3, 90, 20, autocorrelation=0.5),
    "unit-specific variances": paper_design(3, 90, 20, variance_spread=0.7),
    "t(4) errors": paper_design(3, 90, 20, tail_df=4),
    "one outlying unit": with_outlier,
    "lagged outcome": partial(with_lagged_outcome, (3, 90, 20)),
}
