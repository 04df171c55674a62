"""Which fitted group a unit belongs to, and how surely (ours). Linear in the number of units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, map_rows, matmul
from tpwd_jax.linear.cells import patterns, real_units, residuals
from tpwd_jax.mixture.error_model import (
    ErrorModel,
    Metric,
    gaussian_errors,
    log_density,
    update_error_model,
)

_EM_STEPS = 12
_FLOATS_A_GROUP = 8  # of workspace, for each unit


class Classifier(NamedTuple):
    beta: AnyArray  # (K,)
    centre: AnyArray  # (T,): taken off the paths, to keep a common level out of the products
    paths: AnyArray  # (G, T)
    shares: AnyArray  # (G,); zero for unused groups
    noise: ErrorModel


class Assignment(NamedTuple):
    """Each field is (N,)."""

    best: AnyArray  # the most probable group
    rival: AnyArray  # the most probable group other than the unit's present one
    misclassified: AnyArray  # the probability of all groups other than the present one
    misfit: AnyArray  # the mean squared error in the best group, over the error variance
    log_likelihood: AnyArray


def fit_error_model(
    errors: Array, observed: Array | None, sizes: Array, free_level: bool
) -> ErrorModel:
    """The error model of least squares residuals (N, T), given each unit's group size (N,)."""
    real = real_units(errors, observed)
    # A group's mean takes up one of its units' worth of noise, and all of a lone unit's.
    errors = errors * jnp.sqrt(sizes / jnp.maximum(sizes - 1, 1))[:, None]
    counted = (real * ((sizes > 1) | jnp.all(sizes <= 1)))[:, None]
    present = patterns(errors, observed)
    origin = jnp.zeros_like(errors[:1])
    variance = jnp.sum(errors**2) / (real.sum() * errors.shape[1])
    start = gaussian_errors(jnp.maximum(variance, jnp.finfo(errors.dtype).tiny ** 0.5))
    return jax.lax.fori_loop(
        0,
        _EM_STEPS,
        lambda _, noise: update_error_model(noise, errors, origin, present, counted, free_level),
        start,
    )


def log_joint(
    y: Array, x: Array, observed: Array | None, model: Classifier, free_level: bool
) -> tuple[Array, Array]:
    """Log share plus log density (..., G) of one unit or many, and the misfit (..., G)."""
    present = jnp.ones(y.shape[-1], y.dtype)
    if observed is not None and observed.shape[-1] > 1:
        present = jnp.where(observed.any(-1, keepdims=True), observed, present)
    metric = Metric(present, model.noise.correlation, free_level)
    v = present * (residuals(y, x, model.beta) - model.centre)
    if free_level:
        v -= present * v.sum(-1, keepdims=True) / present.sum(-1, keepdims=True)
    distances = metric.distances(v, model.paths)
    joint = jnp.log(model.shares) + log_density(distances, metric, model.noise)
    return joint, distances / (model.noise.variance * metric.dimension[..., None])


def group_chances(
    y: Array, x: Array, observed: Array | None, model: Classifier, free_level: bool
) -> Array:
    """(N, G) probabilities of the groups, in blocks."""

    def chances(y_i: Array, x_i: Array, seen: Array | None) -> Array:
        return jax.nn.softmax(log_joint(y_i, x_i, seen, model, free_level)[0])

    return map_rows(chances, (y, x, observed), _FLOATS_A_GROUP * len(model.shares))


def group_gains(
    y: Array, x: Array, observed: Array | None, model: Classifier, free_level: bool
) -> Array:
    """(G,): the log likelihood, less that of the mixture without each group."""
    others = jnp.maximum(
        1 - group_chances(y, x, observed, model, free_level), jnp.finfo(y.dtype).eps
    )
    return matmul(real_units(y, observed), jnp.log1p(-model.shares) - jnp.log(others))


def classify(
    y: Array, x: Array, observed: Array | None, groups: Array, model: Classifier, free_level: bool
) -> Assignment:
    """Weigh every group for every unit, in blocks. `groups` (N,) holds the present labels."""
    labels = jnp.arange(len(model.shares))

    def judge(y_i: Array, x_i: Array, seen: Array | None, own: Array) -> Assignment:
        joint, misfit = log_joint(y_i, x_i, seen, model, free_level)
        best, others = jnp.argmax(joint), jnp.where(labels == own, -jnp.inf, joint)
        marginal = jax.nn.logsumexp(joint)
        misclassified = -jnp.expm1(joint[own] - marginal)
        return Assignment(
            jnp.int32(best), jnp.int32(jnp.argmax(others)), misclassified, misfit[best], marginal
        )

    return map_rows(judge, (y, x, observed, groups), _FLOATS_A_GROUP * len(model.shares))
