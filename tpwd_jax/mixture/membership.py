"""How surely units belong to fitted groups (ours): the mixture's steps, run from the host."""

import numpy as np
from jax import Array

from tpwd_jax.device.buckets import bucket, padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.streaming import joined, over_blocks, summed
from tpwd_jax.linear.data import Data, group_slots
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import spread_over
from tpwd_jax.mixture.classification import (
    Assignment,
    Classifier,
    classify,
    fit_error_model,
    group_chances,
    group_gains,
)
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.options import Tuning

_UNITS_FOR_ERROR_MODEL, _UNDER_THE_PRINTED_RULE = 5000, 20_000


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
