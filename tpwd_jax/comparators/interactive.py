"""Bai's (2009) interactive fixed effects, with Moon and Weidner's (2017) bias correction."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.comparators.outcome import ComparatorResult
from tpwd_jax.comparators.problem import Problem
from tpwd_jax.core.nuclear.completion import complete
from tpwd_jax.core.tuning.rules import paper_psi
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import eigh, einsum, map_rows, matmul, orthonormalise, solve
from tpwd_jax.device.precision import precision
from tpwd_jax.device.sharding import on_cpu
from tpwd_jax.errors import TPWDError, counted, warn
from tpwd_jax.inference.instruments import independent
from tpwd_jax.linear.cells import residuals, stacked
from tpwd_jax.linear.covariance import covariance_of, without_zeros
from tpwd_jax.linear.fixed_effects import negligible_variation

_MAX_STEPS = 10_000
# Of a step's change in the fit, relative to the residuals: for every start, then for the best.
_ROUGH, _FINE = 1e-4, 1e-9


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
    problem = Problem("ife", y, x, n_groups, seed, balanced=True)
    n_factors, (n_units, n_periods, n_terms) = problem.n_groups, problem.panel.x.shape
    if n_terms == 0:
        raise TPWDError("ife estimates only a slope. Add regressors.")
    if max(n_units - n_factors, 0) * max(n_periods - n_factors, 0) <= n_terms:
        raise TPWDError(
            f"ife with {counted(n_factors, 'factor')} fits {counted(n_units, 'unit')} and "
            f"{counted(n_periods, 'period')} exactly. Use fewer factors than either."
        )
    with precision(problem.dtype):
        given = (problem.data.y, problem.data.x, _starts(starts, problem))
        layout = {"wide": n_units < n_periods, "at_once": not on_cpu()}
        beta, converged = run(least_squares, *given, n_factors=n_factors, **layout)
    found = _with_errors(problem, beta.astype(float), bias_correction, clustered)
    if not converged:
        warn(f"ife did not converge in {_MAX_STEPS:,} steps. Try other starts or fewer factors.")
    return found


def _starts(starts: Any, problem: Problem) -> np.ndarray:
    if not isinstance(starts, str):
        return problem.start_slopes(starts, np.random.default_rng(problem.seed))
    if starts != "nnr":
        raise TPWDError(
            f"starts={starts!r} is unknown. Give 'nnr', or a number of random starts such as 100."
        )
    # The printed penalty presumes an outcome whose spread is near 1, and at least 3 periods.
    psi = paper_psi(problem.n_units, max(problem.n_periods, 3)) * problem.panel.y.std()
    return run(_nuclear_start, *problem.data.arrays, np.array(psi))[None]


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
        annihilator = jnp.eye(len(factors), dtype=y.dtype) - matmul(factors, factors.T)
        within = jnp.sum(products * annihilator, axis=(2, 3))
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
        ends = map_rows(roughly, (beta,), products.size) if at_once else jax.lax.map(roughly, beta)
        beta, ssr, change, _ = ends
        best = beta[jnp.argmin(jnp.where(jnp.isfinite(change), ssr, jnp.inf))]
    best, _, _, steps = descend(best, _FINE)
    return matmul(to_slope, pooled + best), steps < _MAX_STEPS


def _with_errors(
    problem: Problem, beta: np.ndarray, bias_correction: bool, clustered: bool
) -> ComparatorResult:
    panel, data, kept = problem.panel, problem.data, slice(problem.n_groups)
    x, remainder = np.moveaxis(panel.x, -1, 0), panel.y - panel.x @ beta
    left, values, right = np.linalg.svd(remainder, full_matrices=False)
    loadings, values, factors = left[:, kept], values[kept], right[kept].T
    errors = remainder - loadings * values @ factors.T
    off_loadings, off_factors = x - loadings @ (loadings.T @ x), x - x @ factors @ factors.T
    net = (off_loadings - off_loadings @ factors @ factors.T).reshape(len(x), -1).T
    with precision(problem.dtype):
        floors = run(negligible_variation, np.dstack([data.x, data.y]), data.observed)
    basis, identified = independent(net, floors[:-1])
    if not identified.all():
        raise TPWDError(
            f"The factors of ife absorb the regressor {panel.terms[identified.argmin()]}. "
            "Use fewer factors, or remove it."
        )
    to_slope = np.linalg.inv(basis.T @ net)
    if bias_correction:
        # Moon and Weidner's T B2, N B3 and N B1: variances that differ by unit, by period, and
        # errors that feed into later regressors.
        squares, inverse = errors**2, loadings / values @ factors.T
        units, periods = squares.sum(1)[:, None] * off_loadings, squares.sum(0) * off_factors
        leads = np.triu(np.tril(factors @ factors.T, int(np.log(problem.n_periods))), 1)
        terms = np.sum(inverse * (units + periods) + errors @ leads * x, axis=(1, 2))
        beta = beta + to_slope @ to_slope.T @ terms
    by_cell = basis * errors.reshape(-1, 1) @ to_slope.T
    cov = covariance_of(by_cell.reshape(*errors.shape, -1).sum(1) if clustered else by_cell)
    exact = bool(np.linalg.norm(errors) <= _FINE * np.linalg.norm(remainder) + floors[-1])
    cov = without_zeros(cov, np.sum(by_cell**2, 0).astype(problem.dtype), exact)
    return problem.result(beta, cov, np.sum(errors**2), exact)
