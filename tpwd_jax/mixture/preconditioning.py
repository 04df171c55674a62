"""Coordinates around a mixture in which its information is near the identity (ours).

They make the ascent and the Hessian's equations quick, and free of the data's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.covariates import inverse_root
from tpwd_jax.mixture.em import Limits, Mixture
from tpwd_jax.mixture.error_model import MAX_CORRELATION, Metric
from tpwd_jax.mixture.likelihood import Coordinates, Preconditioner

# The prior's information, as a share of what it has while every unit's group is in doubt.
_UNSETTLED = 0.25


class Moments(NamedTuple):
    """Sums over the units, which hold for any number of components."""

    within: np.ndarray  # (K, K), of the regressors within groups, in the errors' metric
    features: np.ndarray  # (F,), of squares
    n_cells: int


def inverse_covariance(correlation: AnyArray, n_periods: int, effects: Effects) -> np.ndarray:
    """(T, T): Q of a unit without holes."""
    identity = np.eye(n_periods, dtype=correlation.dtype)
    return run(_apply, identity, correlation, free_level=effects.by_unit).astype(float)


def _apply(identity: Array, correlation: Array, free_level: bool) -> Array:
    return Metric(jnp.ones_like(identity[:1]), correlation, free_level).apply(identity)


def preconditioner_at(
    mixture: Mixture, moments: Moments, limits: Limits, effects: Effects, slots: int
) -> Preconditioner:
    """With room for `slots` components."""
    used, dtype = mixture.sizes > 0, mixture.paths.dtype
    paths, sizes = mixture.paths[used], mixture.sizes[used].astype(float)
    (n_groups, n_periods), n_terms = paths.shape[:2], len(mixture.beta)
    variance, correlation = float(mixture.noise.variance), float(mixture.noise.correlation)
    metric = inverse_covariance(mixture.noise.correlation, n_periods, effects)

    # The prior's coefficients vary between two groups as much as their paths do, so a regressor
    # cannot cheaply split what the outcomes leave together.
    shares = sizes / sizes.sum()
    alpha = paths[..., -1] - paths[..., :-1] @ mixture.beta
    alpha = (alpha - shares @ alpha) / np.sqrt(variance)
    directions = alpha @ metric
    spreads, axes = np.linalg.eigh(directions @ alpha.T)
    loadings = axes * np.sqrt(np.maximum(spreads, 0))
    spreads, axes = np.linalg.eigh(loadings.T * shares @ loadings)
    information = _UNSETTLED * np.outer(np.maximum(spreads, 0), moments.features)
    along_paths = _UNSETTLED * sizes @ np.sum(directions**2, axis=1)

    per_member = 1 / np.sqrt(np.maximum(sizes, 1))
    bend = MAX_CORRELATION * max(1 - (correlation / MAX_CORRELATION) ** 2, 0.1)
    steps = Coordinates(
        slope=np.ones(n_terms),
        paths=padded(np.outer(per_member, np.ones(n_periods)), slots),
        log_shares=padded(per_member / np.sqrt(_UNSETTLED), slots),
        tilts=padded(1 / np.sqrt(1 + information), slots),
        theta=np.full(n_terms, 1 / np.sqrt(1 + along_paths)),
        noise=np.sqrt(np.array([2, (1 - correlation**2) / bend**2]) / moments.n_cells),
    )
    free = Coordinates._make(0 * part for part in steps)
    ridge = free._replace(tilts=steps.tilts**2, theta=steps.theta**2)
    one_unit = free._replace(paths=steps.paths**2, log_shares=_UNSETTLED * steps.log_shares**2)
    return Preconditioner(
        mixture._replace(paths=padded(paths, slots), sizes=padded(sizes, slots, dtype)),
        steps.flat().astype(dtype),
        ridge.flat().astype(dtype),
        one_unit.flat().astype(dtype),
        (inverse_root(moments.within) * np.sqrt(variance)).astype(dtype),
        (_path_axes(metric, effects) * np.sqrt(variance)).astype(dtype),
        padded(directions, slots, dtype),
        np.pad(loadings @ axes, (0, slots - n_groups)).astype(dtype),
        limits.least_variance,
        limits.serial,
    )


def _path_axes(metric: np.ndarray, effects: Effects) -> np.ndarray:
    """(T, T): in rows, the paths that the effects allow, orthonormal under `metric`."""
    n_periods = len(metric)
    if effects.levels_only:
        return padded(np.ones((1, n_periods)) / np.sqrt(metric.sum()), n_periods)
    values, vectors = np.linalg.eigh(metric)
    free = slice(n_periods - effects.path_length(n_periods), None)
    return padded((vectors[:, free] / np.sqrt(values[free])).T, n_periods)
