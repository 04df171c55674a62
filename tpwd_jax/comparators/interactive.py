"""Bai's (2009) interactive fixed effects, with Moon and Weidner's (2017) bias correction."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.comparators.inputs import Problem, checked_counts, opened, start_slopes
from tpwd_jax.comparators.outcome import ComparatorResult, slope_result
from tpwd_jax.core.nuclear.completion import complete
from tpwd_jax.core.tuning.rules import paper_psi
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import eigh, einsum, map_rows, matmul, orthonormalise, solve, svd
from tpwd_jax.device.sharding import on_cpu
from tpwd_jax.errors import TPWDError, counted, warn
from tpwd_jax.linear.cells import residuals, stacked
from tpwd_jax.linear.covariance import covariance_of, without_zeros
from tpwd_jax.linear.fixed_effects import negligible_variation
from tpwd_jax.linear.regression import has_own_variation

_MAX_STEPS = 10_000
# Of a step's change in the fit, relative to the residuals: for every start, then for the best.
_ROUGH, _FINE = 1e-4, 1e-9


class _Inference(NamedTuple):
    bias: Array  # (K,)
    clustered: Array  # (K, K)
    by_cell: Array  # (K, K)
    ssr: Array
    exact: Array
    identified: Array  # (K,)


def ife(
    y: Any,
    x: Any,
    n_groups: int,
    seed: int = 0,
    *,
    starts: Any = "nnr",
    bias_correction: bool = False,
    clustered: bool = True,
) -> ComparatorResult:
    """Least squares for y = x'beta + `n_groups` factors with free loadings.

    Args:
        starts: "nnr" for the nuclear-norm slope, a number of random starts, or slopes (S, K).
        bias_correction: Remove the terms of order 1/N and 1/T that come from heteroskedasticity
            and from predetermined regressors, the latter over floor(log T) leads.
        clustered: Cluster the standard errors by unit. False gives Moon and Weidner's, which
            take the errors as uncorrelated and are too small when T is not far above `n_groups`.
    """
    n_factors, seed = checked_counts(n_groups, seed)
    with opened(y, x, "ife", balanced=True) as (panel, problem):
        _require_spare_cells(problem, n_factors)
        y, x, observed = problem.arrays
        slopes = _starts(starts, problem, float(panel.y.std()), seed)
        layout = {"wide": problem.n_units < problem.n_periods, "at_once": not on_cpu()}
        beta, converged = run(least_squares, y, x, slopes, n_factors=n_factors, **layout)
        found = run(_infer, y, x, observed, beta, n_factors=n_factors)
    if not found.identified.all():
        raise TPWDError(
            f"The factors of ife absorb the regressor {panel.terms[found.identified.argmin()]}. "
            "Use fewer factors, or remove it."
        )
    if not converged:
        message = (
            f"ife did not converge in {_MAX_STEPS:,} steps. Try other starts or fewer factors."
        )
        warn(message)
    cov = found.clustered if clustered else found.by_cell
    return slope_result(
        panel,
        beta - found.bias if bias_correction else beta,
        without_zeros(cov, np.diagonal(found.by_cell), bool(found.exact)),
        float(found.ssr),
        bool(found.exact),
    )


def _require_spare_cells(problem: Problem, n_factors: int) -> None:
    n_units, n_periods = problem.n_units, problem.n_periods
    if problem.n_terms == 0:
        raise TPWDError("ife estimates only a slope. Add regressors.")
    if max(n_units - n_factors, 0) * max(n_periods - n_factors, 0) <= problem.n_terms:
        raise TPWDError(
            f"ife with {counted(n_factors, 'factor')} fits {counted(n_units, 'unit')} and "
            f"{counted(n_periods, 'period')} exactly. Use fewer factors than either."
        )


def _starts(starts: Any, problem: Problem, spread: float, seed: int) -> np.ndarray:
    if not isinstance(starts, str):
        return start_slopes(starts, problem, np.random.default_rng(seed))
    if starts != "nnr":
        raise TPWDError(
            f"starts={starts!r} is unknown. Give 'nnr', or a number of random starts such as 100."
        )
    # The printed penalty presumes an outcome whose spread is near 1, and at least 3 periods.
    psi = paper_psi(problem.n_units, max(problem.n_periods, 3)) * spread
    return run(_nuclear_start, *problem.arrays, np.array(psi))[None]


def _nuclear_start(y: Array, x: Array, observed: Array, psi: Array) -> Array:
    return complete(y, x, observed, psi).first_step.beta


def least_squares(
    y: Array, x: Array, slopes: Array, n_factors: int, wide: bool, at_once: bool
) -> tuple[Array, Array]:
    """The best local minimum (K,) from the starts (S, K), and whether it converged.

    Each step takes the residuals' principal components, then the slope given those factors. Both
    need only the columns' cross-products over the panel's longer side, formed once: over periods
    if it is `wide`. With `at_once` the starts descend together, which pays on an accelerator alone,
    since each then takes as many steps as the slowest.
    """
    basis, to_slope = orthonormalise(x)
    pooled = jnp.sum(basis * y[..., None], axis=(0, 1))
    z = stacked(residuals(y, basis, pooled), basis)
    z = z.swapaxes(0, 1) if wide else z
    products = einsum("itc,isd->cdts", z, z)

    def step(state: tuple) -> tuple:
        beta, _, _, steps = state
        weights = jnp.append(-beta, 1)
        values, vectors = eigh(einsum("c,d,cdts->ts", weights, weights, products))
        factors = vectors[:, -n_factors:]
        within = jnp.sum(products * _annihilator(factors), axis=(2, 3))
        updated = solve(within[:-1, :-1], within[:-1, -1])
        return updated, values[:-n_factors].sum(), jnp.linalg.norm(updated - beta), steps + 1

    def descend(beta: Array, tolerance: float) -> tuple:
        floor = 1e3 * jnp.finfo(y.dtype).eps * jnp.linalg.norm(z[..., -1])

        def moving(state: tuple) -> Array:
            _, ssr, change, steps = state
            return (change > tolerance * jnp.sqrt(jnp.abs(ssr)) + floor) & (steps < _MAX_STEPS)

        start = (beta, jnp.zeros((), y.dtype), jnp.array(jnp.inf, y.dtype), 0)
        return jax.lax.while_loop(moving, step, start)

    beta = solve(to_slope, slopes.T).T - pooled
    best = beta[0]
    if len(beta) > 1:
        roughly = partial(descend, tolerance=_ROUGH)
        beta, ssr, change, _ = (
            map_rows(roughly, (beta,), products.size) if at_once else jax.lax.map(roughly, beta)
        )
        best = beta[jnp.argmin(jnp.where(jnp.isfinite(change), ssr, jnp.inf))]
    best, _, _, steps = descend(best, _FINE)
    return matmul(to_slope, pooled + best), steps < _MAX_STEPS


def _annihilator(vectors: Array) -> Array:
    return jnp.eye(len(vectors), dtype=vectors.dtype) - matmul(vectors, vectors.T)


def _infer(y: Array, x: Array, observed: Array, beta: Array, n_factors: int) -> _Inference:
    n_periods = y.shape[1]
    remainder = residuals(y, x, beta)
    left, values, right = svd(remainder)
    loadings, values, factors = left[:, :n_factors], values[:n_factors], right[:n_factors].T
    errors = remainder - matmul(loadings * values, factors.T)

    def off_loadings(z: Array) -> Array:
        return z - einsum("ir,rtk->itk", loadings, einsum("ir,itk->rtk", loadings, z))

    def off_factors(z: Array) -> Array:
        return z - einsum("tr,irk->itk", factors, einsum("tr,itk->irk", factors, z))

    basis, to_slope = orthonormalise(off_loadings(off_factors(x)))
    influence = matmul(basis * errors[..., None], to_slope.T)  # (N, T, K)
    by_unit, by_cell = influence.sum(1), influence.reshape(y.size, -1)

    # Moon and Weidner's T B2, N B3 and N B1: variances that differ by unit, by period, and errors
    # that feed into later regressors.
    squares, inverse = errors**2, matmul(loadings / values, factors.T)[..., None]
    units = jnp.sum(squares.sum(1)[:, None, None] * inverse * off_loadings(x), axis=(0, 1))
    periods = jnp.sum(squares.sum(0)[:, None] * inverse * off_factors(x), axis=(0, 1))
    leads = jnp.triu(jnp.tril(matmul(factors, factors.T), int(math.log(n_periods))), 1)
    feedback = jnp.sum(matmul(errors, leads)[..., None] * x, axis=(0, 1))
    return _Inference(
        bias=-matmul(to_slope, matmul(feedback + units + periods, to_slope)),
        clustered=covariance_of(by_unit),
        by_cell=covariance_of(by_cell),
        ssr=squares.sum(),
        exact=jnp.sqrt(squares.sum())
        <= _FINE * jnp.linalg.norm(remainder) + negligible_variation(y[..., None], observed)[0],
        identified=has_own_variation(to_slope, x, observed),
    )
