"""A mixture's posteriors, with what the regressors say about the groups (ours).

A unit in the wrong group biases the slope only if the regressors differ between groups. In just
that case they help to tell the groups apart, so they enter each unit's prior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.linear.cells import patterns, real_units
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.em import Mixture, net_of_regressors
from tpwd_jax.mixture.error_model import Metric, log_density

# How far the prior trusts the regressors: not at all, up to as if their noise were independent.
_TRUST = np.append(0, np.geomspace(1 / 64, 1, 7))
# The part of the prior that ignores them, so that odd regressors cannot overrule a clear outcome.
_RESERVE = 0.01


def informed_posteriors(
    z: Array,
    observed: Array | None,
    mixture: Mixture,
    least_variance: Array,
    effects: Effects,
    trusted: Array | bool = True,
) -> Array:
    """(N, G) chances of each component, under the trust that makes the outcomes most likely."""
    free_level = effects.by_unit
    metric = Metric(patterns(z, observed), mixture.noise.correlation, free_level)
    distances = metric.distances(*net_of_regressors(z, mixture), least_variance)
    density = log_density(distances, metric, mixture.noise)
    x, x_paths, penalties = z[..., :-1], mixture.paths[..., :-1], jnp.zeros_like(density)
    if x.shape[-1]:
        found, _ = prior_penalties(x, observed, x_paths, mixture.sizes, density, free_level)
        penalties = jnp.where(trusted, found, 0)
    prior = prior_at(penalties, mixture.sizes / real_units(z, observed).sum())
    return jax.nn.softmax(jnp.log(prior) + density, axis=1)


def prior_penalties(
    x: Array, observed: Array | None, x_paths: Array, sizes: Array, density: Array, free_level: bool
) -> tuple[Array, Array]:
    """The penalties (N, G) that make the outcomes' log `density` most likely, and their decay.

    x (N, T, K) has uncorrelated columns, and `x_paths` (G, T, K) holds the components' means.
    """
    real = real_units(x, observed)
    shares = sizes / real.sum()
    posteriors = real[:, None] * jax.nn.softmax(jnp.log(shares) + density, axis=1)
    gaps = regressor_gaps(x, observed, x_paths, free_level)
    # Take each unit out of its own group's mean, or pure noise would seem to predict the groups.
    gaps *= (sizes / jnp.maximum(sizes - posteriors, 1)) ** 2
    n_values = x.shape[-1] * jnp.sum(real * (patterns(x, observed).sum(-1) - free_level))
    variance = jnp.sum(posteriors * gaps) / n_values + jnp.finfo(x.dtype).eps ** 2

    def fit(trust: Array) -> Array:
        joint = jnp.log(prior_at(trust * gaps / (2 * variance), shares)) + density
        return jnp.sum(real * jax.nn.logsumexp(joint, axis=1))

    trusts = jnp.asarray(_TRUST, x.dtype)
    bic_price = (trusts > 0).astype(x.dtype) * jnp.log(real.sum()) / 2
    trust = trusts[jnp.argmax(jax.lax.map(fit, trusts) - bic_price)]
    return trust * gaps / (2 * variance), trust / (2 * variance)


def regressor_gaps(x: Array, observed: Array | None, x_paths: Array, free_level: bool) -> Array:
    """(N, G): the squared distances of the units' regressors from the components' means."""
    plain = Metric(patterns(x, observed), jnp.zeros((), x.dtype), free_level)
    return jax.vmap(plain.distances, -1)(x, x_paths).sum(0)


def prior_at(penalties: Array, shares: Array) -> Array:
    """(N, G), from penalties that are `regressor_gaps` times a decay."""
    informed = jax.nn.softmax(jnp.log(shares) - penalties, axis=1)
    return (1 - _RESERVE) * informed + _RESERVE * shares
