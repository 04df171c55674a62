"""optax's L-BFGS with the stopping rule and the status that it does not bring."""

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


def minimise(
    objective: Callable[[Array], Array], start: Array, tolerance: Array, max_steps: int
) -> Minimum:
    """Descend from `start` until the gradient's norm is at most `tolerance`.

    `converged` is read off the gradient at the point returned, so a line search that fails
    quietly cannot pass for success. The search also ends when a step no longer moves the point.
    """
    solver = optax.lbfgs(
        linesearch=optax.scale_by_zoom_linesearch(40, initial_guess_strategy="one")
    )

    def unfinished(carry: Any) -> Array:
        _, _, _, gradient, moved, steps = carry
        return (jnp.linalg.norm(gradient) > tolerance) & moved & (steps < max_steps)

    def step(carry: Any) -> Any:
        point, state, value, gradient, _, steps = carry
        updates, state = solver.update(
            gradient, state, point, value=value, grad=gradient, value_fn=objective
        )
        following = point + updates
        # The line search has evaluated the new point already.
        value, gradient = (optax.tree.get(state, name) for name in ("value", "grad"))
        return following, state, value, gradient, jnp.any(following != point), steps + 1

    value, gradient = jax.value_and_grad(objective)(start)
    carry = (start, solver.init(start), value, gradient, jnp.array(True), jnp.int32(0))
    point, _, _, gradient, _, steps = jax.lax.while_loop(unfinished, step, carry)
    return Minimum(point, jnp.linalg.norm(gradient) <= tolerance, steps)
