"""EM for the mixture whose components have slopes of their own (ours).

The error model, the prior and the E step are those of the mixture with one slope. The M step is
generalised least squares for all slopes and effects at once. Where each group has a path, the paths
are drawn towards a common one, by as much as the data ask. Paths that happen to be equal then cost
a component nothing, and the slopes alone can reveal it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum, matmul, solve
from tpwd_jax.linear.cells import has_holes, patterns, real_units, stacked
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.assignment import prior_at, prior_penalties
from tpwd_jax.mixture.em import expect
from tpwd_jax.mixture.error_model import (
    ErrorModel,
    Metric,
    gaussian_errors,
    log_density,
    update_error_model_by,
)

_SETTLING_STEPS, _MAX_STEPS = 10, 200
_RIDGE = 0.25  # of one cell's worth: it keeps the slopes of a tiny component near the pooled ones
_PRIOR_EVERY = 3  # steps: it costs as much as the rest of one
_STRONGEST_SHRINKAGE = 1e4


class Regressions(NamedTuple):
    """A state of EM, which goes on from the memberships. A component without any is unused."""

    posteriors: AnyArray  # (N, G)
    weights: AnyArray  # (N, G): the posteriors times the Student weights
    noise: ErrorModel
    shrinkage: AnyArray  # towards the common path: the number of members that it outweighs
    losses: AnyArray = None  # (G, G): minus the log density of each row's members in each column


class Rules(NamedTuple):
    tolerance: AnyArray  # the change in the log likelihood at which EM stops
    least_variance: AnyArray  # of the errors
    exogenous: AnyArray  # whether the errors may persist, and the regressors enter the prior
    robust: AnyArray  # whether the errors' tails may be heavy
    hard: AnyArray  # whether each unit joins its nearest component outright, as in least squares


class RegressionsFit(NamedTuple):
    mixture: Regressions
    chances: AnyArray  # (N, G): the mixture's posteriors, unless those are hard
    log_likelihood: AnyArray  # with the paths integrated out
    converged: AnyArray
    slopes: AnyArray  # (G, K)
    alpha: AnyArray  # (G, T)
    shares: AnyArray  # (G,)
    noise: ErrorModel  # that gave the chances
    x_paths: AnyArray  # (G, T, K): the means of the regressors
    decay: AnyArray  # of the prior, with a unit's squared distance from them


def positions(own: tuple[bool, ...], n_groups: int) -> np.ndarray:
    """(G, K): which coefficient is each group's slope of each term. They run term by term."""
    widths = np.where(own, n_groups, 1)
    return np.cumsum(widths) - widths + np.outer(np.arange(n_groups), own).astype(int)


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
    n_components, pooled_variance = start.weights.shape[1], jnp.mean(columns[-1] ** 2)
    places = positions((*own, False), n_components)  # the outcome comes last
    place = jax.nn.one_hot(places, places.max() + 1, dtype=z.dtype)

    def step(carry: Any) -> Any:
        fit, penalties, steps = carry
        (posteriors, weights, noise, shrinkage, _), decay = fit.mixture, fit.decay
        metric = Metric(present, noise.correlation, free_level)
        moments = _Moments(columns, weights, metric, shrinkage, effects, has_holes(observed))
        slopes, alpha, gaps = moments.fit(place, _RIDGE * noise.variance / pooled_variance)

        distances_in = partial(_distances, columns, slopes, alpha)
        given = (noise, columns[-1], present, posteriors, free_level)
        better = update_error_model_by(distances_in, *given)
        variance = jnp.maximum(better.variance, rules.least_variance)
        tail = jnp.where(rules.robust, better.tail, gaussian_errors(variance).tail)
        noise, sizes = ErrorModel(variance, noise.correlation, tail), posteriors.sum(0)
        shares = jnp.where(rules.hard, jnp.sign(sizes), sizes)
        distances, shares = distances_in(metric), shares / shares.sum()
        density, x_paths = log_density(distances, metric, noise), moments.means[..., :-1]

        prior = shares
        if moments.length:
            groups = (x_paths, shares * real.sum(), density)
            penalties, decay = jax.lax.cond(
                rules.exogenous & ~rules.hard & (steps % _PRIOR_EVERY == 0),
                lambda: prior_penalties(z[..., :-1], observed, *groups, free_level),
                lambda: (penalties, fit.decay),
            )
            prior = prior_at(penalties, shares)
        found = expect(distances, metric, noise, prior, real)
        price, shrinkage = moments.price_and_shrinkage(gaps / variance)
        members = real * jax.nn.one_hot(found.best, n_components, dtype=z.dtype)
        posteriors, weights, shrinkage, log_likelihood = jax.tree.map(
            partial(jnp.where, rules.hard),
            (members, members, jnp.finfo(z.dtype).eps, jnp.sum(members * density)),
            (found.posteriors, found.weights, shrinkage, found.log_likelihood - price / 2),
        )
        following = noise._replace(correlation=jnp.where(rules.exogenous, better.correlation, 0))
        losses = -matmul(posteriors.T, density)
        mixture = Regressions(posteriors, weights, following, shrinkage, losses)
        # The prior and the shrinkage are not maximised exactly, so the likelihood can waver.
        gain = log_likelihood - fit.log_likelihood
        converged = jnp.where(steps < _SETTLING_STEPS, jnp.abs(gain), gain) <= rules.tolerance
        components = (slopes, alpha, shares, noise, x_paths, decay)
        fit = RegressionsFit(mixture, found.posteriors, log_likelihood, converged, *components)
        return fit, penalties, steps + 1

    means, zero = jnp.zeros((n_components, *z.shape[1:]), z.dtype), jnp.zeros((), z.dtype)
    start = start._replace(losses=jnp.eye(n_components, dtype=z.dtype))
    blank = (means[:, 0, :-1], means[..., 0], means[:, 0, 0], start.noise, means[..., :-1], zero)
    unscored = RegressionsFit(start, start.posteriors, zero - jnp.inf, False, *blank)
    carry = (unscored, 0 * start.posteriors, 0)
    return jax.lax.while_loop(lambda at: ~at[0].converged & (at[2] < _MAX_STEPS), step, carry)[0]


def _distances(columns: Array, slopes: Array, alpha: Array, metric: Metric) -> Array:
    """(N, G): `Metric.distances` of each component's residuals, which are never formed.

    `columns` (K + 1, N, T) are the regressors and then the outcome.
    """
    signed, weighted = _signed(slopes), metric.apply(columns)
    squares = signed[:, :, None] * signed[:, None]
    own = einsum("kli,gkl->ig", jnp.sum(columns[:, None] * weighted, -1), squares)
    cross = einsum("kit,gkt->ig", weighted, signed[..., None] * alpha[:, None])
    return jnp.maximum(own - 2 * cross + metric.distances(jnp.zeros_like(alpha[:1]), alpha), 0)


def _signed(slopes: Array) -> Array:
    """(..., K + 1): the combination of z = (x, y) that is y - x'slopes."""
    return stacked(jnp.ones(slopes.shape[:-1], slopes.dtype), -slopes)


def _placed(moments: Array, place: Array) -> Array:
    """(P + 1, P + 1) from the groups' moments (G, K + 1, K + 1)."""
    return einsum("gkp,gkq->pq", place, matmul(moments, place))


def _solve_semidefinite(matrix: Array, right: Array) -> Array:
    """With a ridge that makes the answer zero in the directions that nothing informs."""
    eps, diagonal = jnp.finfo(matrix.dtype).eps, jnp.diagonal(matrix, axis1=-2, axis2=-1)
    ridge = eps**0.7 * (jnp.abs(diagonal) + 1e-3 * diagonal.mean(-1, keepdims=True)) + eps**2
    return solve(matrix + ridge[..., None] * jnp.eye(matrix.shape[-1], dtype=matrix.dtype), right)


class _Moments:
    """The components' weighted moments. Each one's effects are a share `kept` of its own."""

    def __init__(
        self,
        columns: Array,
        weights: Array,
        metric: Metric,
        shrinkage: Array,
        effects: Effects,
        holes: bool,
    ) -> None:
        weighted = metric.apply(columns)
        self.effects, self.shrinkage, self.mass = effects, shrinkage, weights.sum(0)
        self.length = effects.path_length(metric.n_periods)
        self.moments = einsum("kli,ig->gkl", jnp.sum(columns[:, None] * weighted, -1), weights)
        self.sums = einsum("kit,ig->gtk", weighted, weights)
        self.information = metric.totals(weights)
        self.kept = self.mass / (self.mass + shrinkage)
        self.ceded = shrinkage / (self.mass + shrinkage)
        tiny = jnp.finfo(weights.dtype).eps ** 2
        # `means` (G, T, C) are the effects of each column of z, were the component on its own.
        if not effects.by_group:
            self.means, self.kept, self.ceded = 0 * self.sums, 0 * self.mass, 1 + 0 * self.mass
        elif effects.levels_only:
            levels = self.sums.sum(1) / (self.information.sum((1, 2))[:, None] + tiny)
            self.means, self.kept = levels[:, None] + 0 * self.sums, 1 + 0 * self.mass
        elif holes:
            self.means = _solve_semidefinite(self.information, self.sums)
        else:
            self.means = einsum("kit,ig->gtk", columns, weights / (self.mass + tiny))

    def fit(self, place: Array, ridge: Array) -> tuple[Array, Array, Array]:
        """The slopes (G, K), the effects (G, T), and the squared gaps (G,) before the shrinkage."""
        moments = _placed(self.moments - einsum("gtk,gtl->gkl", self.sums, self.means), place)
        common = jnp.zeros((self.sums.shape[1], len(moments)), moments.dtype)
        if self.effects.by_period:
            sums = einsum("gtk,gkp->tp", self.sums * self.ceded[:, None, None], place)
            common = _solve_semidefinite(einsum("g,gts->ts", self.ceded, self.information), sums)
        # Paths that are the groups' own say nothing of the slopes, for regressors may follow them.
        if self.effects.shares_periods:
            moments -= matmul(sums.T, common)
        rounding = 16 * jnp.finfo(place.dtype).eps * jnp.diagonal(_placed(self.moments, place))
        coefficients = _signed(
            solve(moments[:-1, :-1] + jnp.diag(ridge + rounding[:-1]), moments[:-1, -1])
        )
        signed, path = matmul(place, coefficients), matmul(common, coefficients)
        gaps = jnp.sum(self.means * signed[:, None], axis=-1) - path
        squares = jnp.sum(gaps[:, :, None] * self.information * gaps[:, None], axis=(1, 2))
        return -signed[:, :-1], path + self.kept[:, None] * gaps, squares

    def price_and_shrinkage(self, gaps: Array) -> tuple[Array, Array]:
        """What the paths take off twice the log likelihood, and the shrinkage that lowers that.

        `gaps` (G,) are the squared gaps over the errors' variance. Both values follow from normal
        paths around the common one, by restricted maximum likelihood.
        """
        if not self.effects.has_paths:
            return jnp.zeros_like(self.shrinkage), self.shrinkage
        eps, say = jnp.finfo(gaps.dtype).eps, self.mass * self.ceded
        volume = jnp.log(say.sum() / self.mass.sum()) - jnp.log(self.ceded).sum()
        price = jnp.sum(self.kept * self.ceded * gaps) + self.length * volume
        n_free = self.length * jnp.sum(self.kept * (1 - say / say.sum()))
        spread = jnp.sum(self.kept * gaps / (self.mass + self.shrinkage))
        return price, jnp.clip(n_free / (spread + eps), eps, _STRONGEST_SHRINKAGE)
