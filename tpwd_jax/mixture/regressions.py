"""EM for the mixture whose components have slopes of their own (ours).

The law of the errors and the E step are those of `em`. Only the M step differs: generalised least
squares for all slopes and effects at once, from each component's weighted moments.

Where each group has a path, the paths are drawn towards a common one, by as much as the data ask.
Paths that happen to be equal then cost a component nothing, and the slopes alone can reveal it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.model import has_holes, patterns, real_units
from tpwd_jax.core.projection.effects import (
    GROUP,
    TIME_UNIT,
    UNIT,
    has_period_effects,
    has_unit_effects,
    path_length,
)
from tpwd_jax.core.projection.interactions import placed, placement
from tpwd_jax.device.linalg import AnyArray, einsum, matmul, solve
from tpwd_jax.mixture.em import Expectation, expect
from tpwd_jax.mixture.law import ErrorLaw, Metric, gaussian_law, improve_law_by, log_density

_MAX_STEPS = 200
_STRONGEST_PULL = 1e4
_RIDGE = 1e-3  # of one cell's worth: it keeps a slope that nothing informs at the pooled one


class Regressions(NamedTuple):
    """A state of EM, which goes on from the memberships. A component without any is unused."""

    posteriors: AnyArray  # (N, G)
    weights: AnyArray  # (N, G): the posteriors times the Student weights
    law: ErrorLaw
    pull: AnyArray  # towards the common path: the number of members that it outweighs
    losses: AnyArray  # (G, G): minus the log density of each row's members in each column


class Rules(NamedTuple):
    tolerance: AnyArray  # the change in the log likelihood at which EM stops
    least_variance: AnyArray  # of the law
    serial: AnyArray  # whether the errors may be serially correlated
    robust: AnyArray  # whether their tails may be heavy
    hard: AnyArray  # whether each unit joins its nearest component outright, as in least squares


class Components(NamedTuple):
    slopes: AnyArray  # (G, K)
    alpha: AnyArray  # (G, T)
    shares: AnyArray  # (G,)
    law: ErrorLaw


class RegressionsFit(NamedTuple):
    mixture: Regressions
    components: Components
    chances: AnyArray  # (N, G), that they give: the mixture's posteriors, unless those are hard
    log_likelihood: AnyArray  # with the paths integrated out
    converged: AnyArray


def first_law(variance: np.floating) -> ErrorLaw:
    """A law to start from, on the host."""
    return ErrorLaw._make([variance, 0 * variance, np.int32(0)])


def run_regressions(
    z: Array,
    observed: Array | None,
    start: Regressions,
    rules: Rules,
    effects: str,
    own: tuple[bool, ...],
) -> RegressionsFit:
    """Climb the likelihood of z = (x, y), (N, T, K + 1), whose columns are centred and scaled."""
    free_level, columns = has_unit_effects(effects), jnp.moveaxis(z, -1, 0)
    present, real = patterns(z, observed), real_units(z, observed)[:, None]
    n_components = len(start.losses)
    place = placement(own, n_components, z)

    def step(carry: Any) -> Any:
        fit, steps = carry
        posteriors, weights, law, pull, _ = fit.mixture
        metric = Metric(present, law.correlation, free_level)
        paths = _Paths(columns, weights, metric, pull, effects, has_holes(observed))
        slopes, alpha, gaps = paths.fit(place)

        def distances_in(metric: Metric) -> Array:
            return _distances(columns, slopes, alpha, metric)

        better = improve_law_by(distances_in, law, columns[-1], present, posteriors, free_level)
        variance = jnp.maximum(better.variance, rules.least_variance)
        tail = jnp.where(rules.robust, better.tail, gaussian_law(variance).tail)
        law, sizes = ErrorLaw(variance, law.correlation, tail), posteriors.sum(0)
        sizes = jnp.where(rules.hard, jnp.sign(sizes), sizes)
        distances, shares = distances_in(metric), sizes / sizes.sum()
        found = expect(distances, metric, law, shares, real)
        losses = -log_density(distances, metric, law)
        price, pull = paths.price_and_pull(gaps / variance)
        posteriors, weights, pull, log_likelihood = jax.tree.map(
            partial(jnp.where, rules.hard),
            _outright(found, losses, real),
            (found.posteriors, found.weights, pull, found.log_likelihood - price / 2),
        )
        following = law._replace(correlation=jnp.where(rules.serial, better.correlation, 0))
        mixture = Regressions(posteriors, weights, following, pull, matmul(posteriors.T, losses))
        converged = jnp.abs(log_likelihood - fit.log_likelihood) <= rules.tolerance
        components = Components(slopes, alpha, shares, law)
        scored = RegressionsFit(mixture, components, found.posteriors, log_likelihood, converged)
        return scored, steps + 1

    def zeros(*shape: int) -> Array:
        return jnp.zeros((n_components, *shape), z.dtype)

    infinity = jnp.array(jnp.inf, z.dtype)
    blank = Components(zeros(len(own)), zeros(z.shape[1]), zeros(), start.law)
    return jax.lax.while_loop(
        lambda carry: ~carry[0].converged & (carry[1] < _MAX_STEPS),
        step,
        (RegressionsFit(start, blank, start.posteriors, -infinity, jnp.array(False)), 0),
    )[0]


def _outright(found: Expectation, losses: Array, real: Array) -> tuple[Array, Array, Array, Array]:
    """The posteriors, weights, pull and log likelihood under `Rules.hard`."""
    members = real * jax.nn.one_hot(found.best, losses.shape[1], dtype=real.dtype)
    return members, members, jnp.array(jnp.finfo(real.dtype).eps), -jnp.sum(members * losses)


def _unit_moments(columns: Array, weighted: Array) -> Array:
    """(C, C, N): z'Qz of each unit, from z and Qz, each (C, N, T)."""
    return jnp.sum(columns[:, None] * weighted, axis=-1)


def _distances(columns: Array, slopes: Array, alpha: Array, metric: Metric) -> Array:
    """(N, G): `Metric.distances` of each component's residuals, which are never formed."""
    signed, weighted = _signed(slopes), metric.apply(columns)
    squares = signed[:, :, None] * signed[:, None]
    own = einsum("kli,gkl->ig", _unit_moments(columns, weighted), squares)
    cross = einsum("kit,gkt->ig", weighted, signed[..., None] * alpha[:, None])
    return jnp.maximum(own - 2 * cross + metric.distances(jnp.zeros_like(alpha[:1]), alpha), 0)


def _signed(slopes: Array) -> Array:
    """(..., K + 1): the combination of z = (x, y) that is y - x'slopes."""
    return jnp.concatenate([-slopes, jnp.ones((*slopes.shape[:-1], 1), slopes.dtype)], axis=-1)


def _solve_semidefinite(matrix: Array, right: Array) -> Array:
    """With a ridge that makes the answer zero in the directions that nothing informs."""
    eps, diagonal = jnp.finfo(matrix.dtype).eps, jnp.diagonal(matrix, axis1=-2, axis2=-1)
    ridge = eps**0.7 * (jnp.abs(diagonal) + 1e-3 * diagonal.mean(-1, keepdims=True)) + eps**2
    return solve(matrix + ridge[..., None] * jnp.eye(matrix.shape[-1], dtype=matrix.dtype), right)


class _Paths:
    """The components' effects: a common path, and a share `kept` of each one's gap from it."""

    def __init__(
        self, columns: Array, weights: Array, metric: Metric, pull: Array, effects: str, holes: bool
    ) -> None:
        weighted = metric.apply(columns)
        self.effects, self.pull, self.mass = effects, pull, weights.sum(0)
        self.length = path_length(effects, metric.n_periods)
        self.moments = einsum("kli,ig->gkl", _unit_moments(columns, weighted), weights)
        self.sums = einsum("kit,ig->gtk", weighted, weights)
        self.information = metric.totals(weights)
        self.kept, self.ceded = self.mass / (self.mass + pull), pull / (self.mass + pull)
        tiny = jnp.finfo(weights.dtype).eps ** 2
        # `means` (G, T, C) are the effects of each column of z, were the component on its own.
        if effects in (UNIT, TIME_UNIT):
            self.means, self.kept, self.ceded = 0 * self.sums, 0 * self.mass, 1 + 0 * self.mass
        elif effects == GROUP:
            levels = self.sums.sum(1) / (self.information.sum((1, 2))[:, None] + tiny)
            self.means, self.kept = levels[:, None] + 0 * self.sums, 1 + 0 * self.mass
        elif holes:
            self.means = _solve_semidefinite(self.information, self.sums)
        else:
            self.means = einsum("kit,ig->gtk", columns, weights / (self.mass + tiny))

    def fit(self, place: Array) -> tuple[Array, Array, Array]:
        """The slopes (G, K), the effects (G, T), and the squared gaps (G,) before the pull."""
        moments = placed(self.moments - einsum("gtk,gtl->gkl", self.sums, self.means), place)
        common = jnp.zeros((self.sums.shape[1], len(moments)), moments.dtype)
        if has_period_effects(self.effects):
            sums = einsum("gtk,gkp->tp", self.sums * self.ceded[:, None, None], place)
            common = _solve_semidefinite(einsum("g,gts->ts", self.ceded, self.information), sums)
        # Paths that are the groups' own say nothing of the slopes, for regressors may follow them.
        if self.effects == TIME_UNIT:
            moments -= matmul(sums.T, common)
        rounding = 16 * jnp.finfo(place.dtype).eps * jnp.diagonal(placed(self.moments, place))
        ridge = jnp.diag(_RIDGE + rounding[:-1])
        coefficients = _signed(solve(moments[:-1, :-1] + ridge, moments[:-1, -1]))
        signed, path = matmul(place, coefficients), matmul(common, coefficients)
        gaps = jnp.sum(self.means * signed[:, None], axis=-1) - path
        squares = jnp.sum(gaps[:, :, None] * self.information * gaps[:, None], axis=(1, 2))
        return -signed[:, :-1], path + self.kept[:, None] * gaps, squares

    def price_and_pull(self, gaps: Array) -> tuple[Array, Array]:
        """What the paths take off twice the log likelihood, and the pull that would lower that.

        `gaps` (G,) are the squared gaps over the errors' variance. Both values follow from normal
        paths around the common one, by restricted maximum likelihood.
        """
        if self.effects in (UNIT, TIME_UNIT, GROUP):
            return jnp.zeros_like(self.pull), self.pull
        eps, say = jnp.finfo(gaps.dtype).eps, self.mass * self.ceded
        volume = jnp.log(say.sum() / self.mass.sum()) - jnp.log(self.ceded).sum()
        price = jnp.sum(self.kept * self.ceded * gaps) + self.length * volume
        n_free = self.length * jnp.sum(self.kept * (1 - say / say.sum()))
        spread = jnp.sum(self.kept * gaps / (self.mass + self.pull))
        return price, jnp.clip(n_free / (spread + eps), eps, _STRONGEST_PULL)


def merge_closest(mixture: Regressions, n_components: int) -> Regressions:
    """Join the pair whose members lose least, unless `n_components` or fewer are in use."""
    posteriors, weights = np.array(mixture.posteriors), np.array(mixture.weights)
    used = np.flatnonzero(posteriors.any(0))
    if len(used) <= n_components:
        return mixture
    losses = mixture.losses[np.ix_(used, used)].astype(float)
    rises = np.maximum(losses - np.diagonal(losses)[:, None], np.finfo(float).eps)
    # Where losses are quadratic, this is Ward's cost of meeting in between.
    costs = 1 / (1 / rises + 1 / rises.T) + np.diag(np.full(len(used), np.inf))
    kept, gone = used[list(divmod(costs.argmin(), len(used)))]
    for values in (posteriors, weights):
        values[:, kept] += values[:, gone]
        values[:, gone] = 0
    return mixture._replace(posteriors=posteriors, weights=weights)
