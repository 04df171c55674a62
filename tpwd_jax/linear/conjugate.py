"""Conjugate gradients, for fixed effects that cross and so have no closed form."""

from collections.abc import Callable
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
    eps, most_steps = jnp.finfo(squares.dtype).eps, sum(a.size for a in jax.tree.leaves(diagonal))
    reciprocals, squares = lax.stop_gradient((reciprocals, squares))

    def descend(normal: Callable[[Any], Any], sums: Any, floor: Array | None) -> tuple[Any, Array]:
        def step(state: tuple) -> tuple:
            count, found, rest, direction, size = state
            image, active = normal(direction), size > floor
            curvature = _dot(direction, image)
            active &= curvature > 0
            length = jnp.where(active, size / nonzero(curvature), 0)
            found, rest = _moved(found, length, direction), _moved(rest, -length, image)
            scaled = jax.tree.map(jnp.multiply, rest, reciprocals)
            next_size = jnp.where(active, _dot(rest, scaled), 0)
            direction = _moved(scaled, next_size / nonzero(size), direction)
            return count + 1, found, rest, direction, next_size

        first = jax.tree.map(jnp.multiply, sums, reciprocals)
        floor = eps * _dot(sums, first) if floor is None else floor
        _, found, rest, *_ = lax.while_loop(
            lambda state: (state[0] < _STEPS_PER_EFFECT * most_steps) & (state[-1] > floor).any(),
            step,
            (0, jax.tree.map(jnp.zeros_like, sums), sums, first, _dot(sums, first)),
        )
        return found, _dot(rest, jax.tree.map(jnp.multiply, rest, reciprocals))

    def for_tangents(normal: Callable[[Any], Any], sums: Any) -> Any:
        return lax.custom_linear_solve(
            normal, sums, lambda *s: descend(*s, None)[0], symmetric=True
        )

    found, left = lax.custom_root(
        lambda effects: jax.tree.map(jnp.subtract, normal(effects), sums),
        jax.tree.map(jnp.zeros_like, sums),
        lambda *_: descend(normal, sums, eps**1.5 * squares),
        for_tangents,
        has_aux=True,
    )
    return found, ~(left > eps ** (2 * ACCURACY) * squares)


def _dot(a: Any, b: Any) -> Array:
    products = jax.tree.leaves(jax.tree.map(lambda u, v: (u * v).reshape(len(u), -1), a, b))
    return jnp.concatenate(products, axis=1).sum(1)


def _moved(start: Any, length: Array, direction: Any) -> Any:
    return jax.tree.map(lambda a, d: a + (length * d.T).T, start, direction)
