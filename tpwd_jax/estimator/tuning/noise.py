"""Estimates of the noise scale sigma that need no groups."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri, chndtr

from tpwd_jax.estimator.tuning.neighbours import neighbour_distances

_QUANTILE = 0.8
_NODES = 64


def max_min_sigma(v: Array) -> Array:
    """The paper's sigma^2 = max_i min_{j != i} mean_t (v_it - v_jt)^2 / 2, for v (N, T)."""
    squared, _ = neighbour_distances(v - v.mean(0), skip_twins=False)
    return jnp.sqrt(squared.max() / (2 * v.shape[1]))


def quantile_sigma(v: Array, dimension: int, observed_share: Array) -> Array:
    """Ours: a quantile in place of the maximum, over what pure noise would give for it.

    v (N, T) is centred, and its rows vary in `dimension` directions. Filled-in cells hold no noise,
    which `observed_share` (N,) makes up for.
    """
    n_units = len(v)
    squared, copies = neighbour_distances(v, skip_twins=True)
    # Copies of a unit, as in a bootstrap or at the bound of an index, say nothing about the noise
    # and count as one.
    ranked, weights = jax.lax.sort_key_val(squared / observed_share, 1 / copies)
    typical = ranked[jnp.sum(jnp.cumsum(weights) < _QUANTILE * (weights.sum() - 1) + 0.01)]
    variance = typical / _quantile_under_noise(n_units, dimension)
    # When a few paths are all there is, there is no noise, and the neighbours are other groups.
    noise_free = weights.sum() <= min(math.sqrt(2 * n_units), n_units / 2)
    return jnp.sqrt(jnp.where(noise_free, 0, variance))


def _quantile_under_noise(n_units: int, dimension: int) -> float:
    """That quantile of the squared distance to the nearest of N - 1 standard normal points.

    Given a point's own squared norm, its squared distances are noncentral chi-squares.
    """
    own_norms = chdtri(dimension, (np.arange(_NODES) + 0.5) / _NODES)
    low, high = 0.0, 4.0 * dimension + 20
    for _ in range(30):
        middle = (low + high) / 2
        none_nearer = np.mean((1 - chndtr(middle, dimension, own_norms)) ** (n_units - 1))
        low, high = (middle, high) if none_nearer > 1 - _QUANTILE else (low, middle)
    return middle


def median_variance(sums_of_squares: Array, df: Array) -> Array:
    """The median of (N,) scaled chi-squares with `df` (N,), each over its law's own median."""
    medians = df * (1 - 2 / (9 * df)) ** 3  # Wilson and Hilferty's approximation
    return jnp.nanmedian(jnp.where(df > 0, sums_of_squares / medians, jnp.nan))
