"""The top of the likelihood whose prior hears the regressors, and each unit's pull on it (ours)."""

from typing import NamedTuple

import jax
import numpy as np

from tpwd_jax.core.projection.effects import GROUP_TIME_UNIT
from tpwd_jax.device.buckets import padded, room
from tpwd_jax.device.compiling import run, run_loop
from tpwd_jax.mixture import likelihood
from tpwd_jax.mixture.charts import Moments, chart_at
from tpwd_jax.mixture.em import Limits, Mixture
from tpwd_jax.mixture.likelihood import Chart, Units
from tpwd_jax.mixture.merging import ROOM

_BLOCK = 4096  # units
_SLOTS_IN_BLOCKS = 8
_MAX_STEPS = 100
# The gradient's norm, in standard errors, at which a climb ends.
_GRADIENT_A_GROUP, _GRADIENT_A_ROOT_UNIT = 0.04, 0.001
_RESIDUAL = 0.005  # at which the Hessian's equations, whose right sides have length one, are solved


class Surface(NamedTuple):
    """All that the likelihood needs besides a mixture."""

    blocks: Units
    n_units: int
    moments: Moments
    limits: Limits
    effects: str

    @property
    def free_level(self) -> bool:
        return self.effects == GROUP_TIME_UNIT


class Summit(NamedTuple):
    mixture: Mixture  # with the tail that suits it best, for the next climb
    log_likelihood: float  # less the prior's penalty
    groups: np.ndarray  # (N,): each unit's most probable component
    chart: Chart
    point: np.ndarray  # (P,)
    gradient: np.ndarray  # (P,): what is left of it


def in_blocks(units: Units, n_rows: int) -> Units:
    """On the device. `n_rows` is the units' size bucket."""
    n_blocks = -(-n_rows // _BLOCK)
    size = -(-n_rows // n_blocks)
    parts = (padded(p, n_blocks * size).reshape(n_blocks, size, *p.shape[1:]) for p in units)
    return jax.device_put(Units._make(parts))


def climb(surface: Surface, start: Mixture) -> Summit:
    n_groups = int(np.count_nonzero(start.sizes))
    slots = room(n_groups, ROOM)
    if len(surface.blocks.z) > 1:  # where the work outweighs a compilation
        slots = -(-n_groups // _SLOTS_IN_BLOCKS) * _SLOTS_IN_BLOCKS
    chart = chart_at(start, surface.moments, surface.limits, surface.effects, slots)
    tolerance = _GRADIENT_A_GROUP * n_groups + _GRADIENT_A_ROOT_UNIT * np.sqrt(surface.n_units)
    given = (surface.blocks, chart, tolerance.astype(chart.steps.dtype))
    point, gradient = run_loop(likelihood.maximise, *given, free_level=surface.free_level)
    mixture, each, chances = _outcome(surface, chart, point)
    value = each.sum(dtype=float) - float(likelihood.penalty(chart, point))
    return Summit(mixture, value, chances.argmax(1).astype(np.int32), chart, point, gradient)


def posteriors(surface: Surface, summit: Summit, components: np.ndarray) -> np.ndarray:
    """(N, len(components)): each unit's chances, given that it is in one of `components`."""
    chances = _outcome(surface, summit.chart, summit.point).posteriors[:, components]
    return chances / chances.sum(1, keepdims=True)


def slope_and_influence(surface: Surface, summit: Summit) -> tuple[np.ndarray, np.ndarray]:
    """The slope (K,), and what each unit adds to it (N, K): its score, times the inverse Hessian.

    The slope's rows of that inverse also give the Newton step that finishes the climb.
    """
    axes = summit.chart.slope_axes
    solved = [_inverse_row(surface, summit, term) for term in range(len(axes))]
    rows, influence = map(np.array, zip(*solved, strict=True))
    influence -= influence.mean(1, keepdims=True)  # the scores add up to the penalty's gradient
    return summit.mixture.beta + axes @ (rows @ summit.gradient), influence.T @ axes.T


def _inverse_row(surface: Surface, summit: Summit, index: int) -> tuple[np.ndarray, np.ndarray]:
    """A row (P,) of minus the Hessian's inverse, and the units' scores (N,) along it.

    By conjugate gradients, which end at a direction in which the likelihood is all but flat, as it
    can be for a spare group. The group moves only so far, which the Hessian does not know.
    """
    residual = np.eye(1, len(summit.point), index)[0]
    direction, length = residual, 1.0
    row, influence = np.zeros_like(residual), np.zeros(surface.n_units)
    for _ in range(_MAX_STEPS):
        given = (surface.blocks, summit.chart, summit.point, direction.astype(summit.point.dtype))
        scores, product = run(likelihood.curvature, *given, free_level=surface.free_level)
        concavity, least = direction @ product, summit.chart.flattest @ direction**2
        step = length / max(abs(concavity), least)
        row += step * direction
        influence += step * scores.ravel()[: surface.n_units]
        residual = residual - step * product
        length, before = residual @ residual, length
        if length < _RESIDUAL**2 or not concavity > least:
            break
        direction = residual + length / before * direction
    return row, influence


def _outcome(surface: Surface, chart: Chart, point: np.ndarray) -> likelihood.Outcome:
    """With the posteriors as (N, G)."""
    found = run(likelihood.outcome, surface.blocks, chart, point, free_level=surface.free_level)
    chances = found.posteriors.reshape(found.log_likelihoods.size, -1)
    return found._replace(posteriors=chances[: surface.n_units])
