"""The price of a group: what it must add to twice the log likelihood to be kept."""

import math

from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects


def price(n_parameters: float, n_observations: float, least: float = 0.0) -> float:
    """Schwarz's log n for each parameter, but at `least` so much."""
    return n_parameters * max(math.log(n_observations), least)


def group_price(data: Data, effects: Effects, least: float = 0.0) -> float:
    """For a group's effects and its share."""
    return price(effects.path_length(data.n_periods) + 1, data.n_units, least)
