"""L-BFGS for a well-scaled loss, with backtracking.

The loss appears once in the program. With optax's line search, which the first step uses, a
mixture's likelihood takes several times as long to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MEMORY = 8
_MAX_EVALUATIONS = 150
_SHRINK = 0.3
_SUFFICIENT = 1e-4  # the share of the promised fall that a step must deliver
_ROUNDING = 8  # of the loss, in units of its last place


class _State(NamedTuple):
    point: Array  # (P,)
    value: Array
    gradient: Array  # (P,)
    step: Array  # (P,): to try next
    pairs: Array  # (memory, 2, P): steps and the changes in the gradient, with a product of one
    evaluations: Array


def descend(
    loss: Callable[[Array], tuple[Array, Array]], start: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The point at which the gradient's norm fell to `tolerance`, or the last, and its gradient.

    `loss` gives its value and its gradient, and has a Hessian near the identity.
    """
    slack = _ROUNDING * jnp.finfo(start.dtype).eps

    def advance(state: _State) -> _State:
        point, step = state.point + state.step, state.step
        value, gradient = loss(point)
        change = gradient - state.gradient
        bend = jnp.sum(step * change)
        pair = jnp.stack([step, change]) / jnp.sqrt(bend)
        pairs = jnp.where(bend > 0, jnp.concatenate([pair[None], state.pairs[:-1]]), state.pairs)
        moved = _State(point, value, gradient, _newton_step(pairs, gradient), pairs, state[-1])
        enough = _SUFFICIENT * jnp.sum(step * state.gradient) + slack * jnp.abs(state.value)
        shorter = state._replace(step=_SHRINK * step)
        accepted = value <= state.value + enough
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, shorter)
        return state._replace(evaluations=state.evaluations + 1)

    def unfinished(state: _State) -> Array:
        steep = jnp.isinf(state.value) | (jnp.sum(state.gradient**2) > tolerance**2)
        return steep & (state.evaluations < _MAX_EVALUATIONS)

    none, pairs = jnp.zeros_like(start), jnp.zeros((_MEMORY, 2, len(start)), start.dtype)
    first = _State(start, jnp.array(jnp.inf, start.dtype), none, none, pairs, jnp.int32(0))
    last = jax.lax.while_loop(unfinished, advance, first)
    return last.point, last.gradient


def _newton_step(pairs: Array, gradient: Array) -> Array:
    """The two-loop recursion. Pairs of zeros change nothing."""

    def down(rest: Array, pair: Array) -> tuple[Array, Array]:
        weight = jnp.sum(pair[0] * rest)
        return rest - weight * pair[1], weight

    def up(step: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        pair, weight = given
        return step + (weight - jnp.sum(pair[1] * step)) * pair[0], None

    rest, weights = jax.lax.scan(down, -gradient, pairs)
    bend = jnp.sum(pairs[0, 1] ** 2)
    return jax.lax.scan(up, rest / jnp.where(bend > 0, bend, 1), (pairs, weights), reverse=True)[0]
