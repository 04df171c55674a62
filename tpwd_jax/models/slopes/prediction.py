"""The fitted mixture in the data's own units, and the groups that it gives new units."""

from typing import NamedTuple

import numpy as np
from jax import Array

from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.linear.cells import masked
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.assignment import prior_at, regressor_gaps
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.mixture.membership import classifier, probabilities


class Placer(NamedTuple):
    slopes: AnyArray  # (G, K)
    alpha: AnyArray  # (G, T)
    shares: AnyArray  # (G,)
    noise: ErrorModel
    axes: AnyArray  # (K, K): along which the prior measures the regressors; zero if it does not
    x_paths: AnyArray  # (G, T, K): the groups' means of the regressors, along `axes`


def place(data: Data, placer: Placer | None, effects: Effects) -> np.ndarray:
    """(N,) most probable groups. Without a `placer` there is one group."""
    if placer is None:
        return np.zeros(data.n_units, np.int32)
    model = classifier(placer.slopes, placer.alpha, placer.shares * data.n_units, placer.noise)
    chances = probabilities(data, model, effects)
    if placer.axes.any():
        given = (data.x, data.observed, placer)
        prior = run(_prior, *given, free_level=effects.by_unit)
        chances = chances * prior[: data.n_units] / placer.shares
    return chances.argmax(1)


def _prior(x: Array, observed: Array, placer: Placer, free_level: bool) -> Array:
    centre = placer.x_paths.mean(0)
    x = masked(matmul(x, placer.axes) - centre, observed)
    gaps = regressor_gaps(x, observed, placer.x_paths - centre, free_level)
    return prior_at(gaps, placer.shares)
