"""Residual paths made ready for the distance, with the noise scale and the rule's threshold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.tuning import rules
from tpwd_jax.core.tuning.imputation import fill_missing
from tpwd_jax.core.tuning.noise import max_min_sigma, median_variance, quantile_sigma
from tpwd_jax.core.tuning.robust import remove_common_effects
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.linear.cells import demean, has_holes, observed_mean, presence, real_units, residuals
from tpwd_jax.linear.effects import Effects


class Scales(NamedTuple):
    sigma: AnyArray
    threshold: AnyArray  # the rule's, before its leading constant
    rounding: AnyArray  # a noise scale that covers rounding error


class Profiles(NamedTuple):
    """What the distance compares. Rows of padding are zero."""

    rows: AnyArray  # (N, T), complete; (N, 1) for time-invariant groups
    witnesses: AnyArray
    scales: Scales


def profiles(
    y: Array,
    x: Array,
    observed: Array,
    beta: Array,
    under_noise: Array,
    tuning: str,
    effects: Effects,
    distance: str,
) -> Profiles:
    """The profiles at `beta`. `under_noise` is `quantile_under_noise` for the panel's shape."""
    v = residuals(y, x, beta)[..., None]
    counts, real = presence(v, observed).sum(1), real_units(v, observed)
    if effects.levels_only:
        return _levels(y, v, observed, counts)

    free_level, complete = effects.by_unit, real[:, None] > 0
    if free_level:
        v = demean(v, observed, 1)
    if has_holes(observed):
        if tuning == "auto":
            v, _ = remove_common_effects(v, observed, effects)
        v = fill_missing(v[..., 0], observed, free_level, tuning)[..., None]
        v = demean(v, complete, 1) if free_level else v
    if tuning == "paper":
        rows = v[..., 0]
        sigma = max_min_sigma(rows, real)
        threshold = rules.paper_threshold(sigma, real.sum(), *x.shape[1:])
        return Profiles(rows, rows, Scales(sigma, threshold, _rounding_error(y, rows, real.sum())))

    v, weights = remove_common_effects(v, complete, effects)
    rows, witnesses = v[..., 0], v[..., 0] * weights[:, None]
    rounding = _rounding_error(y, rows, real.sum())
    sigma = jnp.maximum(quantile_sigma(rows, counts / y.shape[1], under_noise), rounding)
    threshold = rules.auto_threshold(sigma, witnesses, real.sum(), distance)
    threshold *= rules.SHAPES_ONLY if free_level else 1
    return Profiles(rows, witnesses, Scales(sigma, threshold, rounding))


def _levels(y: Array, v: Array, observed: Array, counts: Array) -> Profiles:
    """Each unit's mean residual. Its variance comes from the variation within units."""
    n_units = real_units(v, observed).sum()
    v = demean(v, observed, (0, 1))
    levels = observed_mean(v, observed, 1)[..., 0]
    within = jnp.sum(demean(v, observed, 1) ** 2, axis=(1, 2))
    rounding = _rounding_error(y, levels, n_units)
    variance = jnp.maximum(median_variance(within, counts - 1), rounding**2)
    of_mean = variance * jnp.sum(jnp.where(counts > 0, 1 / counts, 0)) / n_units
    threshold = rules.level_threshold(of_mean, n_units)
    return Profiles(levels, levels, Scales(jnp.sqrt(variance), threshold, rounding))


def _rounding_error(y: Array, rows: Array, n_units: Array) -> Array:
    """A noise scale that keeps units together which differ by rounding alone."""
    size = jnp.abs(y).sum() / y.shape[1] + jnp.abs(rows).sum() / rows.shape[1]
    return 30 * jnp.finfo(y.dtype).eps * size / n_units
