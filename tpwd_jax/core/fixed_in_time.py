"""Ours: other starts along a regressor that is fixed in time.

Such a regressor has rank one, so the nuclear norm cannot tell it from the groups' levels. At a
wrong slope the units then cluster by its values, and those groups give the same slope back.
"""

from typing import NamedTuple

import numpy as np

from tpwd_jax.core.early_rounds import LOW_CONSTANT, Step, early_rounds
from tpwd_jax.core.partitions import misfit, slopes_disagree
from tpwd_jax.core.trials import Trials
from tpwd_jax.core.tuning.rules import AUTO_CONSTANT
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.price import group_price
from tpwd_jax.options import Tuning

# A step of one moves the units' levels by as much as they differ after pooled least squares.
_STEPS = (-1, 1, -2, 2)
_CONSTANTS = [LOW_CONSTANT, AUTO_CONSTANT, AUTO_CONSTANT]


class Rival(NamedTuple):
    """A start that ends at another slope, and what it gains in `misfit`.

    Without a charge for the labels, groups that are split by the regressor fit as well as the true
    ones. With it, the regressor can stand in for a true group. So there is a gain for each.
    """

    steps: list[Step]
    gains: np.ndarray  # (2,)


def fixed_terms(data: Data, effects: Effects) -> list[int]:
    """The regressors that no unit's periods differ in. Other effects leave no room for one."""
    x, observed = np.asarray(data.x), np.asarray(data.observed)[..., None]
    if effects.by_unit or not effects.has_paths or not data.n_terms or data.instruments is not None:
        return []
    first = x[np.arange(len(x)), observed[..., 0].argmax(1), None]
    moves = (x != first) & observed
    return [term for term in range(data.n_terms) if not moves[..., term].any()]


def rivals(data: Data, trials: Trials, beta: np.ndarray, term: int, options: Tuning) -> list[Rival]:
    """The starts along regressor `term` from `beta` that do not lead back."""
    pooled = trials.project(np.zeros(data.n_units, np.int32))
    levels = pooled.errors.mean(1).std()
    step = np.eye(data.n_terms)[term] * levels * np.sqrt(pooled.bread[term, term] * data.n_cells)

    def from_start(size: float) -> list[Step]:
        start = (beta + size * step).astype(beta.dtype)
        steps = early_rounds(trials, start, "restart", _CONSTANTS, options)
        return steps if len(steps) == len(_CONSTANTS) else []

    def scores(steps: list[Step]) -> np.ndarray:
        outcome, sizes = steps[-1][0], np.array(steps[-1][0].sizes)
        labels = -2 * sizes @ np.log(sizes / data.n_units)
        return misfit(outcome, data.n_cells, group_price(data, options.effects)) + np.r_[0, labels]

    if not (own := from_start(0)) or own[-1][0].ssr <= 0:
        return []
    return [
        Rival(steps, scores(own) - scores(steps))
        for steps in map(from_start, _STEPS)
        if steps and slopes_disagree(own[-1][0], steps[-1][0], pooled.bread)
    ]
