"""Bonhomme and Manresa's (2015) grouped fixed effects, and their choice of G by BIC."""

from typing import Any

import numpy as np

from tpwd_jax.comparators.alternation import best_partition
from tpwd_jax.comparators.inputs import (
    Problem,
    checked_counts,
    opened,
    require_spare_units,
    start_slopes,
)
from tpwd_jax.comparators.known_groups import grouped_result
from tpwd_jax.comparators.outcome import ComparatorResult
from tpwd_jax.errors import TPWDError
from tpwd_jax.mixture.price import price
from tpwd_jax.panel import Panel

STARTS = 1000
MOST_GROUPS = 5


def gfe(y: Any, x: Any, n_groups: int, seed: int = 0, *, starts: Any = STARTS) -> ComparatorResult:
    """The partition into `n_groups` with the least sum of squares found from many starts.

    `starts` is their number, or their slopes (S, K). Each takes its first paths from the
    residuals of units picked at random. Cells may be missing.
    """
    n_groups, seed = checked_counts(n_groups, seed)
    with opened(y, x, "gfe", balanced=False) as (panel, problem):
        require_spare_units("gfe", n_groups, problem.n_units)
        return _search(panel, problem, n_groups, seed, starts)


def gfe_bic(
    y: Any, x: Any, n_groups: int = MOST_GROUPS, seed: int = 0, *, starts: Any = STARTS
) -> ComparatorResult:
    """`gfe` with the number of groups, from 1 to `n_groups`, that has the least BIC."""
    n_groups, seed = checked_counts(n_groups, seed)
    with opened(y, x, "gfe_bic", balanced=False) as (panel, problem):
        require_spare_units("gfe_bic", n_groups, problem.n_units)
        nobs, counts = int(panel.observed.sum()), range(1, n_groups + 1)
        n_parameters = np.array(counts) * problem.n_periods + problem.n_units + problem.n_terms
        if n_parameters[-1] >= nobs:
            raise TPWDError(
                f"gfe_bic with up to {n_groups} groups has {n_parameters[-1]:,} parameters for "
                f"{nobs:,} observations, and so no estimate of the variance. Use fewer groups."
            )
        fits = [_search(panel, problem, count, seed, starts) for count in counts]
    ssr = np.array([fit.ssr for fit in fits])
    variance = ssr[-1] / (nobs - n_parameters[-1])
    return fits[np.argmin(ssr + variance * n_parameters * price(1, nobs))]


def draw_starts(
    problem: Problem, n_groups: int, seed: int, starts: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each start's slope (S, K), and the distinct units (S, G) that found its groups."""
    rng = np.random.default_rng(seed)
    slopes = start_slopes(starts, problem, rng)
    founders = np.empty((len(slopes), n_groups), np.int32)
    # Floyd's sampling without replacement, for all starts at once and in no time linear in N.
    for column, top in enumerate(range(problem.n_units - n_groups, problem.n_units)):
        pick = rng.integers(0, top, len(slopes), endpoint=True)
        taken = (founders[:, :column] == pick[:, None]).any(axis=1)
        founders[:, column] = np.where(taken, top, pick)
    return slopes, founders


def _search(
    panel: Panel, problem: Problem, n_groups: int, seed: int, starts: Any
) -> ComparatorResult:
    slopes, founders = draw_starts(problem, n_groups, seed, starts)
    if n_groups == 1:
        return grouped_result(panel, problem, np.zeros(problem.n_units, np.int32))
    labels = best_partition(*problem.arrays, slopes, founders)
    return grouped_result(panel, problem, labels[: problem.n_units])
