"""Untreated outcomes and who is treated when, for benchmarks/treatment.py. No effect is added."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import real_panels


class Draw(NamedTuple):
    y: np.ndarray  # (N, T)
    treated: np.ndarray  # (N, T)
    groups: np.ndarray | None = None  # (N,), where they are known
    x: np.ndarray | None = None  # (N, T)
    weights: np.ndarray | None = None  # (N, T)

    @property
    def formula(self):
        return "y ~ 1" if self.x is None else "y ~ x"

    @property
    def frame(self):
        unit, time = np.indices(self.y.shape)
        columns = {"unit": unit, "time": time, "y": self.y, "treated": self.treated, "x": self.x}
        columns["weight"] = self.weights
        return pd.DataFrame({k: v.ravel() for k, v in columns.items() if v is not None})


def three_groups(seed, before=15, after=5, n_units=120, staggered=False):
    """Paths are random walks, and treatment favours one group.

    `staggered` spreads the start over seven dates, adds a regressor that follows the paths, and
    removes a tenth of the cells.
    """
    random, n_periods = np.random.default_rng(seed), before + after
    groups = np.arange(n_units) % 3
    paths = 0.4 * random.normal(size=(3, n_periods)).cumsum(1)[groups]
    y = paths + random.normal(size=(n_units, 1)) + random.normal(size=paths.shape) / 3
    chosen = random.random(n_units) < np.array([0.6, 0.3, 0.1])[groups]
    start, x = np.where(chosen, before, n_periods), None
    if staggered:
        start += chosen * random.integers(-3, 4, n_units)
        x = paths / 2 + random.normal(size=y.shape) / 2
        y = np.where(random.random(y.shape) < 0.1, np.nan, y + x)
    return Draw(y, np.arange(n_periods) >= start[:, None], groups, x)


def parallel(seed, n_units=120, before=15, after=5, share=1 / 3):
    """One path for all, and independent errors."""
    random, n_periods = np.random.default_rng(seed), before + after
    errors = random.normal(size=(n_units, n_periods)) / 3
    y = 0.4 * random.normal(size=n_periods).cumsum() + random.normal(size=(n_units, 1)) + errors
    return Draw(y, np.outer(np.arange(n_units) < share * n_units, np.arange(n_periods) >= before))


def factors(seed, n_units=60, before=15, after=5):
    """No groups: each unit loads on two random walks, and treatment favours high loadings."""
    random, n_periods = np.random.default_rng(seed), before + after
    loadings = random.normal(size=(n_units, 2))
    y = loadings @ (0.3 * random.normal(size=(2, n_periods)).cumsum(1))
    y += random.normal(size=(n_units, 1)) + random.normal(size=y.shape) / 3
    chosen = random.random(n_units) < 1 / (1 + np.exp(1.2 - loadings[:, 0]))
    return Draw(y, np.outer(chosen, np.arange(n_periods) >= before))


def own_trends(seed, n_units=120, before=10, after=5):
    """No groups: each unit has a faint linear trend, and treatment favours the steeper ones."""
    random, periods = np.random.default_rng(seed), np.arange(before + after)
    slopes = random.normal(size=n_units)
    y = 0.05 * np.outer(slopes, periods) + random.normal(size=(n_units, len(periods))) / 3
    chosen = random.random(n_units) < 1 / (1 + np.exp(1.2 - slopes))
    return Draw(y, np.outer(chosen, periods >= before))


def placebo(name, seed, n_treated=8, favour=1):
    """A real panel's complete units. With `favour`, those that rose most are likeliest treated."""
    y = real_panels.arrays(name)[0]
    y = y[np.isfinite(y).all(1)]
    before = y.shape[1] - min(6, round(y.shape[1] / 3))
    trends = np.polyfit(np.arange(before), y[:, :before].T, 1)[0]
    odds = np.exp(favour * (trends - trends.mean()) / trends.std())
    chosen = np.random.default_rng(seed).choice(len(y), n_treated, False, odds / odds.sum())
    return Draw(y, np.outer(np.isin(np.arange(len(y)), chosen), np.arange(y.shape[1]) >= before))


def staggered_placebo(name, seed, weighted=False):
    """A real panel with its regressor, less a twentieth of its cells; a quarter start at random.

    Weights are log-normal, about as uneven as the populations of the US states.
    """
    random, (y, x) = np.random.default_rng(seed), real_panels.arrays(name)
    n_units, n_periods = y.shape
    start = random.integers(n_periods // 2, n_periods, n_units)
    start[random.permutation(n_units) >= n_units / 4] = n_periods
    y = np.where(random.random(y.shape) < 0.05, np.nan, y)
    weights = np.outer(random.lognormal(size=n_units), np.ones(n_periods)) if weighted else None
    return Draw(y, np.arange(n_periods) >= start[:, None], x=x, weights=weights)


def noise(seed, n_units=12, n_periods=8, walks=False):
    """One group, of which a third is treated in the last quarter of the periods."""
    random = np.random.default_rng(seed)
    errors = random.normal(size=(n_units, n_periods))
    y = random.normal(size=n_periods) + (errors.cumsum(1) if walks else errors)
    treated = np.outer(np.arange(n_units) < n_units / 3, np.arange(n_periods) >= 0.75 * n_periods)
    return Draw(y + random.normal(size=(n_units, 1)), treated)


GROUPED = {
    "three groups": three_groups,
    "three groups, 8 before": partial(three_groups, before=8),
    "three groups, 5 before": partial(three_groups, before=5),
    "three groups, staggered": partial(three_groups, staggered=True),
}
UNGROUPED = {"parallel": parallel, "factors": factors, "own trends": own_trends}
RISERS = {
    **{name: partial(placebo, name) for name in ("Produc", "Cigar", "Guns", "SumHes", "Crime")},
    "Fatalities": partial(placebo, "Fatalities"),
    "Gasoline": partial(placebo, "Gasoline", n_treated=3),
    "Cigar, one treated": partial(placebo, "Cigar", n_treated=1),
}
AT_RANDOM = {
    f"{name}, at random": partial(RISERS[name], favour=0)
    for name in ("Produc", "Crime", "Fatalities", "Gasoline", "Cigar, one treated")
}
STAGGERED = {
    **{
        f"{name}, staggered": partial(staggered_placebo, name)
        for name in ("Cigar", "Guns", "Fatalities", "EmplUK")
    },
    "Guns, weighted": partial(staggered_placebo, "Guns", weighted=True),
}
NOISE = {
    "12 x 8": noise,
    "12 x 8, random walks": partial(noise, walks=True),
    "8 x 6": partial(noise, n_units=8, n_periods=6),
    "24 x 8": partial(noise, n_units=24),
    "48 x 20, random walks": partial(noise, n_units=48, n_periods=20, walks=True),
}
