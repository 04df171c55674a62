"""The search behind `gfe`: alternate assignment and least squares from many starts at once.

Both steps are one matrix product for a whole pool of starts. Starts need very different numbers
of steps, so one that has converged hands its slot to the next and never waits for the slowest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.compiling import run_loop
from tpwd_jax.device.linalg import AnyArray, matmul, orthonormalise, solve
from tpwd_jax.device.sharding import on_cpu
from tpwd_jax.linear.cells import demean, has_holes, residuals, stacked

# Most elements of the (G, pool, N) scores, and most starts in a pool. On a CPU the scores stay in
# the cache; on an accelerator a step must far outlast its launch.
_CPU, _ACCELERATOR = (2**15, 64), (2**25, 1024)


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
