"""The paper's three steps once, on the data as given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.core.distances import triad_distances
from tpwd_jax.core.linkage import by_size, count_at, dendrogram, labels_at
from tpwd_jax.core.nuclear.completion import nnr
from tpwd_jax.core.paths import sweep
from tpwd_jax.core.settings import default_clustering
from tpwd_jax.core.smoothing import average_heights, mean_over_cuts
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
    distances, tree, converged = _first_two_steps(*jax.lax.stop_gradient((y, x, psi)))
    n_groups = count_at(tree, threshold := as_scalar("threshold", threshold, y))
    groups = by_size(labels_at(tree, n_groups), jnp.ones(len(y), bool))
    fit = regress_given_groups(y, x, None, groups, max_groups=len(y), effects=Effects.GROUP_TIME)
    valid = jnp.all(jnp.isfinite(distances)) & ~jnp.isnan(threshold)
    return Estimate(jnp.where(valid, fit.beta, jnp.nan), groups, n_groups, converged & valid)


@jax.jit
@default_rules()
def smooth_estimate(
    y: ArrayLike, x: ArrayLike, psi: ArrayLike, threshold: ArrayLike, temperature: ArrayLike
) -> SmoothEstimate:
    """The mean of `estimate` when the threshold carries logistic noise of scale `temperature`.

    The mean is over the cuts that identify the slope. It is differentiable in every argument.
    """
    y, x = as_panel(y, x)
    distances, tree, converged = _first_two_steps(y, x, psi)
    cuts, finite = sweep(y, x, None, tree, Effects.GROUP_TIME), jnp.all(jnp.isfinite(distances))
    noisy = as_scalar("threshold", threshold, y), as_scalar("temperature", temperature, y)
    heights = average_heights(distances, tree)
    beta, n_groups = mean_over_cuts(cuts.beta, cuts.identified & finite, heights, *noisy)
    return SmoothEstimate(beta, n_groups, converged & ~jnp.isnan(n_groups))


def _first_two_steps(y: Array, x: Array, psi: ArrayLike) -> tuple[Array, Dendrogram, Array]:
    first = nnr(y, x, psi)
    distances = triad_distances(residuals(y, x, first.beta))
    tree = dendrogram(distances, jnp.int32(len(y)), jnp.int32(0), default_clustering("paper"))
    return distances, tree, first.converged
