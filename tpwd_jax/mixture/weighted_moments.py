"""The M step where slopes differ: generalised least squares for all slopes and effects at once.

Where each group has a path, the paths are drawn towards a common one, by as much as the data ask.
Paths that happen to be equal then cost a component nothing, and the slopes alone can reveal it.
Data come as `columns` (K + 1, N, T), the regressors and then the outcome.
"""

import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import einsum, matmul, solve
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.interactions import placed
from tpwd_jax.mixture.error_model import Metric

_STRONGEST_SHRINKAGE = 1e4


def _unit_moments(columns: Array, weighted: Array) -> Array:
    """(C, C, N): z'Qz of each unit, from z and Qz, each (C, N, T)."""
    return jnp.sum(columns[:, None] * weighted, axis=-1)


def component_distances(columns: Array, slopes: Array, alpha: Array, metric: Metric) -> Array:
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


class Moments:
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
        self.moments = einsum("kli,ig->gkl", _unit_moments(columns, weighted), weights)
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
        moments = placed(self.moments - einsum("gtk,gtl->gkl", self.sums, self.means), place)
        common = jnp.zeros((self.sums.shape[1], len(moments)), moments.dtype)
        if self.effects.by_period:
            sums = einsum("gtk,gkp->tp", self.sums * self.ceded[:, None, None], place)
            common = _solve_semidefinite(einsum("g,gts->ts", self.ceded, self.information), sums)
        # Paths that are the groups' own say nothing of the slopes, for regressors may follow them.
        if self.effects.shares_periods:
            moments -= matmul(sums.T, common)
        rounding = 16 * jnp.finfo(place.dtype).eps * jnp.diagonal(placed(self.moments, place))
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
