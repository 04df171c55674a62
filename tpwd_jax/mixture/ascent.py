"""Maximise the mixture likelihood with a logit prior, and give each unit's influence (ours)."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.device.buckets import padded, room
from tpwd_jax.device.compiling import keep, run, run_loop, run_often
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture import likelihood
from tpwd_jax.mixture.em import Limits, Mixture
from tpwd_jax.mixture.likelihood import Preconditioner, Units
from tpwd_jax.mixture.merging import ROOM
from tpwd_jax.mixture.preconditioning import Moments, preconditioner_at

_BLOCK = 4096  # units
_SLOTS_IN_BLOCKS = 8
# The gradient's norm, in standard errors, at which an ascent ends.
_GRADIENT_A_GROUP, _GRADIENT_A_ROOT_UNIT = 0.04, 0.001


class Objective(NamedTuple):
    """All that the likelihood needs besides a mixture."""

    blocks: Units
    n_units: int
    moments: Moments
    limits: Limits
    effects: Effects

    @property
    def free_level(self) -> bool:
        return self.effects.by_unit


class Maximum(NamedTuple):
    mixture: Mixture  # with the tail that suits it best, for the next ascent
    log_likelihood: float  # less the prior's penalty
    groups: np.ndarray  # (N,): each unit's most probable component
    preconditioner: Preconditioner
    point: np.ndarray  # (P,)
    gradient: np.ndarray  # (P,): what is left of it
    converged: bool


def in_blocks(units: Units, n_rows: int) -> Units:
    """On the device. `n_rows` is the units' size bucket."""
    n_blocks = -(-n_rows // _BLOCK)
    size = -(-n_rows // n_blocks)
    parts = (padded(p, n_blocks * size).reshape(n_blocks, size, *p.shape[1:]) for p in units)
    return keep(Units._make(parts))


def maximise(objective: Objective, start: Mixture) -> Maximum:
    n_groups = int(np.count_nonzero(start.sizes))
    slots = room(n_groups, ROOM)
    if len(objective.blocks.z) > 1:  # where the work outweighs a compilation
        slots = -(-n_groups // _SLOTS_IN_BLOCKS) * _SLOTS_IN_BLOCKS
    preconditioner = preconditioner_at(
        start, objective.moments, objective.limits, objective.effects, slots
    )
    tolerance = _GRADIENT_A_GROUP * n_groups + _GRADIENT_A_ROOT_UNIT * np.sqrt(objective.n_units)
    given = (objective.blocks, preconditioner, tolerance.astype(preconditioner.steps.dtype))
    point, gradient = run_loop(likelihood.maximise, *given, free_level=objective.free_level)
    mixture, each, chances = _outcome(objective, preconditioner, point)
    value = each.sum(dtype=float) - float(likelihood.penalty(preconditioner, point))
    return Maximum(
        mixture,
        value,
        chances.argmax(1).astype(np.int32),
        preconditioner,
        point,
        gradient,
        bool(np.linalg.norm(gradient) <= tolerance),
    )


def posteriors(objective: Objective, maximum: Maximum, components: np.ndarray) -> np.ndarray:
    """(N, len(components)): each unit's chances, given that it is in one of `components`."""
    chances = _outcome(objective, maximum.preconditioner, maximum.point).posteriors[:, components]
    return chances / chances.sum(1, keepdims=True)


def slope_and_influence(objective: Objective, maximum: Maximum) -> tuple[np.ndarray, np.ndarray]:
    """The slope (K,), and what each unit adds to it (N, K): its score, times the inverse Hessian.

    The slope's rows of that inverse also give the Newton step that finishes the ascent.
    """
    axes = maximum.preconditioner.slope_axes
    given = (objective.blocks, maximum.preconditioner, maximum.point)
    solved = [
        run_often(likelihood.inverse_row, *given, side, free_level=objective.free_level)
        for side in np.eye(len(axes), len(maximum.point), dtype=maximum.point.dtype)
    ]
    rows, scores = (np.array(part, float) for part in zip(*solved, strict=True))
    influence = scores.reshape(len(axes), -1)[:, : objective.n_units]
    influence -= influence.mean(1, keepdims=True)  # the scores add up to the penalty's gradient
    return maximum.mixture.beta + axes @ (rows @ maximum.gradient), influence.T @ axes.T


def _outcome(
    objective: Objective, preconditioner: Preconditioner, point: np.ndarray
) -> likelihood.Outcome:
    """With the posteriors as (N, G)."""
    found = run(
        likelihood.outcome, objective.blocks, preconditioner, point, free_level=objective.free_level
    )
    chances = found.posteriors.reshape(found.log_likelihoods.size, -1)
    return found._replace(posteriors=chances[: objective.n_units])
