"""Estimates of the noise scale sigma that need no groups."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from scipy.special import chdtri

from tpwd_jax.core.linalg import map_rows, matmul


def max_min_sigma(v: Array) -> Array:
    """The paper's sigma^2 = max_i min_{j != i} mean_t (v_it - v_jt)^2 / 2, for v (N, T)."""
    squared, _ = _nearest_neighbours(v - v.mean(0), skip_twins=False)
    return jnp.sqrt(squared.max() / (2 * v.shape[1]))


def median_sigma(v: Array, dimension: int, observed_share: Array) -> Array:
    """Ours: the median in place of the maximum, over what pure noise would give for it.

    v (N, T) is centred, and its rows vary in `dimension` directions. A squared distance within a
    group is 2 sigma^2 times a chi-square, and the least of N - 1 of them has its median near that
    law's quantile log 2 / (N - 1). Filled-in cells hold no noise, which `observed_share` (N,)
    makes up for.
    """
    n_units = len(v)
    squared, copies = _nearest_neighbours(v, skip_twins=True)
    chance = -math.expm1(-math.log(2) / (n_units - 1))
    variance = jnp.median(squared / observed_share) / (2 * float(chdtri(dimension, 1 - chance)))
    # Copies of a unit, as in a bootstrap, say nothing about the noise. But when a few paths are
    # all there is, there is no noise, and the neighbours are other groups.
    noise_free = jnp.sum(1 / copies) <= min(math.sqrt(2 * n_units), n_units / 2)
    return jnp.sqrt(jnp.where(noise_free, 0, variance))


def median_variance(sums_of_squares: Array, df: Array) -> Array:
    """The median of (N,) chi-squares with `df` (N,) degrees of freedom, each over its own median."""
    medians = df * (1 - 2 / (9 * df)) ** 3  # Wilson and Hilferty's approximation
    return jnp.nanmedian(jnp.where(df > 0, sums_of_squares / medians, jnp.nan))


def _nearest_neighbours(v: Array, skip_twins: bool) -> tuple[Array, Array]:
    """(N,) squared distance to the nearest other row, and (N,) number of rows equal to each."""
    norms = jnp.sum(v**2, axis=1)
    units = jnp.arange(len(v))
    resolution = 30 * jnp.finfo(v.dtype).eps

    def nearest(row: Array, norm: Array, unit: Array) -> tuple[Array, Array]:
        squared = norm + norms - 2 * matmul(v, row)
        same = units == unit
        if skip_twins:
            same |= squared <= resolution * norm
        return jnp.min(jnp.where(same, jnp.inf, squared)), jnp.sum(same, dtype=v.dtype)

    squared, copies = map_rows(nearest, (v, norms, units), floats_per_row=len(v))
    return jax.nn.relu(squared), copies
