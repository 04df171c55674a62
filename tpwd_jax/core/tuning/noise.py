"""Estimates of the noise scale sigma that need no groups."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri, chndtr

from tpwd_jax.core.tuning.neighbours import neighbour_distances
from tpwd_jax.device.ordering import median

_QUANTILE = 0.8
_NODES = 64


def max_min_sigma(v: Array, real: Array) -> Array:
    """The paper's sigma^2 = max_i min_{j != i} mean_t (v_it - v_jt)^2 / 2.

    v is (N, T), and zero in the rows where `real` (N,) is.
    """
    squared, _ = neighbour_distances(v - v.sum(0) / real.sum(), real, skip_twins=False)
    return jnp.sqrt(jnp.max(squared * real) / (2 * v.shape[1]))


def quantile_sigma(v: Array, observed_share: Array, under_noise: Array | float) -> Array:
    """Ours: a quantile in place of the maximum, over `quantile_under_noise` for this shape.

    v (N, T) is centred. Filled-in cells hold no noise, which `observed_share` (N,) makes up for; it
    is zero for padding.
    """
    real = (observed_share > 0).astype(v.dtype)
    squared, copies = neighbour_distances(v, real, skip_twins=True)
    # Copies of a unit, as in a bootstrap or at the bound of an index, say nothing about the noise
    # and count as one.
    keys = jnp.where(real > 0, squared / observed_share, jnp.inf)
    ranked, weights = jax.lax.sort_key_val(keys, real / jnp.maximum(copies, 1))
    typical = ranked[jnp.sum(jnp.cumsum(weights) < _QUANTILE * (weights.sum() - 1) + 0.01)]
    # When a few paths are all there is, there is no noise, and the neighbours are other groups.
    noise_free = weights.sum() <= jnp.minimum(jnp.sqrt(2 * real.sum()), real.sum() / 2)
    return jnp.sqrt(jnp.where(noise_free, 0, typical / under_noise))


@lru_cache(maxsize=4096)
def quantile_under_noise(n_units: int, dimension: int) -> float:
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


def quantile_for(n_units: Array, most: int, dimension: int) -> Array:
    """`quantile_under_noise` for a traced number of units. It is exact at the `most`."""
    sizes = np.unique(np.maximum(np.array([0, 0.1, 0.25, 0.5, 0.75, 1]) * most, 3).astype(int))
    table = np.array([quantile_under_noise(int(size), dimension) for size in sizes])
    return jnp.interp(jnp.log(1.0 * n_units), np.log(sizes), table)


def median_variance(sums_of_squares: Array, df: Array) -> Array:
    """The median of (N,) scaled chi-squares with `df` (N,), each over its distribution's median."""
    medians = df * (1 - 2 / (9 * df)) ** 3  # Wilson and Hilferty's approximation
    return jnp.where(jnp.any(df > 0), median(sums_of_squares / medians, df > 0), jnp.nan)
