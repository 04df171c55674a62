"""Standard errors of the group effects, which take the groups as known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import einsum, matmul
from tpwd_jax.linear.cells import presence, real_units
from tpwd_jax.linear.data import Data, group_slots
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping
from tpwd_jax.linear.regression import Regression


def errors_of_effects(
    data: Data,
    groups: np.ndarray,
    fit: Regression,
    clusters: np.ndarray | None,
    effects: Effects,
) -> np.ndarray:
    """(G, T), clustered by unit or by `clusters` (N,)."""
    # Beside absorbed effects a path is one of many that fit alike.
    if fit.exact or data.factors:
        return np.full_like(fit.alpha, np.nan)
    n_rows, n_groups = len(data.y), len(fit.alpha)
    errors, labels, influence = (padded(v, n_rows) for v in (fit.errors, groups, fit.influence))
    x_paths = padded(fit.x_paths, group_slots(n_groups, n_rows))
    if clusters is not None:
        _, pairs = np.unique(clusters.astype(np.int64) * n_groups + groups, return_inverse=True)
        clusters = padded(np.column_stack([clusters, pairs]), n_rows, np.int32).T
    given = (errors, data.given(groups)[2], labels, influence, x_paths, clusters)
    return np.array(run(effect_errors, *given, effects=effects)[:n_groups])


def effect_errors(
    errors: Array,
    observed: Array | None,
    groups: Array,
    influence: Array,
    x_paths: Array,
    clusters: Array | None,
    effects: Effects,
) -> Array:
    """(G, T) standard errors of a `Regression`'s effects; NaN where under two clusters are seen.

    `clusters` (2, N) numbers each unit's cluster, and its pair of cluster and group. None stands
    for a cluster a unit.
    """

    def with_fellows(values: Array, level: int) -> Array:
        if clusters is None:
            return values
        return jax.ops.segment_sum(values, clusters[level], len(values))[clusters[level]]

    grouping = Grouping(groups, len(x_paths), observed, effects, like=errors)
    # A cluster moves alpha_gt through its share of the group's mean, and through the slope.
    shares, joint = grouping.shares(errors), with_fellows(influence, 0)
    variance = (
        grouping.total(shares * with_fellows(shares, 1))
        - 2 * jnp.sum(x_paths * grouping.total(shares[..., None] * joint[:, None]), axis=-1)
        + einsum("gtk,kl,gtl->gt", x_paths, matmul(influence.T, joint), x_paths)
    )
    seen = (
        real_units(errors, observed)[:, None] if effects.levels_only else presence(errors, observed)
    )
    n_clusters = grouping.total(seen / jnp.maximum(with_fellows(seen, 1), 1))
    return jnp.where((n_clusters > 1.5) & (variance > 0), jnp.sqrt(variance), jnp.nan)
