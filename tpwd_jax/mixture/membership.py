"""Which fitted group a unit belongs to, and how surely (ours). Linear in the number of units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.buckets import bucket, padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import AnyArray, map_rows, matmul
from tpwd_jax.device.streaming import joined, over_blocks, summed
from tpwd_jax.linear.cells import patterns, real_units, residuals
from tpwd_jax.linear.data import Data, group_slots
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import spread_over
from tpwd_jax.mixture.error_model import (
    ErrorModel,
    Metric,
    gaussian_errors,
    log_density,
    update_error_model,
)
from tpwd_jax.options import Tuning

_UNITS_FOR_ERROR_MODEL, _UNDER_THE_PRINTED_RULE = 5000, 20_000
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


def error_model(
    errors: np.ndarray, observed: Array, groups: np.ndarray, options: Tuning
) -> ErrorModel:
    """That of the residuals (N, T), from some of the units where there are very many."""
    if options.tuning == "paper":  # whose values never move
        some = np.arange(0, len(errors), -(-len(errors) // _UNDER_THE_PRINTED_RULE))
    else:
        some = spread_over(errors, _UNITS_FOR_ERROR_MODEL)
    sizes = np.bincount(groups)[groups[some]].astype(errors.dtype)
    arrays = (errors[some], np.asarray(observed)[some], sizes)
    given = (padded(values, bucket(len(sizes))) for values in arrays)
    return run(fit_error_model, *given, free_level=options.effects.by_unit)


def classifier(
    beta: np.ndarray, alpha: np.ndarray, sizes: np.ndarray, noise: ErrorModel
) -> Classifier:
    """For groups with paths `alpha` (G, T). Where a path is NaN, it takes the others' mean."""
    mass = sizes[:, None] * ~np.isnan(alpha)
    centre = np.nansum(mass * alpha, axis=0) / np.maximum(mass.sum(0), 1)
    paths, shares = np.nan_to_num(alpha - centre), sizes / sizes.sum()
    slots = group_slots(len(sizes), bucket(round(sizes.sum())))
    parts = (beta, centre, padded(paths, slots), padded(shares, slots))
    return Classifier._make([*(part.astype(beta.dtype) for part in parts), noise])


def judge(
    data: Data, model: Classifier, effects: Effects, groups: np.ndarray | None = None
) -> Assignment:
    """Every unit's assignment, against its present label in `groups` (N,) if there is one."""
    labels = padded(np.zeros(0) if groups is None else groups, len(data.y), np.int32)
    by_unit = (*data.arrays, labels)
    return joined(over_blocks(classify, by_unit, model, free_level=effects.by_unit), data.n_units)


def probabilities(data: Data, model: Classifier, effects: Effects) -> np.ndarray:
    """(N, G): the chances behind `judge`."""
    n_groups = np.count_nonzero(model.shares)
    blocks = over_blocks(group_chances, data.arrays, model, free_level=effects.by_unit)
    return joined((chances[:, :n_groups] for chances in blocks), data.n_units)


def gains(data: Data, model: Classifier, effects: Effects) -> np.ndarray:
    """(G,): what the log likelihood would lose if a group's share went to the others."""
    found = summed(over_blocks(group_gains, data.arrays, model, free_level=effects.by_unit))
    return found[: np.count_nonzero(model.shares)]


def assignment_of(chances: np.ndarray, groups: np.ndarray) -> Assignment:
    """The rivals and the chances of error that probabilities (N, G) imply."""
    others = np.array(chances)
    others[np.arange(len(groups)), groups] = 0
    return Assignment(chances.argmax(1), others.argmax(1), others.sum(1), None, None)


def appraise(
    data: Data, groups: np.ndarray, fit: Regression, options: Tuning
) -> tuple[ErrorModel, Assignment]:
    """The model of a fit's errors, and how surely each unit is in its group."""
    noise = error_model(fit.errors, data.observed, groups, options)
    model = classifier(fit.beta, fit.alpha, np.bincount(groups), noise)
    return noise, judge(data, model, options.effects, groups)
