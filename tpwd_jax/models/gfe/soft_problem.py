"""A panel as the soft slope's likelihood takes it (ours)."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.device.buckets import padded, room
from tpwd_jax.device.compiling import run
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.mixture.ascent import Objective, in_blocks
from tpwd_jax.mixture.covariates import covariates, responds_to_errors
from tpwd_jax.mixture.em import Limits, Mixture, start_mixture
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.mixture.likelihood import Units
from tpwd_jax.mixture.merging import ROOM
from tpwd_jax.mixture.preconditioning import Moments, inverse_covariance


class Problem(NamedTuple):
    data: Data
    objective: Objective
    to_slope: np.ndarray  # (K, K), as in `start_mixture`
    responds: np.ndarray  # (K,), as in `responds_to_errors`


def soft_problem(
    data: Data,
    groups: np.ndarray,
    fit: Regression,
    noise: ErrorModel,
    limits: Limits,
    effects: Effects,
) -> tuple[Problem, Mixture]:
    """The likelihood, and the mixture of `groups`, whose `fit` shows how the regressors move."""
    on_device, start, to_slope = mixture_of(data, groups, fit.beta, noise, effects)
    z, observed = (np.asarray(values)[: data.n_units] for values in (on_device, data.observed))
    within = within_groups(data, groups, fit, effects)
    responds = responds_to_errors(within, fit.errors, lagged_outcome=not limits.serial)
    within = np.einsum("itk,kl->lit", np.nan_to_num(within), to_slope)
    metric = inverse_covariance(noise.correlation, data.n_periods, effects)
    moments = np.tensordot(within @ metric, within, ((1, 2), (1, 2)))
    del within

    centred = np.einsum("itk,kl->itl", z[..., :-1], np.linalg.inv(to_slope))
    present = np.broadcast_to(observed, fit.errors.shape)
    in_prior, features = covariates(centred, present, responds, effects.by_unit)
    sums = Moments(moments, np.sum(features**2, axis=0, dtype=float), data.n_cells)
    blocks = in_blocks(Units(z, observed, in_prior, features), len(data.y))
    return Problem(
        data, Objective(blocks, data.n_units, sums, limits, effects), to_slope, responds
    ), start


def mixture_of(
    data: Data, groups: np.ndarray, beta: np.ndarray, noise: ErrorModel, effects: Effects
) -> tuple[np.ndarray, Mixture, np.ndarray]:
    slots, labels = room(int(groups.max()) + 1, ROOM), padded(groups, len(data.y))
    return run(start_mixture, *data.arrays, labels, beta, noise, max_groups=slots, effects=effects)


def within_groups(data: Data, groups: np.ndarray, fit: Regression, effects: Effects) -> np.ndarray:
    """(N, T, K): what the effects leave of the regressors; NaN in the missing cells."""
    within = data.units(np.arange(data.n_units))[1] - fit.x_paths[groups]
    if effects.by_unit:
        within -= np.nanmean(within, axis=1, keepdims=True)
    return within
