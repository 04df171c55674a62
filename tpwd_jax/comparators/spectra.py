"""Chetverikov and Manresa's spectral slope, and their post-spectral estimator."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.comparators.outcome import ComparatorResult
from tpwd_jax.comparators.problem import Problem
from tpwd_jax.device.buckets import bucket, padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.precision import precision
from tpwd_jax.errors import TPWDError, counted

_FIRST_RADIUS, _RADIUS_STEP = 1.0, 0.5


def spectral(y: Any, x: Any, n_groups: int, seed: int = 0) -> ComparatorResult:
    """The vertex of a quadratic through sums of eigenvalues. It draws nothing: `seed` is ignored.

    It assumes that the regressors, too, have `n_groups` groups, and yields no standard errors.
    """
    problem = Problem("spectral", y, x, n_groups, seed, balanced=True)
    if not problem.n_terms:
        raise TPWDError("spectral estimates only a slope. Add regressors, or use post_spectral.")
    return problem.result(_slope("spectral", problem.panel.y, problem.panel.x, problem.n_groups))


def post_spectral(
    y: Any, x: Any, n_groups: int, seed: int = 0, *, cross_fit: bool = True
) -> ComparatorResult:
    """At most `n_groups` groups from cross-fitted eigenvectors; `seed` splits the units in two.

    As its authors define it, the result depends on the order of the units, and on the units of
    y, since the radius of a group is one of 1, 1.5, 2, ... With `cross_fit=False` each half is
    projected on its own eigenvectors, which is less accurate, and matches the TPWD paper's tables.
    """
    problem = Problem("post_spectral", y, x, n_groups, seed, balanced=True)
    problem.require_spare_units()
    y, x, n_groups, n_units = problem.panel.y, problem.panel.x, problem.n_groups, problem.n_units
    if n_groups > problem.n_periods:
        raise TPWDError(
            f"post_spectral takes an eigenvector a group, so it cannot find {n_groups} groups "
            f"in {counted(problem.n_periods, 'period')}. Use fewer groups."
        )
    first = np.random.default_rng(problem.seed).permutation(n_units) < n_units // 2
    name, profiles = "post_spectral, on each half of the units,", np.empty_like(y)
    for half in (first, ~first):
        errors = y - x @ _slope(name, y[half], x[half], n_groups) if x.size else y
        factors = np.linalg.eigh(errors[half].T @ errors[half])[1][:, -n_groups:]
        projected = ~half if cross_fit else half
        profiles[projected] = errors[projected] @ factors @ factors.T
    with precision(problem.dtype):
        return problem.given_groups(classify(profiles, n_groups))


def _slope(name: str, y: np.ndarray, x: np.ndarray, n_groups: int) -> np.ndarray:
    n_units, n_periods, n_terms = x.shape
    # The matrix has trace 0 and rank min(N, T + 2) at most. Summing all its eigenvalues would
    # leave the quadratic to be fitted through rounding errors.
    if 2 * n_groups + 2 >= min(n_units, n_periods + 2):
        raise TPWDError(
            f"{name} with {counted(n_groups, 'group')} needs at least {2 * n_groups + 1} periods "
            f"and {2 * n_groups + 3} units to estimate a slope, but has {n_periods} and {n_units}. "
            "Use fewer groups."
        )
    axes, (first, second) = np.eye(n_terms), np.triu_indices(n_terms, 1)
    points = np.vstack([np.zeros(n_terms), axes, -axes, axes[first] + axes[second]])
    largest = np.array([_eigenvalues(y - x @ beta)[: 2 * n_groups + 2] for beta in points])
    level, up, down, across = np.split(largest.sum(1), [1, 1 + n_terms, 1 + 2 * n_terms])
    squares = np.diag((up + down) / 2 - level)
    squares[first, second] = squares[second, first] = (across - up[first] - up[second] + level) / 2
    rounding = 1e3 * np.finfo(float).eps * np.abs(largest[1 : 1 + n_terms, 0])
    if (np.abs(squares.diagonal()) <= rounding).any():
        raise TPWDError(
            f"{name} finds no slope: its objective is flat, as with noise-free data or regressors "
            "of low rank. Use gfe."
        )
    return np.linalg.solve(squares, down - up) / 4


def _eigenvalues(errors: np.ndarray) -> np.ndarray:
    """Those of A_ij = |r_i - r_j|^2 for the rows of `errors` (N, T), the largest in size first.

    With s_i = |r_i|^2, A = s1' + 1s' - 2RR' is a product of matrices with T + 2 columns, so a QR
    factorisation gives its eigenvalues in time linear in N.
    """
    centred = errors - errors.mean(0)
    columns = np.column_stack([np.sum(centred**2, 1), np.ones(len(errors)), centred])
    triangle: Any = np.linalg.qr(columns, mode="r")
    outer, rest = np.outer(*triangle.T[:2]), triangle[:, 2:]
    values = np.linalg.eigvalsh(outer + outer.T - 2 * rest @ rest.T)
    return values[np.argsort(-np.abs(values))]


def classify(profiles: np.ndarray, n_groups: int) -> np.ndarray:
    """(N,) labels at the smallest radius on the grid that opens at most `n_groups` groups."""
    radius, given = _FIRST_RADIUS, (padded(profiles, bucket(len(profiles))), len(profiles))
    while True:
        labels, refusal = run(_attempt, *given, np.float64(radius), n_groups=n_groups)
        if labels.max() < n_groups:
            return labels[: len(profiles)]
        # Every radius below the nearest refusal would repeat this attempt, so y in large units
        # costs no walk along the whole grid.
        radius = np.ceil(refusal / _RADIUS_STEP) * _RADIUS_STEP


def _attempt(profiles: Array, n_units: Array, radius: Array, n_groups: int) -> tuple:
    """Each row in turn joins the first group whose mean lies within the radius, or opens one.

    It ends at a group too many. With the labels comes the least distance that was refused.
    """
    slots = jnp.arange(n_groups + 1)

    def place(state: tuple) -> tuple:
        unit, sums, counts, labels, refusal = state
        gaps = jnp.linalg.norm(profiles[unit] - sums / jnp.maximum(counts, 1)[:, None], axis=1)
        group = jnp.argmax((gaps <= radius) | (counts == 0))
        sums, counts = sums.at[group].add(profiles[unit]), counts.at[group].add(1)
        refusal = gaps.min(initial=refusal, where=slots < group)
        return unit + 1, sums, counts, labels.at[unit].set(group), refusal

    start = (0, 0 * profiles[slots], 0 * slots, jnp.zeros(len(profiles), int), radius * jnp.inf)
    return lax.while_loop(lambda at: (at[0] < n_units) & (at[2][-1] == 0), place, start)[3:]
