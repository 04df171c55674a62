"""Counts with three groups, all of one shape."""

import numpy as np
import pandas as pd

N, T, SLOPE = 45, 8, 0.5
GROUPS = np.arange(N) % 3


def draw(seed, level=3.0, factor=False):
    """y and x, which the groups' paths or a factor confound."""
    random = np.random.default_rng(seed)
    common = random.normal(size=(3, T))[GROUPS]
    if factor:
        common = np.outer(random.normal(size=N), random.normal(size=T))
    levels = random.normal(size=(N, 1))
    x = (common + levels + random.normal(size=(N, T))) / 2
    mean = np.exp(level + SLOPE * x + (0.3 if factor else 0.6) * common + levels / 3)
    return random.poisson(mean * random.gamma(20, 1 / 20, (N, T))).astype(float), x


def table(seed=0, level=3.0):
    (y, x), random = draw(seed, level), np.random.default_rng(seed + 1000)
    unit, year = np.indices((N, T)).reshape(2, -1)
    columns = {"unit": unit, "year": 2000 + year, "y": y.ravel(), "x": x.ravel()}
    columns |= {"group": GROUPS[unit], "region": unit // 15, "state": unit // 2}
    columns |= {name: random.uniform(0.8, 1.2, N * T) for name in ("w", "people")}
    return pd.DataFrame(columns)
