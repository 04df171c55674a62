"""Standard errors of the group effects, which take the groups as known."""

import numpy as np

from tpwd_jax.core.partitions import group_slots
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.interactions import Interacted
from tpwd_jax.linear.regression import Regression, effect_errors


def errors_of_effects(
    data: Data,
    groups: np.ndarray,
    fit: Regression | Interacted,
    clusters: np.ndarray | None,
    effects: Effects,
) -> np.ndarray:
    """(G, T), clustered by unit or by `clusters` (N,)."""
    if fit.exact:
        return np.full_like(fit.alpha, np.nan)
    n_rows, n_groups = len(data.y), len(fit.alpha)
    errors, labels, influence = (padded(v, n_rows) for v in (fit.errors, groups, fit.influence))
    x_paths = padded(fit.x_paths, group_slots(n_groups, n_rows))
    if clusters is not None:
        _, pairs = np.unique(clusters.astype(np.int64) * n_groups + groups, return_inverse=True)
        clusters = padded(np.column_stack([clusters, pairs]), n_rows, np.int32).T
    given = (errors, data.observed, labels, influence, x_paths, clusters)
    return np.array(run(effect_errors, *given, effects=effects)[:n_groups])
