"""Newton's method, for a convex objective with few unknowns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.nuclear.lbfgs import Minimum
from tpwd_jax.device.linalg import solve

_MAX_STEPS = 40
_SUFFICIENT = 1e-4  # the share of the promised fall that a step must deliver


def newton(objective: Callable[[Array], Array], start: Array, tolerance: Array) -> Minimum:
    """As `minimise`, in a few steps and a small program. A step that falls short is halved."""
    slack, identity = 8 * jnp.finfo(start.dtype).eps, jnp.eye(len(start), dtype=start.dtype)

    def advance(state: Any) -> Any:
        point, value, gradient, step, steps = state
        (tried, slope), curve = jax.linearize(jax.value_and_grad(objective), point + step)
        following = -solve(jax.vmap(curve)(identity)[1], slope)
        enough = _SUFFICIENT * jnp.sum(step * gradient) + slack * jnp.abs(value)
        moved, halved = (point + step, tried, slope, following), (point, value, gradient, step / 2)
        return *jax.tree.map(partial(jnp.where, tried <= value + enough), moved, halved), steps + 1

    def unfinished(state: Any) -> Array:
        _, _, gradient, _, steps = state
        return ((steps < 0) | (jnp.linalg.norm(gradient) > tolerance)) & (steps < _MAX_STEPS)

    none, unknown = jnp.zeros_like(start), jnp.array(jnp.inf, start.dtype)
    first = (start, unknown, none, none, jnp.int32(-1))
    point, value, gradient, _, steps = lax.while_loop(unfinished, advance, first)
    return Minimum(point, (jnp.linalg.norm(gradient) <= tolerance) & (value < unknown), steps)
