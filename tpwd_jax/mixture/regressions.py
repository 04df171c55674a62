"""EM for the mixture whose components have slopes of their own (ours).

The error model, the prior and the E step are those of the mixture with one slope.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.linear.cells import has_holes, patterns, real_units
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.interactions import placement
from tpwd_jax.mixture.assignment import prior_at, prior_penalties
from tpwd_jax.mixture.em import Expectation, expect
from tpwd_jax.mixture.error_model import (
    ErrorModel,
    Metric,
    gaussian_errors,
    log_density,
    update_error_model_by,
)
from tpwd_jax.mixture.weighted_moments import Moments, component_distances

_SETTLING_STEPS, _MAX_STEPS = 10, 200
_RIDGE = 0.25  # of one cell's worth: it keeps the slopes of a tiny component near the pooled ones
_PRIOR_EVERY = 3  # steps: it costs as much as the rest of one


class Regressions(NamedTuple):
    """A state of EM, which goes on from the memberships. A component without any is unused."""

    posteriors: AnyArray  # (N, G)
    weights: AnyArray  # (N, G): the posteriors times the Student weights
    noise: ErrorModel
    shrinkage: AnyArray  # towards the common path: the number of members that it outweighs
    losses: AnyArray  # (G, G): minus the log density of each row's members in each column


class Rules(NamedTuple):
    tolerance: AnyArray  # the change in the log likelihood at which EM stops
    least_variance: AnyArray  # of the errors
    serial: AnyArray  # whether the errors may be serially correlated
    robust: AnyArray  # whether their tails may be heavy
    informed: AnyArray  # whether the regressors enter each unit's prior
    hard: AnyArray  # whether each unit joins its nearest component outright, as in least squares


class Components(NamedTuple):
    slopes: AnyArray  # (G, K)
    alpha: AnyArray  # (G, T)
    shares: AnyArray  # (G,)
    noise: ErrorModel
    x_paths: AnyArray  # (G, T, K): the means of the regressors
    decay: AnyArray  # of the prior, with a unit's squared distance from them


class RegressionsFit(NamedTuple):
    mixture: Regressions
    components: Components
    chances: AnyArray  # (N, G), that they give: the mixture's posteriors, unless those are hard
    log_likelihood: AnyArray  # with the paths integrated out
    converged: AnyArray


def run_regressions(
    z: Array,
    observed: Array | None,
    start: Regressions,
    rules: Rules,
    effects: Effects,
    own: tuple[bool, ...],
) -> RegressionsFit:
    """Maximise the likelihood of z = (x, y), (N, T, K + 1), with centred and scaled columns."""
    free_level, columns = effects.by_unit, jnp.moveaxis(z, -1, 0)
    present, real = patterns(z, observed), real_units(z, observed)[:, None]
    n_components = len(start.losses)
    place, pooled_variance = placement(own, n_components, z), jnp.mean(columns[-1] ** 2)

    def step(carry: Any) -> Any:
        fit, penalties, steps = carry
        posteriors, weights, noise, shrinkage, _ = fit.mixture
        metric = Metric(present, noise.correlation, free_level)
        moments = Moments(columns, weights, metric, shrinkage, effects, has_holes(observed))
        slopes, alpha, gaps = moments.fit(place, _RIDGE * noise.variance / pooled_variance)

        distances_in = partial(component_distances, columns, slopes, alpha)
        better = update_error_model_by(
            distances_in, noise, columns[-1], present, posteriors, free_level
        )
        variance = jnp.maximum(better.variance, rules.least_variance)
        tail = jnp.where(rules.robust, better.tail, gaussian_errors(variance).tail)
        noise, sizes = ErrorModel(variance, noise.correlation, tail), posteriors.sum(0)
        shares = jnp.where(rules.hard, jnp.sign(sizes), sizes)
        distances, shares = distances_in(metric), shares / shares.sum()
        density = log_density(distances, metric, noise)

        x_paths, decay = moments.means[..., :-1], fit.components.decay
        if moments.length:
            given = (z[..., :-1], observed, x_paths, shares * real.sum(), density, free_level)
            penalties, decay = jax.lax.cond(
                rules.informed & ~rules.hard & (steps % _PRIOR_EVERY == 0),
                lambda: prior_penalties(*given),
                lambda: (penalties, decay),
            )
        prior = prior_at(penalties, shares) if moments.length else shares
        found = expect(distances, metric, noise, prior, real)
        price, shrinkage = moments.price_and_shrinkage(gaps / variance)
        posteriors, weights, shrinkage, log_likelihood = jax.tree.map(
            partial(jnp.where, rules.hard),
            _outright(found, density, real),
            (found.posteriors, found.weights, shrinkage, found.log_likelihood - price / 2),
        )
        following = noise._replace(correlation=jnp.where(rules.serial, better.correlation, 0))
        mixture = Regressions(
            posteriors, weights, following, shrinkage, -matmul(posteriors.T, density)
        )
        # The prior and the shrinkage are not maximised exactly, so the likelihood can waver.
        gain = log_likelihood - fit.log_likelihood
        converged = jnp.where(steps < _SETTLING_STEPS, jnp.abs(gain), gain) <= rules.tolerance
        components = Components(slopes, alpha, shares, noise, x_paths, decay)
        scored = RegressionsFit(mixture, components, found.posteriors, log_likelihood, converged)
        return scored, penalties, steps + 1

    def zeros(*shape: int) -> Array:
        return jnp.zeros((n_components, *shape), z.dtype)

    zero, (n_periods, n_terms) = jnp.zeros((), z.dtype), z[0, :, :-1].shape
    x_paths = zeros(n_periods, n_terms)
    blank = Components(zeros(n_terms), zeros(n_periods), zeros(), start.noise, x_paths, zero)
    unscored = RegressionsFit(start, blank, start.posteriors, zero - jnp.inf, jnp.array(False))
    return jax.lax.while_loop(
        lambda carry: ~carry[0].converged & (carry[2] < _MAX_STEPS),
        step,
        (unscored, 0 * start.posteriors, 0),
    )[0]


def _outright(found: Expectation, density: Array, real: Array) -> tuple[Array, Array, Array, Array]:
    """The posteriors, weights, shrinkage and log likelihood under `Rules.hard`."""
    members = real * jax.nn.one_hot(found.best, density.shape[1], dtype=real.dtype)
    return members, members, jnp.array(jnp.finfo(real.dtype).eps), jnp.sum(members * density)
