"""Conjugate gradients: for fixed effects that cross, and for a mixture's Hessian."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.linear.cells import nonzero

# As `FixedEffects.accuracy`. The equations are solved to twice this power, which leaves a margin.
ACCURACY = 0.35
_STEPS_PER_EFFECT = 10  # one would do, but for rounding


def solve_normal_equations(
    normal: Callable[[Any], Any], sums: Any, diagonal: Any, squares: Array
) -> tuple[Any, Array]:
    """The effects that best fit P variables, as a tree like their weighted `sums`, each (P, ...).

    `normal` multiplies effects by the normal equations, which are singular but consistent, and have
    this `diagonal`. It stops at the rounding error of variables with sums of `squares` (P,).
    The second value (P,) says whether each came within `ACCURACY`. NaN is left to speak for itself.
    """
    reciprocals = jax.tree.map(lambda total: (total > 0) / nonzero(total), diagonal)
    eps = jnp.finfo(squares.dtype).eps
    most_steps = _STEPS_PER_EFFECT * sum(total.size for total in jax.tree.leaves(diagonal))
    reciprocals, squares = lax.stop_gradient((reciprocals, squares))

    found, left = lax.custom_root(
        lambda effects: jax.tree.map(jnp.subtract, normal(effects), sums),
        jax.tree.map(jnp.zeros_like, sums),
        lambda *_: conjugate_gradients(normal, sums, reciprocals, eps**1.5 * squares, most_steps),
        partial(solve_symmetric, most_steps=most_steps, reciprocals=reciprocals),
        has_aux=True,
    )
    return found, ~(left > eps ** (2 * ACCURACY) * squares)


def solve_symmetric(
    times: Callable[[Any], Any], sides: Any, most_steps: int, reciprocals: Any = 1, power: int = 1
) -> Any:
    """`conjugate_gradients` with derivatives, until the residuals' squares have fallen by this
    `power` of the float's precision."""

    def solve(times: Callable[[Any], Any], sides: Any) -> Any:
        size = _dot(sides, jax.tree.map(jnp.multiply, sides, reciprocals))
        floor = jnp.finfo(size.dtype).eps ** power * size
        return conjugate_gradients(times, sides, reciprocals, floor, most_steps)[0]

    return lax.custom_linear_solve(times, sides, solve, symmetric=True)


def conjugate_gradients(
    times: Callable[[Any], Any],
    sides: Any,
    reciprocals: Any,
    floor: Any,
    most_steps: int,
    flattest: Any = None,
) -> tuple[Any, Array]:
    """Solve P symmetric systems with right `sides`, a tree of (P, ...), and say what is left (P,).

    That is the residual's square under the preconditioner's `reciprocals`. A system ends when it
    falls to the `floor`, or at a direction without curvature. Given a diagonal that is the
    `flattest` allowed, a flatter direction takes that one's step, and is last.
    """

    def scaled(values: Any, by: Any = reciprocals) -> Any:
        return jax.tree.map(jnp.multiply, values, by)

    def step(state: tuple) -> tuple:
        count, found, rest, direction, size = state
        image, active = times(direction), size > floor
        curvature = _dot(direction, image)
        least = 0 if flattest is None else _dot(direction, scaled(direction, flattest))
        length = size / nonzero(jnp.maximum(jnp.abs(curvature), least))
        length = jnp.where(active & ((curvature > 0) | (least > 0)), length, 0)
        found, rest = _moved(found, length, direction), _moved(rest, -length, image)
        next_size = jnp.where(active & (curvature > least), _dot(rest, scaled(rest)), 0)
        direction = _moved(scaled(rest), next_size / nonzero(size), direction)
        return count + 1, found, rest, direction, next_size

    size = _dot(sides, scaled(sides))
    _, found, rest, *_ = lax.while_loop(
        lambda state: (state[0] < most_steps) & (state[-1] > floor).any(),
        step,
        (0, jax.tree.map(jnp.zeros_like, sides), sides, scaled(sides), size),
    )
    return found, _dot(rest, scaled(rest))


def _dot(a: Any, b: Any) -> Array:
    products = jax.tree.leaves(jax.tree.map(lambda u, v: (u * v).reshape(len(u), -1), a, b))
    return jnp.concatenate(products, axis=1).sum(1)


def _moved(start: Any, length: Array, direction: Any) -> Any:
    return jax.tree.map(lambda a, d: a + (length * d.T).T, start, direction)
