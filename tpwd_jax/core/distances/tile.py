"""The one loop under every distance: fold the rows of a table into a batch of tiles."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.distances.schedule import Schedule


def fold(
    table: Array,
    tiles: Array,
    schedule: Schedule,
    term: Callable[[Array, Array], Array],
    merge: Callable[[Array, Array], Array],
    result: Array,
    start: Array | int = 0,
    stop: Array | int | None = None,
) -> Array:
    """Merge `term(|table[k, i] - table[k, j]|, k)` into the result for (i, j), over rows k.

    `table` has whole steps of rows and whole blocks of columns; `start` and `stop` count steps.
    `tiles` is (batch, 2), and `result` (batch, side, side). Zero must be neutral for `merge`.
    """
    steps = table.reshape(len(table) // schedule.step, schedule.step, -1, schedule.side)

    def spread(strips: Array, k: int, axis: int) -> Array:
        row = lax.index_in_dim(strips, k, axis=1, keepdims=False)
        return lax.broadcast_in_dim(row, result.shape, (0, axis))

    def one_step(index: Array | int, result: Array) -> Array:
        left, right = (steps.at[index, :, at].get(mode="promise_in_bounds") for at in tiles.T)
        first = jnp.asarray(index * schedule.step, tiles.dtype)
        # Unrolled, a step fuses into one pass over the tiles; XLA's own reductions are ten times
        # slower on a CPU. Two running results let consecutive merges overlap.
        running, other = result, jnp.zeros_like(result)
        for k in range(schedule.step):
            gap = lax.abs(lax.sub(spread(left, k, axis=1), spread(right, k, axis=2)))
            running, other = other, merge(running, term(gap, first + k))
        return merge(running, other)

    def apart(index: Array, parts: Array) -> Array:
        part = one_step(index, jnp.zeros_like(result))
        return lax.dynamic_update_index_in_dim(parts, part, index, 0, allow_negative_indices=False)

    n_steps = len(steps)
    stop = n_steps if stop is None else stop
    if not schedule.at_once:
        return lax.fori_loop(start, stop, one_step, result)
    if n_steps == 1:
        return one_step(0, result)
    parts = lax.fori_loop(start, stop, apart, jnp.zeros((n_steps, *result.shape), result.dtype))
    return reduce(merge, parts, result)


def sum_of_squares(table: Array, tiles: Array, schedule: Schedule) -> Array:
    """The squared Euclidean distances between columns of `table`: (batch, side, side)."""
    empty = jnp.zeros((len(tiles), schedule.side, schedule.side), table.dtype)
    return fold(table, tiles, schedule, lambda gap, _: gap * gap, lax.add, empty)


def larger(best: Array, candidate: Array) -> Array:
    """The maximum, passing over a NaN candidate.

    This is one CPU instruction, where `jnp.maximum` needs several to propagate NaN.
    """
    return lax.select(lax.gt(candidate, best), candidate, best)


def both_sides(values: Array, tiles: Array, schedule: Schedule) -> tuple[Array, Array]:
    """A value for each unit, laid out as (batch, side, 1) for i and (batch, 1, side) for j."""
    blocks = values.reshape(-1, schedule.side)
    return blocks[tiles[:, 0], :, None], blocks[tiles[:, 1], None, :]


def in_whole_steps(rows: Array, schedule: Schedule) -> Array:
    """`rows` followed by rows of zeros, which add nothing to any distance."""
    return jnp.pad(rows, ((0, -len(rows) % schedule.step), (0, 0)))
