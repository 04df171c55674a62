"""Ours: a cut of the dendrogram with logistic noise on its height, which has derivatives."""

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.device.linalg import matmul


def mean_over_cuts(
    slopes: Array, identified: Array, heights: Array, threshold: Array, temperature: Array
) -> tuple[Array, Array]:
    """The mean of `slopes` (M, K) over the cuts that are `identified` (M,), and of their numbers
    of groups. The cuts have M, ..., 1 groups, and `heights` (M - 1,) are the merges between them.
    """
    scaled = (heights - threshold) / temperature
    # Cuts that identify the slope are the upper ones, so conditioning on them divides by one
    # upper tail. Logarithms keep that ratio right far below the lowest of them.
    log_reaches = jnp.concatenate([jnp.zeros(1, scaled.dtype), jax.nn.log_sigmoid(-scaled)])
    reaches = jnp.exp(jnp.minimum(log_reaches - log_reaches[jnp.argmax(identified)], 0))
    weights = reaches - jnp.concatenate([reaches[1:], jnp.zeros(1, scaled.dtype)])
    weights = jnp.where(identified.any() & (temperature > 0), weights, jnp.nan)
    counts = jnp.arange(len(slopes), 0, -1, dtype=scaled.dtype)
    return matmul(weights, jnp.where(identified[:, None], slopes, 0)), jnp.sum(weights * counts)


def average_heights(distances: Array, tree: Dendrogram) -> Array:
    """(N - 1,): each merge's mean distance, worked out on the device to be differentiable."""
    n_units = len(distances)
    position = jnp.arange(n_units, dtype=jnp.int32)
    closing = jnp.zeros(n_units, jnp.int32).at[tree.middle].set(position[:-1])
    # Two units are joined by the latest of the merges that close a gap between them.
    later = position[:, None] < position
    joined_by = jax.lax.cummax(jnp.where(later, closing, 0), axis=1)
    ordered = jnp.where(later, distances[tree.order][:, tree.order], 0)
    sums = jax.ops.segment_sum(ordered.ravel(), joined_by.ravel(), n_units - 1)
    return sums / ((tree.middle - tree.start) * (tree.end - tree.middle)).astype(sums.dtype)
