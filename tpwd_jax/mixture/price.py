"""The price of a group: what it must add to twice the log likelihood to be kept."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from tpwd_jax.linear.effects import Effects


def price(n_parameters: float, n_observations: Any, least: float = 0.0) -> Any:
    """Schwarz's log n for each parameter, but at `least` so much."""
    if isinstance(n_observations, Array):
        return n_parameters * jnp.maximum(jnp.log(1.0 * n_observations), least)
    return n_parameters * max(math.log(n_observations), least)


def group_price(data: Any, effects: Effects, least: float = 0.0) -> Any:
    """For a group's effects and its share, in a panel's `Data` or `Cells`."""
    return price(effects.path_length(data.y.shape[1]) + 1, data.n_units, least)
