"""Chetverikov and Manresa's post-spectral estimator: classify, then least squares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.comparators.inputs import checked_counts, opened, require_spare_units
from tpwd_jax.comparators.known_groups import grouped_result
from tpwd_jax.comparators.outcome import ComparatorResult
from tpwd_jax.comparators.spectral_slope import (
    require_finite,
    require_spare_eigenvalues,
    spectral_slope,
)
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import eigh, matmul
from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.cells import residuals

_FIRST_RADIUS, _RADIUS_STEP = 1.0, 0.5


def post_spectral(
    y: Any, x: Any, n_groups: int, seed: int = 0, *, cross_fit: bool = True
) -> ComparatorResult:
    """At most `n_groups` groups from cross-fitted eigenvectors; `seed` splits the units in two.

    As its authors define it, the result depends on the order of the units, and on the units of
    y, since the radius of a group is one of 1, 1.5, 2, ... With `cross_fit=False` each half is
    projected on its own eigenvectors, which is less accurate, and matches the TPWD paper's tables.
    """
    n_groups, seed = checked_counts(n_groups, seed)
    with opened(y, x, "post_spectral", balanced=True) as (panel, problem):
        n_units, n_periods = panel.y.shape
        require_spare_units("post_spectral", n_groups, n_units)
        if n_groups > n_periods:
            raise TPWDError(
                f"post_spectral takes an eigenvector a group, so it cannot find {n_groups} groups "
                f"in {counted(n_periods, 'period')}. Use fewer groups."
            )
        if panel.terms:
            name = "post_spectral, on each half of the units,"
            require_spare_eigenvalues(name, n_groups, n_units // 2, n_periods)
        first_half = np.random.default_rng(seed).permutation(n_units) < n_units // 2
        y, x, _ = problem.arrays
        halves = padded(np.column_stack([first_half, ~first_half]), len(y)).T
        by_half = run(_profiles, y, x, halves, n_groups=n_groups)
        source = first_half if cross_fit else ~first_half
        profiles = by_half[source.astype(int), np.arange(n_units)]
        profiles = padded(require_finite("post_spectral", profiles), len(y))
        labels = run(classify, profiles, n_units, n_groups=n_groups)
        return grouped_result(panel, problem, labels[:n_units])


def _profiles(y: Array, x: Array, halves: Array, n_groups: int) -> Array:
    """(2, N, T): residuals at each half's slope, projected on that half's top eigenvectors."""

    def seen_from(half: Array) -> Array:
        errors = residuals(y, x, spectral_slope(y, x, half, n_groups)) if x.size else y
        factors = eigh(matmul(errors.T * half, errors))[1][:, -n_groups:]
        return matmul(matmul(errors, factors), factors.T)

    return jax.lax.map(seen_from, halves)


def classify(profiles: Array, n_units: Array, n_groups: int) -> Array:
    """(N,) labels at the smallest radius on the grid that opens at most `n_groups` groups.

    Each of the first `n_units` rows in turn joins the first group whose mean lies within the
    radius, or opens one.
    """
    n_rows, n_periods = profiles.shape
    slots = jnp.arange(n_groups + 1)

    def place(state: tuple) -> tuple:
        unit, radius, sums, counts, labels, nearest_refusal = state
        gaps = jnp.linalg.norm(profiles[unit] - sums / jnp.maximum(counts, 1)[:, None], axis=1)
        group = jnp.argmax((gaps <= radius) | (counts == 0))
        refusal = jnp.min(jnp.where(slots < group, gaps, jnp.inf))
        return (
            unit + 1,
            radius,
            sums.at[group].add(profiles[unit]),
            counts.at[group].add(1),
            labels.at[unit].set(group),
            jnp.minimum(nearest_refusal, refusal),
        )

    def attempt(state: tuple) -> tuple:
        radius, _, labels = state
        sums = jnp.zeros((n_groups + 1, n_periods), profiles.dtype)
        *_, counts, labels, refusal = jax.lax.while_loop(
            lambda at: (at[0] < n_units) & (at[3][-1] == 0),
            place,
            (0, radius, sums, jnp.zeros_like(slots), labels, jnp.full_like(radius, jnp.inf)),
        )
        # Every radius below the nearest refusal would repeat this attempt, so y in large units
        # costs no walk along the whole grid.
        return jnp.ceil(refusal / _RADIUS_STEP) * _RADIUS_STEP, counts[-1] > 0, labels

    start = (jnp.array(_FIRST_RADIUS, profiles.dtype), True, jnp.zeros(n_rows, slots.dtype))
    return jax.lax.while_loop(lambda state: state[1], attempt, start)[2]
