"""Step 1: a preliminary slope from the nuclear-norm regularised least squares problem."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.core.nuclear.huber import singular_values, spectral_huber
from tpwd_jax.device.linalg import inverse, matmul, orthonormalise
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.cells import as_panel, as_scalar, has_holes, patterns, real_units, residuals
from tpwd_jax.linear.conjugate import solve_symmetric
from tpwd_jax.linear.minimising import minimise
from tpwd_jax.linear.regression import has_own_variation, least_squares

MAX_STEPS = 1000


class FirstStep(NamedTuple):
    beta: Array  # (K,)
    converged: Array  # whether the first-order condition holds at beta
    steps: Array  # of the solver


class Completion(NamedTuple):
    """A first step together with the residual matrix that it completes."""

    first_step: FirstStep
    singular_values: Array  # of that matrix over sqrt(NT); the low-rank part keeps those above psi


@jax.jit
@default_rules()
def nnr_objective(beta: ArrayLike, y: ArrayLike, x: ArrayLike, psi: ArrayLike) -> Array:
    """The concentrated objective. beta: (K,); y: (N, T); x: (N, T, K); psi > 0."""
    y, x = as_panel(y, x)
    beta = jnp.asarray(beta, y.dtype)
    if beta.shape != x.shape[-1:]:
        raise TPWDError(f"beta has shape {beta.shape}. Give one number a regressor.")
    return spectral_huber(residuals(y, x, beta) / math.sqrt(y.size), as_scalar("psi", psi, y))


@partial(jax.jit, static_argnames="optimizer")
@default_rules()
def nnr(y: ArrayLike, x: ArrayLike, psi: ArrayLike, *, optimizer: Any = None) -> FirstStep:
    """The minimiser of `nnr_objective`, differentiable by the implicit function theorem.

    `optimizer` is any of optax's, in place of L-BFGS. It works where the regressors are
    orthonormal and the pooled residuals have a length of one, so its steps need no units.
    """
    y, x = as_panel(y, x)
    psi = as_scalar("psi", psi, y)
    return _nan_unless(_full_rank(x) & (psi > 0), complete(y, x, None, psi, optimizer).first_step)


@partial(jax.jit, static_argnames="optimizer")
@default_rules()
def nn(y: ArrayLike, x: ArrayLike, *, optimizer: Any = None) -> FirstStep:
    """The slope that minimises the nuclear norm of the residuals: `nnr` as psi falls to zero."""
    y, x = as_panel(y, x)
    return _nan_unless(_full_rank(x), complete(y, x, None, None, optimizer).first_step)


def _full_rank(x: Array) -> Array:
    _, to_slope = orthonormalise(jax.lax.stop_gradient(x))
    return jnp.all(has_own_variation(to_slope, x, None))


def _nan_unless(valid: Array, found: FirstStep) -> FirstStep:
    return FirstStep(jnp.where(valid, found.beta, jnp.nan), found.converged & valid, found.steps)


def complete(
    y: Array, x: Array, observed: Array | None, psi: Array | None, optimizer: Any = None
) -> Completion:
    """`nnr`, or `nn` where `psi` is None, on the observed cells; y and x are 0 in the others.

    Minimising over the missing residuals along with the slope is the soft-impute problem, so
    missing cells only add unknowns to the same convex objective.
    """
    # Any fixed change of variables leaves the solution and its derivatives as they are. This one
    # makes the regressors orthonormal and the start the OLS slope, whatever the data's units.
    fixed_y, fixed_x = jax.lax.stop_gradient((y, x))
    _, to_slope = orthonormalise(fixed_x)
    start = least_squares(fixed_y, fixed_x)
    size = jnp.linalg.norm(residuals(fixed_y, fixed_x, start))
    size = jnp.where(size > 0, size, 1)
    target, regressors = residuals(y, x, start) / size, matmul(x, to_slope)

    n_units = real_units(y, observed).sum()
    scale = jnp.sqrt(n_units * y.shape[1])
    if psi is None:
        # The nuclear norm has kinks where the rank drops. A tiny psi rounds them off, and leaves
        # the minimiser exactly where it is unless it sits on one.
        spectrum = singular_values(jax.lax.stop_gradient(target))
        eps = jnp.finfo(y.dtype).eps
        scaled_psi = jnp.maximum(eps**0.3 * _typical(spectrum, n_units), eps**0.5)
    else:
        scaled_psi = psi.astype(y.dtype) * scale / size
    missing = 1 - patterns(y, observed) if has_holes(observed) else None
    unknowns, converged, steps = _solve(optimizer, target, regressors, missing, scaled_psi, n_units)

    beta = start + size * matmul(to_slope, unknowns[: x.shape[-1]])
    completed = jax.lax.stop_gradient(_completed(unknowns, target, regressors, missing))
    values = singular_values(completed) * size / scale
    return Completion(FirstStep(beta, converged > 0, steps.astype(jnp.int32)), values)


def _typical(values: Array, n_units: Array) -> Array:
    """The median of rising singular values, without the zeros that padding adds."""
    count = jnp.minimum(n_units.astype(jnp.int32), len(values))
    return (values[-1 - (count - 1) // 2] + values[-1 - count // 2]) / 2


def _completed(unknowns: Array, y: Array, x: Array, missing: Array | None) -> Array:
    """The residuals at `unknowns`: K coefficients, then one value a cell if any is missing."""
    matrix = residuals(y, x, unknowns[: x.shape[-1]])
    if missing is None:
        return matrix
    return matrix + missing * unknowns[x.shape[-1] :].reshape(y.shape)


def _loss(unknowns: Array, y: Array, x: Array, missing: Array | None, psi: Array) -> Array:
    return spectral_huber(_completed(unknowns, y, x, missing), psi)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    optimizer: Any, y: Array, x: Array, missing: Array | None, psi: Array, n_units: Array
) -> tuple[Array, Array, Array]:
    """The minimiser of `_loss`, then its status and steps as floats, which can carry tangents."""
    start = jnp.zeros(x.shape[-1] + (0 if missing is None else y.size), y.dtype)
    if start.size == 0:
        return start, jnp.ones((), y.dtype), jnp.zeros((), y.dtype)
    # Dividing by the norm of the clipped residuals turns the gradient into their cosines with
    # the regressors, so that one tolerance serves every psi.
    values = singular_values(y)
    eps = jnp.finfo(y.dtype).eps
    norm = jnp.maximum(jnp.linalg.norm(jnp.minimum(values, psi)), eps * psi)

    def tolerance(at: Array) -> Array:
        """It cannot go below the rounding error of the smaller singular vectors."""
        rounding = 10 * eps * values[-1] / jnp.maximum(_typical(at, n_units), psi)
        return jnp.clip(rounding, eps ** (2 / 3 if missing is None else 1 / 2), eps**0.25)

    objective = jax.jit(lambda at: _loss(at, y, x, missing, psi) / norm)  # so it is traced once
    point, _, steps, gradient = minimise(objective, start, tolerance(values), MAX_STEPS, optimizer)
    # The residuals at a start that is far off hide how small those are.
    at_end = tolerance(singular_values(_completed(point, y, x, missing)))
    converged = jnp.linalg.norm(gradient) <= jnp.maximum(tolerance(values), at_end)
    return point, converged.astype(y.dtype), steps.astype(y.dtype)


@_solve.defjvp
@default_rules()
def _solve_jvp(optimizer: Any, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # The gradient stays zero along the solution: H d(unknowns) + d(gradient) = 0.
    unknowns, converged, steps = solution = _solve(optimizer, *primals)
    gradient, primals, tangents = jax.grad(_loss), primals[:-1], tangents[:-1]
    _, shift = jax.jvp(lambda *data: gradient(unknowns, *data), primals, tangents)

    def curvature(direction: Array) -> Array:
        return jax.jvp(lambda at: gradient(at, *primals), (unknowns,), (direction,))[1]

    if unknowns.size == 0:
        tangent = unknowns
    elif primals[2] is None:
        hessian = jax.vmap(curvature)(jnp.eye(unknowns.size, dtype=unknowns.dtype))
        tangent = -matmul(inverse(hessian), shift)
    else:  # an unknown a cell: too many for a dense Hessian
        tangent = solve_symmetric(jax.vmap(curvature), -shift[None], MAX_STEPS)[0]
    return solution, (tangent, jnp.zeros_like(converged), jnp.zeros_like(steps))
