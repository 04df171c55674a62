"""The likelihood of a mixture whose prior depends on the regressors, and its maximum (ours).

Unit i belongs to component g with a chance proportional to

    share_g exp(sum_k theta_k x_ik' direction_g + features_i' (loadings tilts)_g).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from tpwd_jax.device.linalg import AnyArray, eigh, matmul
from tpwd_jax.linear.cells import patterns, real_units, residuals
from tpwd_jax.linear.conjugate import conjugate_gradients
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.minimising import Minimum, minimise
from tpwd_jax.mixture.em import Mixture, net_of_regressors, posteriors_of
from tpwd_jax.mixture.error_model import MAX_CORRELATION, Metric, log_density, tail_fits

_UNUSED = -1e30  # the log share of an empty slot
_MAX_STEPS = 100
_RESIDUAL = 0.005  # at which the Hessian's equations, whose right sides have length one, are solved
# The prior's information, as a share of what it has while every unit's group is in doubt.
_UNSETTLED = 0.25


class Units(NamedTuple):
    z: AnyArray  # (N, T, K + 1), as `start_mixture` gives it
    observed: AnyArray
    x: AnyArray  # (N, T, K): what the prior may see of the regressors
    features: AnyArray  # (N, F): the same on its principal axes, each scaled by its credit


class Objective(NamedTuple):
    """All that the likelihood needs besides a mixture."""

    blocks: Units  # each with a leading axis for B blocks of units, which bound the memory
    slope_axes: AnyArray  # (K, K): whiten the regressors within groups, in the errors' metric
    least_variance: AnyArray  # of any unit's innovations
    serial: AnyArray  # whether the errors may be serially correlated


class Moves(NamedTuple):
    slope: AnyArray  # (K,)
    paths: AnyArray  # (G, L), for the L free effects of a group
    log_shares: AnyArray  # (G,)
    tilts: AnyArray  # (G, F)
    theta: AnyArray  # (K,)
    noise: AnyArray  # (2,): for the variance and the correlation


class Frame(NamedTuple):
    """Coordinates around a mixture, in which its information is near the identity.

    They make the ascent and the Hessian's equations quick, and free of the data's units.
    """

    origin: Mixture
    steps: Moves  # the unit of each coordinate, about its standard error
    path_axes: AnyArray  # (L, T)
    directions: AnyArray  # (G, T)
    loadings: AnyArray  # (G, G)


class Maximum(NamedTuple):
    mixture: Mixture  # with the tail that suits it best, for the next ascent
    terms: AnyArray  # (B + 1,): of the log likelihood, for the host to add up in float64
    groups: AnyArray  # (B N,): each unit's most probable component
    frame: Frame
    ascent: Minimum


def inverse_covariance(identity: Array, correlation: Array, free_level: bool) -> Array:
    """(T, T): Q of a unit without holes."""
    return Metric(jnp.ones_like(identity[:1]), correlation, free_level).apply(identity)


def _frame_around(origin: Mixture, blocks: Units, effects: Effects) -> Frame:
    beta, paths, sizes, (variance, correlation, _) = origin
    identity, spread = jnp.eye(paths.shape[1], dtype=paths.dtype), jnp.sqrt(variance)
    metric = inverse_covariance(identity, correlation, effects.by_unit)
    # The paths that the effects allow, orthonormal under that metric.
    if effects.levels_only:
        path_axes = jnp.ones_like(metric[:1]) / jnp.sqrt(metric.sum())
    else:
        squares, axes = eigh(metric)
        path_axes = (axes / jnp.sqrt(squares)).T[-effects.path_length(len(metric)) :]

    # The prior's coefficients vary between two groups as much as their paths do, so a regressor
    # cannot cheaply split what the outcomes leave together.
    shares, alpha = sizes / sizes.sum(), residuals(paths[..., -1], paths[..., :-1], beta)
    alpha = (sizes[:, None] > 0) * (alpha - matmul(shares, alpha)) / spread
    directions = matmul(alpha, metric)
    squares, axes = eigh(matmul(directions, alpha.T))
    loadings = axes * jnp.sqrt(squares.clip(0))
    squares, axes = eigh(matmul(loadings.T * shares, loadings))

    of_tilts = jnp.outer(squares.clip(0), jnp.sum(blocks.features**2, (0, 1)))
    of_theta = jnp.sum(sizes[:, None] * directions**2)
    per_member = (sizes > 0) / jnp.sqrt(sizes.clip(1))
    bend = MAX_CORRELATION * jnp.maximum(1 - (correlation / MAX_CORRELATION) ** 2, 0.1)
    n_cells = jnp.broadcast_to(blocks.observed, blocks.z.shape[:3]).sum(dtype=paths.dtype)
    steps = Moves(
        slope=jnp.full_like(beta, spread),
        paths=jnp.outer(per_member, jnp.ones_like(path_axes[:, 0])),
        log_shares=per_member / _UNSETTLED**0.5,
        tilts=(1 + _UNSETTLED * of_tilts) ** -0.5,
        theta=jnp.full_like(beta, (1 + _UNSETTLED * of_theta) ** -0.5),
        noise=jnp.sqrt(jnp.array([2, (1 - correlation**2) / bend**2]) / n_cells),
    )
    return Frame(origin, steps, spread * path_axes, directions, matmul(loadings, axes))


class Likelihood:
    """At a `point` (P,) of a frame."""

    def __init__(self, objective: Objective, frame: Frame, free_level: bool) -> None:
        self.objective, self.frame, self.free_level = objective, frame, free_level
        self.steps, self._unravel = ravel_pytree(frame.steps)

    def at(self, point: Array) -> tuple[Mixture, Moves]:
        """The components' means of x stay: they only keep the paths from moving with the slope."""
        moves, (beta, paths, sizes, noise) = self._unravel(self.steps * point), self.frame.origin
        # A start at the very bound would never leave it.
        angle = jnp.arctanh(jnp.clip(noise.correlation / MAX_CORRELATION, -0.99, 0.99))
        correlation = self.objective.serial * MAX_CORRELATION * jnp.tanh(angle + moves.noise[1])
        variance = noise.variance * jnp.exp(moves.noise[0])
        beta += matmul(self.objective.slope_axes, moves.slope)
        paths = jnp.asarray(paths).at[..., -1].add(matmul(moves.paths, self.frame.path_axes))
        noise = noise._replace(variance=variance, correlation=correlation)
        return Mixture(beta, paths, sizes, noise), moves

    def joint(self, units: Units, point: Array) -> tuple[Array, Array, Metric]:
        """Log prior plus log density (N, G), and what the density is made from."""
        mixture, moves = self.at(point)
        metric = Metric(patterns(*units[:2]), mixture.noise.correlation, self.free_level)
        distances = metric.distances(*net_of_regressors(units.z, mixture))
        # EM's floor under a unit's distance, with its corner rounded so that there is a Hessian.
        least = self.objective.least_variance * metric.dimension[:, None]
        distances += least / 2 * jnp.maximum(1 - distances / least, 0) ** 2
        logits = (
            jnp.where(mixture.sizes > 0, jnp.log(mixture.sizes), _UNUSED)
            + moves.log_shares
            + matmul(jnp.sum(units.x * moves.theta, axis=-1), self.frame.directions.T)
            + matmul(units.features, matmul(self.frame.loadings, moves.tilts).T)
        )
        density = log_density(distances, metric, mixture.noise)
        return jax.nn.log_softmax(logits, axis=1) + density, distances, metric

    def of_units(self, point: Array) -> Array:
        """(B, N): each one's log likelihood."""

        def of_block(units: Units) -> Array:
            return real_units(*units[:2]) * jax.nn.logsumexp(self.joint(units, point)[0], axis=1)

        if len((blocks := self.objective.blocks).z) == 1:
            return of_block(Units._make(part[0] for part in blocks))[None]
        return jax.lax.map(jax.checkpoint(of_block), blocks)

    def penalty(self, point: Array) -> Array:
        """Tilts and theta are standard normal before the data are seen."""
        moves = self._unravel(self.steps * point)
        return (jnp.sum(moves.tilts**2) + jnp.sum(moves.theta**2)) / 2

    def loss(self, point: Array) -> Array:
        return self.penalty(point) - self.of_units(point).sum()


def maximise(objective: Objective, origin: Mixture, tolerance: Array, effects: Effects) -> Maximum:
    """By L-BFGS. Where groups overlap, or the regressors give them away, EM is far slower."""
    frame = _frame_around(origin, objective.blocks, effects)
    likelihood = Likelihood(objective, frame, effects.by_unit)
    found = minimise(likelihood.loss, jnp.zeros_like(likelihood.steps), tolerance, _MAX_STEPS)
    mixture = likelihood.at(found.point)[0]

    def of_block(units: Units) -> tuple[Array, ...]:
        joint, distances, metric = likelihood.joint(units, found.point)
        real, (chances, marginal) = real_units(*units[:2]), posteriors_of(joint)
        chances *= real[:, None]
        fits = tail_fits(distances, chances, metric, mixture.noise)
        return fits, chances.sum(0), jnp.sum(real * marginal), jnp.int32(joint.argmax(1))

    fits, sizes, terms, groups = jax.lax.map(of_block, objective.blocks)
    noise = mixture.noise._replace(tail=jnp.int32(fits.sum(0).argmax()))
    mixture = mixture._replace(sizes=sizes.sum(0), noise=noise)
    terms = jnp.append(terms, -likelihood.penalty(found.point))
    return Maximum(mixture, terms, groups.ravel(), frame, found)


def infer(objective: Objective, maximum: Maximum, effects: Effects) -> tuple[Array, Array, Array]:
    """The slope (K,), what each unit adds to it (B N, K), and the units' posteriors (B N, G).

    A unit adds its score, times the inverse Hessian. The slope's rows of that inverse also give the
    Newton step that finishes the ascent. For a spare group the likelihood can be all but flat. The
    group moves only so far, which the Hessian does not know, so no direction counts as flatter than
    a single member makes it.
    """
    likelihood, point = Likelihood(objective, maximum.frame, effects.by_unit), maximum.ascent.point
    steps = maximum.frame.steps
    of_member = {"paths": steps.paths**2, "log_shares": _UNSETTLED * steps.log_shares**2}
    flattest = ravel_pytree(jax.tree.map(jnp.zeros_like, steps)._replace(**of_member))[0]
    axes = objective.slope_axes * steps.slope

    def hessian(rows: Array) -> Array:
        return jax.jvp(jax.grad(likelihood.loss), (point,), (rows[0],))[1][None]

    def solved(side: Array) -> tuple[Array, Array]:
        given = (jnp.ones_like(side), _RESIDUAL**2, _MAX_STEPS, flattest)
        row = conjugate_gradients(hessian, side[None], *given)[0][0]
        return row, jax.jvp(likelihood.of_units, (point,), (row,))[1].ravel()

    rows, scores = jax.lax.map(solved, jnp.eye(len(axes), len(point), dtype=point.dtype))
    beta = maximum.mixture.beta - matmul(axes, matmul(rows, maximum.ascent.gradient))
    joint = jax.lax.map(lambda units: likelihood.joint(units, point)[0], objective.blocks)
    return beta, matmul(axes, scores).T, jax.nn.softmax(joint).reshape(-1, joint.shape[-1])
