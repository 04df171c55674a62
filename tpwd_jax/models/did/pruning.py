"""Merges the groups that noise alone can explain.

The search prices a group as if units were many. Among a dozen, each further group takes so much
of the noise with it that the likelihood runs away. It also takes the errors for an autoregression,
so that it may buy a group to fit errors that persist in another way.
"""

import numpy as np
from scipy.special import logsumexp

from tpwd_jax.core.clustering import relabel
from tpwd_jax.mixture.merging import closest_pair
from tpwd_jax.mixture.price import price
from tpwd_jax.models.did.trends import log_densities

_MOST_UNITS = 5000  # beyond which the search's own price is sound, and this check slow


def pruned(v: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(N,) labels for v (N, T): the nearest `groups` merge while that pays, or else all at once."""
    if not groups.any() or len(v) > _MOST_UNITS:
        return groups
    best, paths = _criterion(v, groups)
    while groups.max() > 1:
        kept, gone = closest_pair(paths, np.bincount(groups))
        found = _criterion(v, merged := relabel(np.where(groups == gone, kept, groups)))
        if found[0] > best:
            break
        groups, (best, paths) = merged, found
    pooled = np.zeros_like(groups)
    return groups if best < _criterion(v, pooled)[0] else pooled


def _criterion(v: np.ndarray, groups: np.ndarray) -> tuple[float, np.ndarray]:
    """The mixture's BIC with Hurvich and Tsai's factor for few units, and its whitened paths."""
    (n_units, n_periods), sizes = v.shape, np.bincount(groups)
    densities, paths = log_densities(v, groups)
    spare = n_units - len(sizes) - 1
    cost = price(n_periods * len(sizes), n_units) * n_units / spare if spare > 0 else np.inf
    return cost - 2 * logsumexp(densities, axis=1, b=sizes / n_units).sum(), paths
