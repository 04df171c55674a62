"""Standard errors of the group effects, which take the groups as known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import einsum, matmul
from tpwd_jax.device.streaming import is_streamed, over_blocks, summed
from tpwd_jax.linear.cells import presence, real_units
from tpwd_jax.linear.covariance import go_by_cell
from tpwd_jax.linear.data import Data, group_slots
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping, Totals
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.streamed import block_totals


def errors_of_effects(
    data: Data,
    groups: np.ndarray,
    fit: Regression,
    clusters: np.ndarray | None,
    effects: Effects,
) -> np.ndarray:
    """(G, T), clustered by unit or by `clusters` (N,); NaN where under two clusters are seen."""
    # Beside absorbed effects a path is one of many that fit alike. A cluster of one period
    # holds all that informs a path's value there, so its residuals cancel.
    if fit.exact or data.factors or go_by_cell(clusters):
        return np.full_like(fit.alpha, np.nan)
    (n_groups, _), slots = fit.alpha.shape, group_slots(len(fit.alpha), len(data.y))
    y, x, observed, labels, *_ = data.given(groups)
    x_paths = padded(fit.x_paths, slots)
    if is_streamed(data.n_units) and clusters is None:
        settings: Any = {"max_groups": slots, "effects": effects}
        whole = summed(over_blocks(block_totals, (y, x[..., :0], observed, labels), **settings))
        by_unit = (fit.errors, *(v[: data.n_units] for v in (observed, labels)), fit.influence)
        found = summed(
            over_blocks(effect_variances, by_unit, x_paths, None, whole, effects=effects)
        )
    else:
        errors, influence = (padded(v, len(y)) for v in (fit.errors, fit.influence))
        if clusters is not None:
            _, pairs = np.unique(clusters.astype(np.int64) * n_groups + groups, return_inverse=True)
            clusters = padded(np.column_stack([clusters, pairs]), len(y), np.int32).T
        given = (errors, observed, labels, influence, x_paths, clusters, None)
        found = run(effect_variances, *given, effects=effects)
    variances, n_clusters = (values[:n_groups] for values in found)
    return np.sqrt(np.where((n_clusters > 1.5) & (variances > 0), variances, np.nan))


def effect_variances(
    errors: Array,
    observed: Array | None,
    groups: Array,
    influence: Array,
    x_paths: Array,
    clusters: Array | None,
    whole: Totals | None,
    effects: Effects,
) -> tuple[Array, Array]:
    """(G, T) each: the variances of a `Regression`'s effects, and the clusters that inform them.

    `clusters` (2, N) numbers each unit's cluster, and its pair of cluster and group. None stands
    for a cluster a unit.
    """

    def with_fellows(values: Array, level: int) -> Array:
        if clusters is None:
            return values
        return jax.ops.segment_sum(values, clusters[level], len(values))[clusters[level]]

    grouping = Grouping(groups, len(x_paths), observed, effects, errors, whole)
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
    return variance, n_clusters
