"""Filling missing residuals, for the distances alone (ours)."""

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.tuning.robust import centre_periods, outlier_weights
from tpwd_jax.device.linalg import eigh, matmul
from tpwd_jax.linear.cells import patterns, real_units


def fill_missing(v: Array, observed: Array, free_level: bool) -> Array:
    """v (N, T) with each missing cell at its conditional mean given the unit's observed ones.

    With `free_level` a unit's mean is taken to carry no information, as under unit effects.
    """
    weights = outlier_weights(v, observed)
    centred = centre_periods(v[..., None], observed, weights)[..., 0]
    precision = _precision(centred * weights[:, None], observed, free_level)

    def fill(row: Array, missing: Array) -> Array:
        # Minimise row' precision row over the missing entries. Conjugate gradients take about a
        # step a hole at most, and each step is one product for all the units.
        def times(values: Array) -> Array:
            return missing * matmul(values, precision)

        tolerance = 4 * float(jnp.finfo(v.dtype).eps)
        return jax.scipy.sparse.linalg.cg(times, -times(row), tol=tolerance)[0]

    filled = jax.vmap(fill)(centred, 1 - patterns(v, observed))
    period_means = jnp.sum(v - centred, axis=0) / jnp.maximum(observed.sum(0), 1).astype(v.dtype)
    return jnp.where(observed, v, period_means + filled) * real_units(v, observed)[:, None]


def _precision(centred: Array, observed: Array, free_level: bool) -> Array:
    """(T, T) inverse covariance of the periods, each pair from the units seen in both."""
    present = observed.astype(centred.dtype)
    pairs = matmul(present.T, present)
    products = matmul(centred.T, centred) / jnp.maximum(pairs, 1)
    squares = matmul(centred.T**2, present) / jnp.maximum(pairs, 1)
    # Going through the mean squared change between two periods keeps each entry consistent with
    # its own units' variances. Periods that no unit spans get the typical change.
    change = squares + squares.T - 2 * products
    spanned = (pairs > 1) & ~jnp.eye(len(pairs), dtype=bool)
    typical = jnp.sum(change * spanned) / jnp.maximum(spanned.sum(), 1).astype(change.dtype)
    change = jnp.fill_diagonal(jnp.where(spanned, change, typical), 0, inplace=False)
    variances = jnp.diagonal(products)
    covariance = (variances[:, None] + variances - change) / 2
    if free_level:
        covariance -= covariance.mean(0) + covariance.mean(1, keepdims=True) - covariance.mean()

    # Pairwise estimates need not be positive definite, and their small eigenvalues are mostly
    # sampling error: floor them at the noise level.
    values, vectors = eigh(covariance)
    floor = jnp.maximum(
        jnp.median(jnp.abs(values)), jnp.finfo(values.dtype).eps ** 0.5 * values[-1]
    )
    shrinkage = jnp.where(values > floor, floor / values, 1)
    precision = matmul(vectors * shrinkage, vectors.T)
    return precision - 1 / len(values) if free_level else precision
