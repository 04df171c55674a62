"""An optax optimiser, with the stopping rule and the status that it does not bring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array


class Minimum(NamedTuple):
    point: Array
    converged: Array
    steps: Array
    gradient: Array


def minimise(
    objective: Callable[[Array], Array],
    start: Array,
    tolerance: Array,
    max_steps: int,
    optimizer: Any = None,
) -> Minimum:
    """Descend from `start`, by default with L-BFGS, until the gradient's norm is in `tolerance`.

    `converged` is read off the gradient at the point returned, so a line search that fails
    quietly cannot pass for success. The search also ends when a step no longer moves the point.
    """
    # Near the minimum a step's gain is lost in rounding, which the slack lets pass.
    slack = 16 * float(jnp.finfo(start.dtype).eps)
    search = optax.scale_by_backtracking_linesearch(
        40, decrease_factor=0.5, increase_factor=jnp.inf, rtol=slack
    )
    solver = optax.with_extra_args_support(optimizer or optax.lbfgs(linesearch=search))

    def step(carry: Any) -> Any:
        (point, _, steps, _), state, _ = carry
        value, gradient = jax.value_and_grad(objective)(point)
        updates, state = solver.update(
            gradient, state, point, value=value, grad=gradient, value_fn=objective
        )
        converged = jnp.linalg.norm(gradient) <= tolerance
        following = jnp.where(converged, point, point + updates)
        moves = jnp.any(jnp.abs(following - point) > 0) & (steps + 1 < max_steps)
        return (
            Minimum(jnp.where(moves, following, point), converged, steps + 1, gradient),
            state,
            moves,
        )

    carry = (Minimum(start, jnp.array(False), jnp.int32(-1), start), solver.init(start), True)
    return jax.lax.while_loop(lambda carry: carry[2], step, carry)[0]
