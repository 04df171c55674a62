"""A test of equal slopes that never sees the groups that were chosen for their slopes.

Those groups always look different. So the test starts from the fit with common slopes, and asks
whether a unit's regressors explain its own residuals better than they explain another unit's. Both
keep their dependence over time, their trends and their tails, so none of these has to be modelled.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import stdtr

from tpwd_jax.core.projection.effects import Grouping, has_unit_effects, path_length
from tpwd_jax.device.buckets import padded, room
from tpwd_jax.device.compiling import run
from tpwd_jax.estimator.arrays import Data
from tpwd_jax.estimator.fingerprints import fingerprints, ranking
from tpwd_jax.inference.splitting import LEAST_CLUSTERS
from tpwd_jax.mixture.covariates import whitened
from tpwd_jax.mixture.merging import ROOM
from tpwd_jax.slopes.grouped_point import find_groups, project_by_group
from tpwd_jax.slopes.standardising import Model

_MOST_PARTNERS, _LEAST_PARTNERS, _PAIRS = 12, 3, 5000
_RIDGE = 0.1  # in periods: a regressor that hardly moves in a unit says little about it


class Equality(NamedTuple):
    """NaN where there are too few units, or no residuals."""

    statistic: float = np.nan
    df: float = np.nan
    pvalue: float = np.nan


def equality_test(data: Data, model: Model, clusters: np.ndarray | None) -> Equality:
    """One-sided Student's t for the mean, over pairs of units, of `_advantage`."""
    common = model._replace(own=(False,) * data.n_terms)
    wanted = None if path_length(model.effects, data.n_periods) else 1
    groups = find_groups(data, common, wanted, None, least_squares=False).groups
    fit = project_by_group(data, groups, common)
    if fit.exact:
        return Equality()
    labels, slots = padded(groups, len(data.y), np.int32), room(groups.max() + 1, ROOM)
    x = run(_within, data.x, data.observed, labels, max_groups=slots, effects=model.effects)
    x = whitened(x[: data.n_units][..., list(model.own)].astype(float), data.n_cells)
    errors = fit.errors.astype(float)
    seen = np.broadcast_to(np.asarray(data.observed)[: data.n_units], errors.shape)

    # Partners are of one group, and as alike in their periods as can be.
    order = ranking(fingerprints(errors))
    order = order[np.lexsort((seen.sum(1)[order], seen.argmax(1)[order], groups[order]))]
    n_partners = np.clip(_PAIRS // data.n_units, _LEAST_PARTNERS, _MOST_PARTNERS)
    pairs = np.hstack([[order[:-gap], order[gap:]] for gap in range(1, n_partners + 1)])
    pairs = pairs[:, groups[pairs[0]] == groups[pairs[1]]]
    pairs = pairs[:, seen[pairs].all(0).sum(1) > 1]
    sides = pairs if clusters is None else clusters[pairs]
    if (n_clusters := len(np.unique(sides))) < LEAST_CLUSTERS:
        return Equality()

    values = _advantage(x[pairs], errors[pairs], seen[pairs].all(0), model.effects)
    # Two pairs are dependent if they share a cluster.
    gaps = (values - values.mean()) * np.stack([np.ones(len(values)), sides[0] != sides[1]])
    spread = np.linalg.norm(np.bincount(sides.ravel(), gaps.ravel()))
    if spread <= 1e-8:
        return Equality()
    statistic, df = float(values.sum() / spread), n_clusters - 1.0
    return Equality(statistic, df, float(stdtr(df, -statistic)))


def _within(x: Array, observed: Array, groups: Array, max_groups: int, effects: str) -> Array:
    return Grouping(groups, max_groups, observed, effects, like=x).absorb(x).within


def _advantage(x: np.ndarray, errors: np.ndarray, shared: np.ndarray, effects: str) -> np.ndarray:
    """(pairs,): the score statistics of two units' slopes, less those with the residuals swapped.

    x is (2, pairs, T, K) and `errors` (2, pairs, T). All four use the `shared` periods (pairs, T).
    """
    x, errors = x * shared[..., None], (errors * shared)[..., None]
    if has_unit_effects(effects):
        weights = (shared / shared.sum(1, keepdims=True))[:, None]
        x, errors = ((v - weights @ v) * shared[..., None] for v in (x, errors))
    sizes = np.sum(errors**2, axis=2, keepdims=True) / shared.sum(1)[:, None, None]
    errors = errors / np.sqrt(sizes + 1e-12 * sizes.mean() + np.finfo(float).tiny)

    def explained(errors: np.ndarray) -> np.ndarray:
        products = x * errors
        scores, spread = products.sum(2), products.mT @ products + _RIDGE * np.eye(x.shape[-1])
        return np.sum(scores * np.linalg.solve(spread, scores[..., None])[..., 0], axis=(0, 2))

    return explained(errors) - explained(errors[::-1])
