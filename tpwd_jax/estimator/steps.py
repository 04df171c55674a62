"""The core's steps composed for one rule and one kind of effects, each compiled as a whole."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.model import demean, observed_mean, presence, residuals, stacked
from tpwd_jax.core.nuclear.completion import Completion, complete
from tpwd_jax.core.projection.effects import GROUP, GROUP_TIME_UNIT, absorb_common, couples_periods
from tpwd_jax.device.linalg import least_squares
from tpwd_jax.estimator.tuning import rules
from tpwd_jax.estimator.tuning.imputation import fill_missing
from tpwd_jax.estimator.tuning.neighbours import matched_slope
from tpwd_jax.estimator.tuning.noise import max_min_sigma, median_variance, quantile_sigma
from tpwd_jax.estimator.tuning.robust import centre_periods, outlier_weights


class Data(NamedTuple):
    """A panel on the device, with zero in its missing cells."""

    y: Array  # (N, T)
    x: Array  # (N, T, K)
    observed: Array | None  # (N, T); None if balanced


class Profiles(NamedTuple):
    """What the distance compares."""

    rows: Array  # (N, T), complete; (N, 1) for time-invariant groups
    witnesses: Array
    sigma: Array
    threshold: Array  # the rule's, before its leading constant
    rounding: Array  # a noise scale that covers rounding error


def nuclear_first_step(
    data: Data, psi: Array | None, tuning: str, effects: str, penalised: bool
) -> tuple[Completion, Array | None]:
    """The NNR slope, or the NN slope unless `penalised`, and the psi used: the rule's if None."""
    z, observed = _free_of_levels(data, effects), data.observed
    if tuning == "auto":
        z, weights = _remove_common_effects(z, observed, effects)
        # Scaling a whole unit keeps the model: its slope is the same, its path still low rank.
        z *= weights[:, None, None]
    y, x = z[..., -1], z[..., :-1]
    if penalised and psi is None:
        psi = jnp.asarray(rules.paper_psi(*y.shape), y.dtype)
        if tuning == "auto":
            pooled = residuals(y, x, least_squares(y, x))
            psi = rules.auto_psi(pooled, presence(y, observed).sum())
    return complete(y, x, observed, psi), psi


def matched_first_step(data: Data, fallback: Array, effects: str) -> Array:
    """The slope (K,) between matched units: our check on the nuclear-norm slope."""
    z, _ = _remove_common_effects(_free_of_levels(data, effects), data.observed, effects)
    return matched_slope(z, data.observed, fallback)


def _free_of_levels(data: Data, effects: str) -> Array:
    """z = (x, y), less each unit's mean if units have effects of their own."""
    z = stacked(data.y, data.x)
    return demean(z, data.observed, 1) if effects == GROUP_TIME_UNIT else z


def within_first_step(data: Data) -> Array:
    """The within estimator (K,), which differences away whatever is constant in time."""
    z = demean(stacked(data.y, data.x), data.observed, 1)
    return least_squares(z[..., -1], z[..., :-1])


def profiles(data: Data, beta: Array, tuning: str, effects: str, distance: str) -> Profiles:
    """The residual paths at `beta`, made ready for the distance, and the rule's threshold."""
    observed, (n_units, n_periods, n_terms) = data.observed, data.x.shape
    v = residuals(data.y, data.x, beta)[..., None]
    counts = presence(v, observed).sum(1)
    if effects == GROUP:
        return _levels(data.y, v, observed, counts)

    free_level = effects == GROUP_TIME_UNIT
    if free_level:
        v = demean(v, observed, 1)
    if tuning == "auto" and observed is not None:
        v, _ = _remove_common_effects(v, observed, effects)
    if observed is not None:
        v = fill_missing(v[..., 0], observed, free_level)[..., None]
        v = demean(v, None, 1) if free_level else v
    if tuning == "paper":
        sigma = max_min_sigma(v[..., 0])
        threshold = rules.paper_threshold(sigma, n_units, n_periods, n_terms)
        return Profiles(v[..., 0], v[..., 0], sigma, threshold, _rounding_error(data.y, v))

    v, weights = _remove_common_effects(v, None, effects)
    rows, witnesses = v[..., 0], v[..., 0] * weights[:, None]
    sigma = quantile_sigma(rows, n_periods - free_level, counts / n_periods)
    rounding = _rounding_error(data.y, rows)
    sigma = jnp.maximum(sigma, rounding)
    threshold = rules.auto_threshold(sigma, witnesses, distance)
    threshold *= rules.SHAPES_ONLY if free_level else 1
    return Profiles(rows, witnesses, sigma, threshold, rounding)


def _levels(y: Array, v: Array, observed: Array | None, counts: Array) -> Profiles:
    """Each unit's mean residual. Its variance comes from the variation within units."""
    v = demean(v, observed, (0, 1))
    levels = observed_mean(v, observed, 1)[..., 0]
    within = jnp.sum(demean(v, observed, 1) ** 2, axis=(1, 2))
    variance = median_variance(within, counts - 1)
    rounding = _rounding_error(y, levels)
    variance = jnp.maximum(variance, rounding**2)
    threshold = rules.level_threshold(variance * jnp.mean(1 / counts), len(v))
    return Profiles(levels, levels, jnp.sqrt(variance), threshold, rounding)


def _rounding_error(y: Array, rows: Array) -> Array:
    """A noise scale that keeps units together which differ by rounding alone."""
    eps = jnp.finfo(y.dtype).eps
    return 30 * eps * (jnp.mean(jnp.abs(y)) + jnp.mean(jnp.abs(rows)))


def _remove_common_effects(z: Array, observed: Array | None, effects: str) -> tuple[Array, Array]:
    """z (N, T, C) less the time effects that all units share, and the last column's weights."""
    if couples_periods(effects, observed):
        # Unit means taken over different periods would leave part of a time effect behind.
        z = absorb_common(z, observed, effects)
    weights = outlier_weights(z[..., -1], observed)
    return centre_periods(z, observed, weights), weights
