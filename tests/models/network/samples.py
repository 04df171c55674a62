"""Small networks, all within one size bucket, and Poisson regression on dummies."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.linalg import qr

import tpwd_jax as tpwd

BLOCKS = np.array([[0.8, -0.8], [-0.8, 0.8], [0, 0]])
FORMULA = "y ~ x + z"


def network(n=42, m=42, blocks=BLOCKS, noise=0.3, count=None, missing=0.1, seed=0):
    """Slopes of 1 and -0.5. Senders i in groups g, receivers j in groups h; no diagonal."""
    random = np.random.RandomState(seed)
    i, j = np.indices((n, m)).reshape(2, -1)
    g, h = i % len(blocks), j * blocks.shape[1] // m
    x, z = blocks[g, h] / 2 + 0.5 * random.randn(n * m), 1.0 * (random.rand(n * m) < 0.3)
    index = x - z / 2 + 0.5 * random.randn(n)[i] + 0.5 * random.randn(m)[j] + blocks[g, h]
    y = np.exp(index + noise * random.randn(n * m))
    table = pd.DataFrame({"i": i, "j": j, "g": g, "h": h, "x": x, "z": z})
    table["y"] = random.poisson(count * y) if count else y
    return table[(i != j) & (random.rand(n * m) >= missing)]


def fit(table, formula=FORMULA, vcov="robust", projection="ols", **options):
    return tpwd.fit_network(formula, table, "i", "j", vcov=vcov, projection=projection, **options)


@cache
def fitted():
    return fit(network(), vcov="auto", splits=4)


def dummies(table, blocks):
    """The sender, receiver and block dummies, with none that the others add up to."""
    parts = [pd.get_dummies(table["i"]), pd.get_dummies(table["j"], drop_first=True)]
    if blocks:
        inner = (table["g"] * 100 + table["h"]).where((table["g"] > 0) & (table["h"] > 0))
        parts.append(pd.get_dummies(inner))
    return np.hstack(parts).astype(float)


def dummy_regression(table, terms=("x", "z"), blocks=True):
    effects = np.asarray(dummies(table, blocks), float)
    # In a network of several parts some dummies are redundant, and statsmodels is then inexact.
    kept = np.sort(qr(effects, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(effects)])
    columns = np.hstack([table[list(terms)], effects[:, kept]])
    return sm.GLM(table["y"], columns, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-12)


def same_partition(found, true):
    return len(set(zip(found, true, strict=True))) == len(set(found)) == len(set(true))


def finds_the_groups(result, table):
    return same_partition(result.sender_groups[table["i"]], table["g"]) and same_partition(
        result.receiver_groups[table["j"]], table["h"]
    )
