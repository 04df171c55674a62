"""Newton's method for the nuclear-norm slope of a balanced panel, from T x T cross products."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.nuclear.huber import huber
from tpwd_jax.core.nuclear.lbfgs import Minimum
from tpwd_jax.device.linalg import eigh, einsum, matmul, solve

_MAX_STEPS = 40
_SUFFICIENT = 1e-4  # the share of the promised fall that a step must deliver
# Cross products square the ratio of the largest singular value to the least that matters.
_MOST_RATIO = 100


class _Point(NamedTuple):
    slope: Array  # (K,)
    value: Array
    gradient: Array  # (K,)
    step: Array  # (K,): the next to try
    converged: Array
    trusted: Array  # whether rounding leaves the gradient enough digits


def newton(y: Array, x: Array, psi: Array) -> Minimum:
    """The slope that minimises `spectral_huber` of the residuals, for orthonormal x (N, T, K).

    It starts at zero, and halves a step that falls short. It gives up where the singular values
    above psi are too far apart.
    """
    columns, slack = jnp.moveaxis(x, -1, 0), 8 * jnp.finfo(y.dtype).eps
    if len(y) < y.shape[1]:
        y, columns = y.T, columns.mT

    def advance(state: tuple[_Point, Array]) -> tuple[_Point, Array]:
        at, steps = state
        tried = _evaluate(at.slope + at.step, y, columns, psi)
        enough = _SUFFICIENT * jnp.sum(at.step * at.gradient) + slack * jnp.abs(at.value)
        halved = at._replace(step=at.step / 2)
        chosen = partial(jnp.where, tried.value <= at.value + enough)
        return jax.tree.map(chosen, tried, halved), steps + 1

    def unfinished(state: Any) -> Array:
        at, steps = state
        return at.trusted & ~at.converged & (steps < _MAX_STEPS)

    none, unknown = jnp.zeros(len(columns), y.dtype), jnp.array(jnp.inf, y.dtype)
    first = _Point(none, unknown, none, none, jnp.array(False), jnp.array(True))
    at, steps = lax.while_loop(unfinished, advance, (first, jnp.int32(-1)))
    return Minimum(at.slope, at.converged & at.trusted, steps)


def _evaluate(slope: Array, y: Array, columns: Array, psi: Array) -> _Point:
    """For a tall y (N, T) and `columns` (K, N, T).

    The objective is a sum over the eigenvalues of R'R, in each of which its slope is half the
    `weights`. Its curvature has their divided differences, by Daleckii and Krein's formula.
    """
    residuals, eps = y - (slope[:, None, None] * columns).sum(0), jnp.finfo(y.dtype).eps
    axes = eigh(matmul(residuals.T, residuals))[1]
    residuals, columns = matmul(residuals, axes), matmul(columns, axes)
    values = jnp.linalg.norm(residuals, axis=0)
    raised = jnp.maximum(values, psi)
    weights = psi / raised
    gradient = -(columns * residuals * weights).sum((1, 2))

    a, b, above = raised[:, None], raised, values > psi
    straddles = above[:, None] != above
    gaps = jnp.where(straddles, (values[:, None] - values) * (values[:, None] + values), 1)
    differences = -psi / (a * b) * jnp.where(straddles, (a - b) / gaps, above / (a + b))
    moves = einsum("kis,it->kst", columns, residuals)
    moves += moves.mT
    hessian = _products(columns, weights) + _products(moves, differences / 2)

    # Over the norm of the clipped residuals, the gradient is their cosines with the regressors.
    norm = jnp.maximum(jnp.linalg.norm(jnp.minimum(values, psi)), eps * psi)
    ratio = raised[-1] / raised[0]
    converged = jnp.linalg.norm(gradient) <= norm * jnp.maximum(eps ** (2 / 3), eps * ratio**2)
    step = -solve(hessian, gradient)
    return _Point(slope, huber(values, psi), gradient, step, converged, ratio <= _MOST_RATIO)


def _products(matrices: Array, weights: Array) -> Array:
    """(K, K): the weighted sums of the products of `matrices` (K, M, T)."""
    return einsum("kit,lit->kl", matrices * weights, matrices)
