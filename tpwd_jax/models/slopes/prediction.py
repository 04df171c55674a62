"""The fitted mixture in the data's own units, and the groups that it gives new units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.linear.cells import demean, masked, patterns
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.assignment import prior_at, regressor_gaps
from tpwd_jax.mixture.error_model import ErrorModel, Metric, log_density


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
    return run(_likeliest, *data.arrays, placer, free_level=effects.by_unit)[: data.n_units]


def _likeliest(y: Array, x: Array, observed: Array, placer: Placer, free_level: bool) -> Array:
    metric = Metric(patterns(y, observed), placer.noise.correlation, free_level)

    def distances(group: tuple[Array, Array]) -> Array:
        errors = masked((y - matmul(x, group[0]) - group[1])[..., None], observed)
        errors = (demean(errors, observed, 1) if free_level else errors)[..., 0]
        return jnp.sum(errors * metric.apply(errors), 1)

    density = log_density(lax.map(distances, placer[:2]).T, metric, placer.noise)
    centre = placer.x_paths.mean(0)
    seen = masked(matmul(x, placer.axes) - centre, observed)
    gaps = regressor_gaps(seen, observed, placer.x_paths - centre, free_level)
    return jnp.argmax(jnp.log(prior_at(gaps, placer.shares)) + density, 1)
