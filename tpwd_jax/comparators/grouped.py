"""Bonhomme and Manresa's (2015) grouped fixed effects, their choice of G, and the oracle.

The search alternates assignment and least squares, each one matrix product for a whole pool of
starts. Starts need very different numbers of steps, so one that has converged hands its slot to the
next and never waits for the slowest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from tpwd_jax.comparators.outcome import ComparatorResult
from tpwd_jax.comparators.problem import Problem
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.device.linalg import AnyArray, matmul, orthonormalise, solve
from tpwd_jax.device.precision import precision
from tpwd_jax.device.sharding import on_cpu
from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.cells import demean, has_holes, residuals, stacked

STARTS = 1000
MOST_GROUPS = 5
# Most elements of the (G, pool, N) scores, and most starts in a pool. On a CPU the scores stay in
# the cache; on an accelerator a step must far outlast its launch.
_CPU, _ACCELERATOR = (2**15, 64), (2**25, 1024)


def gfe(y: Any, x: Any, n_groups: int, seed: int = 0, *, starts: Any = STARTS) -> ComparatorResult:
    """The partition into `n_groups` with the least sum of squares found from many starts.

    `starts` is their number, or their slopes (S, K). Each takes its first paths from the
    residuals of units picked at random. Cells may be missing.
    """
    problem = Problem("gfe", y, x, n_groups, seed, balanced=False)
    problem.require_spare_units()
    return _fit(problem, problem.n_groups, starts)


def gfe_bic(
    y: Any, x: Any, n_groups: int = MOST_GROUPS, seed: int = 0, *, starts: Any = STARTS
) -> ComparatorResult:
    """`gfe` with the number of groups, from 1 to `n_groups`, that has the least BIC."""
    problem = Problem("gfe_bic", y, x, n_groups, seed, balanced=False)
    problem.require_spare_units()
    nobs, counts = problem.data.n_cells, range(1, problem.n_groups + 1)
    n_parameters = np.array(counts) * problem.n_periods + problem.n_units + problem.n_terms
    if n_parameters[-1] >= nobs:
        raise TPWDError(
            f"gfe_bic with up to {n_groups} groups has {n_parameters[-1]:,} parameters for "
            f"{nobs:,} observations, and so no estimate of the variance. Use fewer groups."
        )
    fits = [_fit(problem, count, starts) for count in counts]
    ssr = np.array([fit.ssr for fit in fits])
    variance = ssr[-1] / (nobs - n_parameters[-1])
    return fits[np.argmin(ssr + variance * n_parameters * np.log(nobs))]


def oracle(
    y: Any, x: Any, groups: Any, *, n_groups: int | None = None, seed: int = 0
) -> ComparatorResult:
    """Regress y on x and the period effects of known groups, one label a row of y.

    So that all comparators can be called alike, `n_groups` is checked if given and `seed` ignored.
    """
    problem, labels = Problem("oracle", y, x, 1, 0, balanced=False), np.asarray(groups)
    if labels.shape != (len(y),):
        raise TPWDError(
            f"groups has shape {labels.shape}. Give one label for each of the {len(y)} rows of y."
        )
    codes, distinct = pd.factorize(labels[units := problem.panel.units])
    if codes.min() < 0:
        raise TPWDError(f"Unit {units[codes.argmin()]} has no group. Give every unit one.")
    if n_groups not in (None, len(distinct)):
        raise TPWDError(
            f"groups holds {counted(len(distinct), 'group')}, but n_groups is {n_groups}. "
            "Leave n_groups out."
        )
    return problem.given_groups(codes)


def draw_starts(problem: Problem, n_groups: int, starts: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each start's slope (S, K), and the distinct units (S, G) that found its groups."""
    slopes = problem.start_slopes(starts, rng := np.random.default_rng(problem.seed))
    founders = np.empty((len(slopes), n_groups), np.int32)
    # Floyd's sampling without replacement, for all starts at once and in no time linear in N.
    for column, top in enumerate(range(problem.n_units - n_groups, problem.n_units)):
        pick = rng.integers(0, top, len(slopes), endpoint=True)
        taken = (founders[:, :column] == pick[:, None]).any(axis=1)
        founders[:, column] = np.where(taken, top, pick)
    return slopes, founders


def _fit(problem: Problem, n_groups: int, starts: Any) -> ComparatorResult:
    slopes, founders = draw_starts(problem, n_groups, starts)
    if n_groups == 1:
        return problem.given_groups(np.zeros(problem.n_units, np.int32))
    with precision(problem.dtype):
        labels = best_partition(*problem.data.arrays, slopes, founders)
    return problem.given_groups(labels[: problem.n_units])


class _Pool(NamedTuple):
    beta: Array  # (B, K)
    alpha: Array  # (G, B, T)
    empty: Array  # (G, B)
    ssr: Array  # (B,)


class _Search(NamedTuple):
    pool: _Pool
    start: Array  # (B,): the start that each slot works on; S or more once there is none left
    best_ssr: Array
    best_groups: Array  # (N,)


def best_partition(
    y: Array, x: Array, observed: Array | None, slopes: AnyArray, founders: AnyArray
) -> AnyArray:
    """(N,) labels with the least sum of squares over the starts' local minima.

    Start s takes the slope `slopes[s]` (K,), and as paths the residuals of the G units
    `founders[s]`. The labels of padding mean nothing.
    """
    elements, most = _CPU if on_cpu() else _ACCELERATOR
    n_slots = max(1, min(elements // (len(y) * founders.shape[1]), most, len(founders)))
    return run_loop(_search, y, x, observed, slopes, founders, n_slots=n_slots)


def _search(
    y: Array, x: Array, observed: Array | None, slopes: Array, founders: Array, n_slots: int
) -> Array:
    n_units, n_starts, n_groups = len(y), *founders.shape
    # Period means and a change of basis alter no partition's fit, and keep the moments accurate.
    z = demean(stacked(y, x), observed, 0)
    x, to_slope = orthonormalise(z[..., :-1])
    z = stacked(z[..., -1], x).swapaxes(1, 2)  # (N, K + 1, T)
    slopes = solve(to_slope, slopes.T).T
    present = jnp.ones_like(y[:, :1]) if observed is None else observed.astype(y.dtype)
    unit_moments = jnp.sum(z[:, :, None] * z[:, None], axis=-1)
    moments = unit_moments.sum(0)

    def begin(start: Array) -> _Pool:
        start = jnp.minimum(start, n_starts - 1)
        own = z[founders[start].T].swapaxes(2, 3)
        alpha = residuals(own[..., -1], own[..., :-1], slopes[start][:, None])
        never = jnp.full(len(start), jnp.inf, y.dtype)
        return _Pool(slopes[start], alpha, jnp.zeros(alpha.shape[:2], bool), never)

    def advance(search: _Search) -> _Search:
        groups = _assign(z, present, unit_moments, search.pool)
        pool = _refit(z, present, moments, groups, n_groups)
        done = ~(pool.ssr < search.pool.ssr) & (search.start < n_starts)
        finished_ssr = jnp.where(done, pool.ssr, jnp.inf)
        winner = jnp.argmin(finished_ssr)
        better = finished_ssr[winner] < search.best_ssr
        start = jnp.where(done, search.start.max() + jnp.cumsum(done), search.start)
        fresh = begin(start)
        masks = _Pool(done[:, None], done[:, None], done, done)
        return _Search(
            jax.tree.map(jnp.where, masks, fresh, pool),
            start,
            jnp.where(better, finished_ssr[winner], search.best_ssr),
            jnp.where(better, groups[winner], search.best_groups),
        )

    slots = jnp.arange(n_slots)
    search = _Search(begin(slots), slots, jnp.array(jnp.inf, y.dtype), jnp.zeros(n_units, "int32"))
    return jax.lax.while_loop(lambda s: s.start.min() < n_starts, advance, search).best_groups


def _assign(z: Array, present: Array, unit_moments: Array, pool: _Pool) -> Array:
    """(B, N): each unit's nearest path; the worst-fitted unit refills an empty group."""
    n_groups, n_slots, _ = pool.alpha.shape
    weights = jnp.concatenate([-pool.beta, jnp.ones_like(pool.ssr)[:, None]], axis=1)
    # Squared distances less the unit's own sum of squares, which is the same for every path.
    directions = (-2 * weights[..., None] * pool.alpha[:, :, None]).reshape(n_groups, n_slots, -1)
    squares = pool.alpha**2
    lengths = matmul(squares, present.T) if has_holes(present) else squares.sum(-1, keepdims=True)
    scores = matmul(directions, z.reshape(len(z), -1).T)
    scores += jnp.where(pool.empty[..., None], jnp.inf, lengths)
    # Unrolled, as `argmin` is several times slower on a CPU.
    least, groups = scores[0], jnp.zeros(scores.shape[1:], "int32")
    for group in range(1, n_groups):
        groups = jnp.where(scores[group] < least, group, groups)
        least = jnp.minimum(scores[group], least)

    def refill() -> Array:
        products = (weights[:, :, None] * weights[:, None]).reshape(n_slots, -1)
        misfit = least + matmul(products, unit_moments.reshape(len(z), -1).T)
        misfit = jnp.where(present.any(1), misfit, -jnp.inf)
        moves = (jnp.arange(len(z)) == misfit.argmax(1)[:, None]) & pool.empty.any(0)[:, None]
        return jnp.where(moves, pool.empty.argmax(0).astype("int32")[:, None], groups)

    return jax.lax.cond(pool.empty.any(), refill, lambda: groups)


def _refit(z: Array, present: Array, moments: Array, groups: Array, n_groups: int) -> _Pool:
    """Least squares for each slot's partition (B, N), from its sums by group."""
    members = (groups == jnp.arange(n_groups, dtype="int32")[:, None, None]).astype(z.dtype)
    sums = matmul(members, z.reshape(len(z), -1)).reshape(*members.shape[:2], *z.shape[1:])
    counts = matmul(members, present)
    means = sums / jnp.maximum(counts, 1)[:, :, None]
    within = moments - jnp.sum(sums[:, :, :, None] * means[:, :, None], axis=(0, -1))
    # The ridge is rounding error beside orthonormal regressors. It lets a start pass through a
    # partition that absorbs one of them.
    ridge = jnp.finfo(z.dtype).eps ** 0.75 * jnp.eye(len(moments) - 1, dtype=z.dtype)
    beta = solve(within[:, :-1, :-1] + ridge, within[:, :-1, -1:])[..., 0]
    alpha = means[:, :, -1] - jnp.sum(means[:, :, :-1] * beta[..., None], axis=2)
    ssr = within[:, -1, -1] - jnp.sum(beta * within[:, :-1, -1], axis=1)
    return _Pool(beta, alpha, counts.sum(-1) == 0, ssr)
