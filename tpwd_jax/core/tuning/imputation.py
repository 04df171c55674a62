"""Filling missing residuals, for the distances alone (ours)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.tuning.robust import centre_periods, outlier_weights
from tpwd_jax.device.linalg import eigh, matmul
from tpwd_jax.device.ordering import median
from tpwd_jax.linear.cells import patterns, real_units
from tpwd_jax.linear.conjugate import solve_symmetric

_STEPS_PER_PERIOD = 10


def fill_missing(v: Array, observed: Array, free_level: bool, tuning: str) -> Array:
    """v (N, T) with each missing cell at its conditional mean given the unit's observed ones.

    With `free_level` a unit's mean is taken to carry no information, as under unit effects.
    """
    weights = outlier_weights(v, observed)
    centred = centre_periods(v[..., None], observed, weights)[..., 0]
    # The printed rule's values never move, so it keeps the full matrix however long the panel.
    is_long = len(v) < v.shape[1] and tuning != "paper"
    precision = (_low_rank if is_long else _pairwise)(
        centred * weights[:, None], observed, free_level
    )

    missing = 1 - patterns(v, observed)

    def times(rows: Array) -> Array:
        return missing * jax.vmap(precision)(rows)

    # Minimise row' precision row over the missing entries. Conjugate gradients take about a step a
    # hole at most, and each step is one product for all the units.
    filled = solve_symmetric(times, -times(centred), _STEPS_PER_PERIOD * v.shape[1], power=2)
    period_means = jnp.sum(v - centred, axis=0) / jnp.maximum(observed.sum(0), 1).astype(v.dtype)
    return jnp.where(observed, v, period_means + filled) * real_units(v, observed)[:, None]


def _low_rank(centred: Array, observed: Array, free_level: bool) -> Callable[[Array], Array]:
    """`_pairwise` for fewer units than periods, from the N x N products in place of the T x T."""
    centred -= centred.mean(1, keepdims=True) * free_level
    values, vectors = eigh(matmul(centred, centred.T))
    real = jnp.arange(len(values))[::-1] < real_units(centred, observed).sum()
    floor = jnp.maximum(median(values, real), jnp.finfo(values.dtype).eps ** 0.5 * values[-1])
    removed = jnp.where(values > floor, (1 - floor / values) / values, 0)
    axes = matmul(vectors.T, centred)
    return lambda row: row - matmul(removed * matmul(axes, row), axes) - row.mean() * free_level


def _pairwise(centred: Array, observed: Array, free_level: bool) -> Callable[[Array], Array]:
    """The product with the periods' inverse covariance, each pair from the units seen in both."""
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
    precision = precision - 1 / len(values) if free_level else precision
    return lambda row: matmul(row, precision)
