"""A mixture's posteriors, with what the regressors say about the groups (ours).

A unit in the wrong group biases the slope only if the regressors differ between groups. In just
that case they help to tell the groups apart, so they enter each unit's prior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.model import patterns, real_units
from tpwd_jax.core.projection.effects import GROUP_TIME_UNIT
from tpwd_jax.mixture.em import Mixture, net_of_regressors
from tpwd_jax.mixture.law import Metric, log_density

# How far the prior trusts the regressors: not at all, up to as if their noise were independent.
_TRUST = np.append(0, np.geomspace(1 / 64, 1, 7))
# The part of the prior that ignores them, so that odd regressors cannot overrule a clear outcome.
_RESERVE = 0.01


def informed_posteriors(
    z: Array, observed: Array | None, mixture: Mixture, least_variance: Array, effects: str
) -> Array:
    """(N, G) chances of each component, under the trust that makes the outcomes most likely."""
    free_level = effects == GROUP_TIME_UNIT
    present, real = patterns(z, observed), real_units(z, observed)
    metric = Metric(present, mixture.law.correlation, free_level)
    distances = metric.distances(*net_of_regressors(z, mixture), least_variance)
    density, shares = log_density(distances, metric, mixture.law), mixture.sizes / real.sum()
    posteriors = real[:, None] * jax.nn.softmax(jnp.log(shares) + density, axis=1)

    plain = Metric(present, jnp.zeros((), z.dtype), free_level)
    gaps = jax.vmap(plain.distances, -1)(z[..., :-1], mixture.paths[..., :-1]).sum(0)
    # Take each unit out of its own group's mean, or pure noise would seem to predict the groups.
    gaps *= (mixture.sizes / jnp.maximum(mixture.sizes - posteriors, 1)) ** 2
    n_values = (z.shape[-1] - 1) * jnp.sum(real * plain.dimension)
    variance = jnp.sum(posteriors * gaps) / n_values + jnp.finfo(z.dtype).eps ** 2

    def joint(trust: Array) -> Array:
        prior = jax.nn.softmax(jnp.log(shares) - trust * gaps / (2 * variance), axis=1)
        return jnp.log((1 - _RESERVE) * prior + _RESERVE * shares) + density

    trusts = jnp.asarray(_TRUST, z.dtype)
    fits = jax.lax.map(lambda trust: jnp.sum(real * jax.nn.logsumexp(joint(trust), axis=1)), trusts)
    bic_price = (trusts > 0).astype(z.dtype) * jnp.log(real.sum()) / 2
    return jax.nn.softmax(joint(trusts[jnp.argmax(fits - bic_price)]), axis=1)
