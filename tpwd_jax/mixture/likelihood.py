"""The likelihood of a mixture whose prior depends on the regressors, and its derivatives (ours).

Unit i belongs to component g with a chance proportional to

    share_g exp(sum_k theta_k x_ik' direction_g + features_i' (loadings tilts)_g).

Units come in B blocks of N, to bound the memory. A `point` is in a `Preconditioner`'s coordinates.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.linear.cells import patterns, real_units
from tpwd_jax.linear.conjugate import conjugate_gradients
from tpwd_jax.linear.minimising import minimise
from tpwd_jax.mixture.em import Mixture, net_of_regressors, posteriors_of
from tpwd_jax.mixture.error_model import MAX_CORRELATION, Metric, log_density, tail_fits

_UNUSED = -1e30  # the log share of an empty slot
_MAX_STEPS = 100
_RESIDUAL = 0.005  # at which the Hessian's equations, whose right sides have length one, are solved


class Units(NamedTuple):
    z: AnyArray  # (N, T, K + 1), as `start_mixture` gives it
    observed: AnyArray
    x: AnyArray  # (N, T, K): what the prior may see of the regressors
    features: AnyArray  # (N, F): the same on its principal axes, each scaled by its credit


class Preconditioner(NamedTuple):
    """Coordinates around a mixture, along axes that the likelihood treats about alike."""

    origin: Mixture
    steps: AnyArray  # (P,): the unit of each coordinate, about its standard error
    ridge: AnyArray  # (P,): the penalty's curvature
    flattest: AnyArray  # (P,): a curvature below this says little of how far a coordinate moves
    slope_axes: AnyArray  # (K, K)
    path_axes: AnyArray  # (T, T); a row of zeros for each direction that a path cannot take
    directions: AnyArray  # (G, T)
    loadings: AnyArray  # (G, G)
    least_variance: AnyArray
    serial: AnyArray  # as in `Limits`


class Coordinates(NamedTuple):
    """The parts of a point, in order."""

    slope: AnyArray  # (K,)
    paths: AnyArray  # (G, T)
    log_shares: AnyArray  # (G,)
    tilts: AnyArray  # (G, F)
    theta: AnyArray  # (K,)
    noise: AnyArray  # (2,): for the variance and the correlation

    def flat(self) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in self])


class Outcome(NamedTuple):
    mixture: Mixture  # with the tail that suits it best
    log_likelihoods: AnyArray  # (B, N)
    posteriors: AnyArray  # (B, N, G)


def maximise(
    blocks: Units, preconditioner: Preconditioner, tolerance: Array, free_level: bool
) -> tuple[Array, Array]:
    """The maximum (P,) of the penalised likelihood, and what is left of its gradient there.

    Where groups overlap, or the regressors give them away, EM would take far more steps.
    """

    loss = partial(_loss, blocks, preconditioner, free_level)
    start = jnp.zeros_like(preconditioner.steps)
    found = minimise(lambda point: loss(point)[0], start, tolerance, _MAX_STEPS)
    return found.point, -found.gradient


def outcome(
    blocks: Units, preconditioner: Preconditioner, point: Array, free_level: bool
) -> Outcome:
    mixture = _moved(preconditioner, _coordinates(preconditioner, point))

    def of_block(units: Units) -> tuple[Array, ...]:
        joint, distances, metric = _evaluate(units, preconditioner, point, free_level)
        real, (chances, marginal) = real_units(units.z, units.observed), posteriors_of(joint)
        chances *= real[:, None]
        return tail_fits(distances, chances, metric, mixture.noise), real * marginal, chances

    fits, each, chances = jax.lax.map(of_block, blocks)
    noise = mixture.noise._replace(tail=jnp.argmax(fits.sum(0)).astype(jnp.int32))
    return Outcome(mixture._replace(sizes=chances.sum((0, 1)), noise=noise), each, chances)


def inverse_row(
    blocks: Units, preconditioner: Preconditioner, point: Array, side: Array, free_level: bool
) -> tuple[Array, Array]:
    """Minus the Hessian's inverse times `side` (P,), and the units' scores (B, N) along that.

    For a spare group the likelihood can be all but flat. The group moves only so far, which the
    Hessian does not know, so no direction counts as flatter than the `flattest`.
    """
    loss = partial(_loss, blocks, preconditioner, free_level)

    def hessian(rows: Array) -> Array:
        return jax.jvp(jax.grad(lambda at: loss(at)[0]), (point,), (rows[0],))[1][None]

    given = (jnp.ones_like(side), _RESIDUAL**2, _MAX_STEPS, preconditioner.flattest)
    row = conjugate_gradients(hessian, side[None], *given)[0][0]
    return row, jax.jvp(lambda at: loss(at)[1], (point,), (row,))[1]


def penalty(preconditioner: Preconditioner, point: AnyArray) -> AnyArray:
    """Tilts and theta are standard normal before the data are seen."""
    return (preconditioner.ridge * point**2).sum() / 2


def _loss(
    blocks: Units, preconditioner: Preconditioner, free_level: bool, point: Array
) -> tuple[Array, Array]:
    """The penalty less the log likelihood, and the units' log likelihoods (B, N)."""

    def of_block(units: Units) -> Array:
        joint = _evaluate(units, preconditioner, point, free_level)[0]
        return real_units(units.z, units.observed) * jax.nn.logsumexp(joint, axis=1)

    if len(blocks.z) == 1:
        each = of_block(Units._make(part[0] for part in blocks))[None]
    else:
        each = jax.lax.map(jax.checkpoint(of_block), blocks)
    return penalty(preconditioner, point) - each.sum(), each


def _evaluate(
    units: Units, preconditioner: Preconditioner, point: Array, free_level: bool
) -> tuple[Array, Array, Metric]:
    """Log prior plus log density (N, G), and what the density is made from."""
    moves = _coordinates(preconditioner, point)
    mixture = _moved(preconditioner, moves)
    metric = Metric(patterns(units.z, units.observed), mixture.noise.correlation, free_level)
    distances = metric.distances(*net_of_regressors(units.z, mixture))
    # EM's floor under a unit's distance, with its corner rounded so that there is a Hessian.
    least = preconditioner.least_variance * metric.dimension[:, None]
    distances += least / 2 * jnp.maximum(1 - distances / least, 0) ** 2

    logits = (
        jnp.where(mixture.sizes > 0, jnp.log(mixture.sizes), _UNUSED)
        + moves.log_shares
        + matmul(jnp.sum(units.x * moves.theta, axis=-1), preconditioner.directions.T)
        + matmul(units.features, matmul(preconditioner.loadings, moves.tilts).T)
    )
    joint = jax.nn.log_softmax(logits, axis=1) + log_density(distances, metric, mixture.noise)
    return joint, distances, metric


def _coordinates(preconditioner: Preconditioner, point: Array) -> Coordinates:
    (n_groups, n_periods), n_terms = preconditioner.directions.shape, len(preconditioner.slope_axes)
    n_features = (len(point) - 2 * n_terms - 2) // n_groups - n_periods - 1
    by_group = [(n_groups, n_periods), (n_groups,), (n_groups, n_features)]
    shapes = [(n_terms,), *by_group, (n_terms,), (2,)]
    parts = jax.lax.split(preconditioner.steps * point, [math.prod(shape) for shape in shapes])
    return Coordinates._make(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))


def _moved(preconditioner: Preconditioner, moves: Coordinates) -> Mixture:
    """The components' means of x stay: they only keep the paths from moving with the slope."""
    beta, paths, sizes, noise = preconditioner.origin
    outcomes = paths[..., -1] + matmul(moves.paths, preconditioner.path_axes)
    # A start at the very bound would never leave it.
    angle = jnp.arctanh(jnp.clip(noise.correlation / MAX_CORRELATION, -0.99, 0.99)) + moves.noise[1]
    return Mixture(
        beta + matmul(preconditioner.slope_axes, moves.slope),
        jnp.concatenate([paths[..., :-1], outcomes[..., None]], axis=-1),
        sizes,
        noise._replace(
            variance=noise.variance * jnp.exp(moves.noise[0]),
            correlation=jnp.where(preconditioner.serial, MAX_CORRELATION * jnp.tanh(angle), 0),
        ),
    )
