"""Poisson pseudo-likelihood: each of Newton's steps is a weighted regression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.device.linalg import AnyArray, namespace
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import LeastNorm

MOST_STEPS = 100
_SHORTEST_STEP = 2.0**-30


class Step(NamedTuple):
    start: Any  # the parameters, as a tree of arrays
    shift: Any  # likewise
    fitted: Array  # at the start
    change: Array  # that the shift makes in the logarithm of the mean
    absorbed: Any  # whether the regression's effects converged


class Maximum(NamedTuple):
    beta: AnyArray  # (K,); a combination that is not identified stays at zero
    index: AnyArray  # (N, T): the logarithm of the mean
    last_change: AnyArray  # (N, T), of the index
    identified: AnyArray  # (K,)
    converged: AnyArray


def relative_errors(y: AnyArray, fitted: AnyArray) -> AnyArray:
    xp = namespace(y, fitted)
    return xp.where(fitted > 0, y / xp.where(fitted > 0, fitted, 1) - 1, 0)


def ascend(y: Array, newton: Callable[[Any], Step], start: Any, tolerance: Any) -> tuple:
    """The parameters, the number of steps, and whether they converged.

    It stops after a step whose mean square, in logarithms and weighted by y, is below `tolerance`.
    """
    least = tolerance * y.sum()

    def step(state: tuple) -> tuple:
        at, shift, fitted, change, absorbed = newton(state[0])

        def overshoots(length: Array) -> Array:
            gain = (y * length * change - fitted * jnp.expm1(length * change)).sum()
            return ~(gain >= -least) & (length > _SHORTEST_STEP)

        length = lax.while_loop(overshoots, lambda length: length / 2, jnp.ones((), y.dtype))
        moved = jax.tree.map(lambda a, d: a + length * d, at, shift)
        return moved, state[1] + 1, ((fitted * change**2).sum() <= least) & absorbed

    return lax.while_loop(lambda s: ~s[2] & (s[1] < MOST_STEPS), step, (start, 0, False))


def maximise(
    cells: Cells, groups: Array, index: Array, tolerance: Array, max_groups: int, effects: Effects
) -> Maximum:
    """Fit log E y = `index` (N, T) + x'beta + the effects, given `groups` (N,)."""
    y, none = cells.y * cells.mass, jnp.zeros_like(cells.x[0, 0])

    def newton(at: tuple) -> Step:
        fitted = cells.mass * jnp.exp(at[1])
        working = cells._replace(y=relative_errors(y, fitted), weights=fitted)
        fit = working.regress(groups, max_groups, effects, design=LeastNorm)
        change = jnp.where(cells.observed, working.y - fit.errors, 0)
        absorbed = True if fit.converged is None else fit.converged
        # What is only to be reported starts from zero at each step.
        shift = fit.beta, change, change, fit.identified.astype(y.dtype)
        return Step((*at[:2], 0 * change, none), shift, fitted, change, absorbed)

    found, _, converged = ascend(y, newton, (none, index, 0 * index, none), tolerance)
    beta, index, change, identified = found
    return Maximum(beta, index, change, identified > 0, converged)
