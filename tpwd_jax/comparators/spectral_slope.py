"""Chetverikov and Manresa's spectral estimator of the slope."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.comparators.inputs import checked_counts, opened
from tpwd_jax.comparators.outcome import ComparatorResult, slope_result
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import eigh, matmul, solve, triangular_factor
from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.cells import residuals


def spectral(y: Any, x: Any, n_groups: int, seed: int = 0) -> ComparatorResult:
    """The vertex of a quadratic through sums of eigenvalues. It draws nothing: `seed` is ignored.

    It assumes that the regressors, too, have `n_groups` groups, and yields no standard errors.
    """
    n_groups, _ = checked_counts(n_groups, seed)
    with opened(y, x, "spectral", balanced=True) as (panel, problem):
        if not panel.terms:
            raise TPWDError(
                "spectral estimates only a slope. Add regressors, or use post_spectral."
            )
        require_spare_eigenvalues("spectral", n_groups, *panel.y.shape)
        y, x, observed = problem.arrays
        beta = run(spectral_slope, y, x, np.asarray(observed)[:, 0], n_groups=n_groups)
    return slope_result(panel, require_finite("spectral", beta))


def require_spare_eigenvalues(name: str, n_groups: int, n_units: int, n_periods: int) -> None:
    # The matrix has trace 0 and rank min(N, T + 2) at most. Summing all its eigenvalues would
    # leave the quadratic to be fitted through rounding errors.
    if 2 * n_groups + 2 >= min(n_units, n_periods + 2):
        raise TPWDError(
            f"{name} with {counted(n_groups, 'group')} needs at least {2 * n_groups + 1} periods "
            f"and {2 * n_groups + 3} units to estimate a slope, but has {n_periods} and {n_units}. "
            "Use fewer groups."
        )


def require_finite(name: str, values: Any) -> np.ndarray:
    if not np.isfinite(values).all():
        raise TPWDError(
            f"{name} finds no slope: its objective is flat, as with noise-free data or regressors "
            "of low rank. Use gfe."
        )
    return values


def spectral_slope(y: Array, x: Array, included: Array, n_groups: int) -> Array:
    """(K,) from the units marked in `included` (N,); NaN where the objective is flat."""
    n_regressors = x.shape[-1]
    axes, (first, second) = np.eye(n_regressors), np.triu_indices(n_regressors, 1)
    points = np.vstack([np.zeros(n_regressors), axes, -axes, axes[first] + axes[second]])
    values, sizes = jax.lax.map(
        lambda beta: _eigenvalue_sum(residuals(y, x, beta), included, 2 * n_groups + 2),
        jnp.asarray(points, y.dtype),
    )
    level, up, down, across = jnp.split(values, [1, 1 + n_regressors, 1 + 2 * n_regressors])
    gradient, squares = (up - down) / 2, (up + down) / 2 - level
    cross = (across - up[first] - up[second] + level) / 2
    products = jnp.zeros_like(axes, y.dtype).at[first, second].set(cross)
    beta = -solve(jnp.diag(squares) + products + products.T, gradient) / 2
    rounding = 1e3 * jnp.finfo(y.dtype).eps * sizes[1 : 1 + n_regressors]
    return jnp.where(jnp.all(jnp.abs(squares) > rounding), beta, jnp.nan)


def _eigenvalue_sum(errors: Array, included: Array, count: int) -> tuple[Array, Array]:
    """The sum of the `count` eigenvalues largest in size of A_ij = |r_i - r_j|^2, and the largest.

    With s_i = |r_i|^2, A = s1' + 1s' - 2RR' is a product of matrices with T + 2 columns, so a QR
    factorisation gives its eigenvalues in time linear in N.
    """
    ones = included[:, None].astype(errors.dtype)
    centred = ones * (errors - jnp.sum(ones * errors, 0) / ones.sum())
    columns = jnp.hstack([jnp.sum(centred**2, 1, keepdims=True), ones, centred])
    triangle = triangular_factor(columns)
    outer, rest = triangle[:, :1] * triangle[:, 1], triangle[:, 2:]
    values = eigh(outer + outer.T - 2 * matmul(rest, rest.T))[0]
    largest = values[jnp.argsort(-jnp.abs(values))[:count]]
    return largest.sum(), jnp.abs(largest[0])
