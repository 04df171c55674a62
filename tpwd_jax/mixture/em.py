"""EM for a mixture of group paths with one slope (ours)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum, matmul, namespace, orthonormalise, solve
from tpwd_jax.linear.cells import (
    demean,
    has_holes,
    masked,
    patterns,
    presence,
    real_units,
    residuals,
    stacked,
)
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping, absorb_common
from tpwd_jax.mixture.error_model import (
    ErrorModel,
    Metric,
    log_density,
    student_weights,
    update_error_model,
)

_STEPS = 3


class Mixture(NamedTuple):
    """Parameters for the data of `start_mixture`. A component with no members is unused."""

    beta: AnyArray  # (K,)
    paths: AnyArray  # (G, T, K + 1): each component's mean of z = (x, y)
    sizes: AnyArray  # (G,): expected numbers of members
    noise: ErrorModel


class Limits(NamedTuple):
    least_variance: AnyArray  # of any unit's errors
    serial: AnyArray  # whether the errors may be serially correlated

    def least(self, noise: ErrorModel) -> AnyArray:
        """The least variance of their innovations."""
        return self.least_variance * (1 - noise.correlation**2)


class Expectation(NamedTuple):
    posteriors: Array  # (N, G); zero for padding
    weights: Array  # (N, G): the posteriors times the Student weights
    best: AnyArray  # (N,): each unit's most probable component
    log_likelihood: Array


def posteriors_of(joint: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Bayes's rule: posteriors (N, G) and log likelihoods (N,), from log prior plus log density."""
    xp, top = namespace(joint), joint.max(1, keepdims=True)
    odds = xp.exp(joint - top)
    return odds / odds.sum(1, keepdims=True), top[:, 0] + xp.log(odds.sum(1))


def expect(
    distances: Array, metric: Metric, noise: ErrorModel, shares: Array, real: Array
) -> Expectation:
    """The E step at `distances` (N, G), for components with `shares` (G,) and `real` (N, 1)."""
    joint = jnp.log(shares) + log_density(distances, metric, noise)
    posteriors, marginal = posteriors_of(joint)
    posteriors *= real
    weights = posteriors * student_weights(
        distances / noise.variance, metric.dimension[..., None], noise.df
    )
    best = jnp.argmax(joint, axis=1).astype(jnp.int32)
    return Expectation(posteriors, weights, best, jnp.sum(real[:, 0] * marginal))


def start_mixture(
    y: Array,
    x: Array,
    observed: Array | None,
    groups: Array,
    beta: Array,
    noise: ErrorModel,
    max_groups: int,
    effects: Effects,
) -> tuple[Array, Mixture, Array]:
    """z = (x, y), centred and with x orthonormal, and the mixture that a partition implies.

    The last value (K, K) turns a mixture's slope into one for the x that was given.
    """
    z = absorb_common(stacked(y, x), observed, effects)
    basis, to_slope = orthonormalise(z[..., :-1])
    z = stacked(z[..., -1], basis)
    grouping = Grouping(groups, max_groups, observed, effects, like=y)
    slope = solve(to_slope, beta) if beta.size else beta
    sizes = grouping.total(real_units(y, observed))
    return z, Mixture(slope, grouping.absorb(z).paths, sizes, noise), to_slope


def improve(
    z: Array, observed: Array | None, mixture: Mixture, limits: Limits, effects: Effects
) -> tuple[Mixture, Array]:
    """A few steps for the paths and the sizes, and then one for the slope and the error model.

    The second value is the log likelihood before the last of them.
    """
    free_level, noise, least = effects.by_unit, mixture.noise, limits.least(mixture.noise)
    present, real = patterns(z, observed), real_units(z, observed)[:, None]
    metric = Metric(present, noise.correlation, free_level)
    v, paths = net_of_regressors(z, mixture)

    def step(_: Any, carry: Any) -> Any:
        paths, sizes, _ = carry
        found = expect(metric.distances(v, paths, least), metric, noise, sizes / real.sum(), real)
        paths = _weighted_paths(v[..., None], observed, found.weights, paths[..., None], effects)
        return paths[..., 0], found.posteriors.sum(0), found._replace(best=None)

    empty = jnp.zeros((len(z), len(paths)), z.dtype)
    unscored = Expectation(empty, empty, None, empty[0, 0])
    paths, sizes, found = jax.lax.fori_loop(0, _STEPS, step, (paths, mixture.sizes, unscored))
    noise = update_error_model(noise, v, paths, present, found.posteriors, free_level, least)
    noise = noise._replace(correlation=jnp.where(limits.serial, noise.correlation, 0))
    of_x = _weighted_paths(z[..., :-1], observed, found.weights, mixture.paths[..., :-1], effects)
    means = stacked(paths + jnp.sum(of_x * mixture.beta, -1), of_x)
    beta = _weighted_slope(z, found.weights, means, metric, mixture.beta)
    return Mixture(beta, means, sizes, noise), found.log_likelihood


def net_of_regressors(z: Array, mixture: Mixture) -> tuple[Array, Array]:
    """The units' residuals (N, T) and the components' effects (G, T)."""
    v, paths = (residuals(a[..., -1], a[..., :-1], mixture.beta) for a in (z, mixture.paths))
    return v, paths


def _unit_paths(weights: Array, paths: Array) -> Array:
    """(N, T, C): each unit's average of the paths (G, T, C) under its weights (N, G)."""
    total = weights.sum(1, keepdims=True)
    return einsum("ig,gtc->itc", weights / jnp.where(total > 0, total, 1), paths)


def _weighted_paths(
    z: Array, observed: Array | None, weights: Array, current: Array, effects: Effects
) -> Array:
    """(G, T, C) weighted means of z. A cell that no member informs keeps its current value."""
    if effects.by_unit and has_holes(observed):
        expected = masked(_unit_paths(weights, current), observed)
        z = expected + demean(z - expected, observed, 1)
    sums = einsum("ig,itc->gtc", weights, z)
    mass = matmul(weights.T, presence(z, observed))[..., None]
    if effects.levels_only:
        sums, mass = sums.sum(1, keepdims=True), mass.sum(1, keepdims=True)
    return jnp.where(mass > 1e-3, sums / mass, current)


def _weighted_slope(
    z: Array, weights: Array, paths: Array, metric: Metric, current: Array
) -> Array:
    """(K,) generalised least squares slope within components."""
    if current.size == 0:
        return current
    columns = jnp.moveaxis(z, -1, 0)
    within = metric.apply(columns - jnp.moveaxis(_unit_paths(weights, paths), -1, 0))
    moments = einsum("kit,lit->kl", columns[:-1] * weights.sum(1)[:, None], within)
    # The ridge leaves the fixed point alone, and holds a slope that the components absorb.
    ridge = jnp.finfo(z.dtype).eps ** 0.5 * jnp.eye(current.size, dtype=z.dtype)
    gradient = residuals(moments[:, -1], moments[:, :-1], current)
    return current + solve(moments[:, :-1] + ridge, gradient)
