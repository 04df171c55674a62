"""The three steps under one `jit`, clustering on the host by callback."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial.distance import squareform

from tpwd_jax.core.clustering import Dendrogram, agglomerate, count_groups, cut
from tpwd_jax.core.distances import triad_distances
from tpwd_jax.core.nuclear.completion import nnr
from tpwd_jax.core.paths import sweep
from tpwd_jax.device.callbacks import on_host
from tpwd_jax.device.linalg import matmul
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.linear.cells import as_panel, as_scalar, residuals
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import regress_given_groups


class Estimate(NamedTuple):
    beta: Array  # (K,); NaN where the groups leave it unidentified or the data are not finite
    groups: Array  # (N,), largest group first
    n_groups: Array
    converged: Array  # of the first step


class SmoothEstimate(NamedTuple):
    beta: Array  # (K,)
    n_groups: Array  # an expectation, so not a whole number
    converged: Array  # of the first step


@jax.jit
@default_rules()
def estimate(y: ArrayLike, x: ArrayLike, psi: ArrayLike, threshold: ArrayLike) -> Estimate:
    """One round of the paper's estimator, with average linkage. y: (N, T); x: (N, T, K).

    The derivative in y and x holds the groups fixed, which is exact almost everywhere. That in
    `psi` and `threshold` is zero: see `smooth_estimate`.
    """
    y, x = as_panel(y, x)
    n_units = len(y)
    distances, converged = _first_two_steps(*jax.lax.stop_gradient((y, x, psi)))
    threshold = jax.lax.stop_gradient(as_scalar("threshold", threshold, y))
    labels = jax.ShapeDtypeStruct((n_units,), jnp.int32)
    groups = on_host(_groups, labels, distances, threshold, vmap_method="expand_dims")
    beta = regress_given_groups(
        y, x, None, groups, max_groups=n_units, effects=Effects.GROUP_TIME
    ).beta
    valid = jnp.all(jnp.isfinite(distances)) & ~jnp.isnan(threshold)
    return Estimate(jnp.where(valid, beta, jnp.nan), groups, groups.max() + 1, converged & valid)


@jax.jit
@default_rules()
def smooth_estimate(
    y: ArrayLike, x: ArrayLike, psi: ArrayLike, threshold: ArrayLike, temperature: ArrayLike
) -> SmoothEstimate:
    """The mean of `estimate` when the threshold carries logistic noise of scale `temperature`.

    The mean is over the cuts that identify the slope. It is differentiable in every argument.
    """
    y, x = as_panel(y, x)
    n_units = len(y)
    distances, converged = _first_two_steps(y, x, psi)
    indices = [jax.ShapeDtypeStruct((n_units - less,), jnp.int32) for less in (0, 1, 1, 1)]
    order, start, middle, end = on_host(
        _layout, indices, jax.lax.stop_gradient(distances), vmap_method="sequential"
    )
    tree = Dendrogram(order, start, middle, end, None)
    cuts = sweep(y, x, None, tree, Effects.GROUP_TIME)

    heights = _average_linkage_heights(distances, tree)
    temperature = as_scalar("temperature", temperature, y)
    scaled = (heights - as_scalar("threshold", threshold, y)) / temperature
    # Cuts that identify the slope are the upper ones, so conditioning on them divides by one
    # upper tail. Logarithms keep that ratio right far below the lowest of them.
    log_reaches = jnp.concatenate([jnp.zeros(1, y.dtype), jax.nn.log_sigmoid(-scaled)])
    lowest = jnp.argmax(cuts.identified)
    reaches = jnp.exp(jnp.minimum(log_reaches - log_reaches[lowest], 0))
    weights = reaches - jnp.concatenate([reaches[1:], jnp.zeros(1, y.dtype)])
    valid = jnp.all(jnp.isfinite(distances)) & jnp.any(cuts.identified) & (temperature > 0)
    weights = jnp.where(valid, weights, jnp.nan)
    n_groups = jnp.sum(weights * jnp.arange(n_units, 0, -1, dtype=y.dtype))
    return SmoothEstimate(matmul(weights, cuts.beta), n_groups, converged & valid)


def _first_two_steps(y: Array, x: Array, psi: ArrayLike) -> tuple[Array, Array]:
    first = nnr(y, x, psi)
    return triad_distances(residuals(y, x, first.beta)), first.converged


def _average_linkage_heights(distances: Array, tree: Dendrogram) -> Array:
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


def _tree(distances: np.ndarray) -> Dendrogram:
    # A callback must not raise. Callers turn distances that are not finite into NaN results.
    condensed = squareform(np.asarray(distances, np.float64), checks=False)
    return agglomerate(np.nan_to_num(condensed, nan=0, posinf=0), "average")


def _layout(distances: np.ndarray) -> list[np.ndarray]:
    return list(_tree(distances)[:4])


def _groups(distances: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Labels (..., N) for batches that broadcast, so that many thresholds share one dendrogram."""
    trees = np.empty(distances.shape[:-2], dtype=object)
    for panel in np.ndindex(trees.shape):
        trees[panel] = _tree(distances[panel])
    pairs = np.broadcast(trees, thresholds)
    labels = [cut(tree, count_groups(tree, threshold)) for tree, threshold in pairs]
    return np.reshape(labels, (*pairs.shape, -1))
