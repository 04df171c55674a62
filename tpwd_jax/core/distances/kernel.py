"""The paper's three distances on a batch of tiles.

With the Gram matrix M = W V'/T, mean_t (v_it - v_jt) w_kt is M_ki - M_kj. Each distance thus
compares two columns of a table, which takes O(N^3) operations in all and not O(N^3 T).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.core.distances import screening
from tpwd_jax.core.distances.pruning import Bound, order_witnesses, search
from tpwd_jax.core.distances.schedule import Schedule
from tpwd_jax.core.distances.tile import both_sides, fold, in_whole_steps, larger, sum_of_squares
from tpwd_jax.device.linalg import matmul


class Tables(NamedTuple):
    """What all the tiles of one panel read. Copies of the last unit fill up the blocks."""

    n_units: Array
    """Without padding. The witnesses beyond are zero."""

    table: Array
    """The Gram matrix, a column a unit, unless `screen` holds it; for Euclid's, V'/sqrt(T)."""
    order: Array
    """(N,): the witness in each row of the Gram matrix."""
    fingerprints: Array
    """(2, units): equal for identical units, whose products a library need not round alike."""
    valid: Array
    """Whether the input is finite, and small enough for its products to be."""
    bound: Bound | None
    screen: screening.Screen | None = None


def centred(v: Array, n_units: Array | int) -> Array:
    """`v` less its most central row: the same differences, without a large mean to round them.

    Unlike the mean itself, that row stays among the ordinary units when there is an outlier.
    Rows from `n_units` on are padding, and zero.
    """
    apart = jnp.abs(v - v.sum(axis=0) / n_units).sum(axis=1)
    never = jnp.full_like(apart, jnp.inf)
    return v - v[jnp.argmin(lax.select(jnp.arange(len(v)) < n_units, apart, never))]


def prepare(
    v: Array, witnesses: Array, n_units: Array | int, kind: str, schedule: Schedule
) -> Tables:
    """The tables for units `v` and `witnesses`, both (N, T) and zero from row `n_units` on."""
    (n_rows, n_periods), n_units = v.shape, jnp.asarray(n_units, jnp.int32)
    witnesses = v if kind == "euclidean" else witnesses
    valid = jnp.isfinite(4 * jnp.sum(v * v + witnesses * witnesses))
    columns = jnp.arange(schedule.blocks(n_rows) * schedule.side, dtype=jnp.int32)
    v = centred(v, n_units).at[jnp.minimum(columns, n_units - 1)].get(mode="promise_in_bounds")
    rows = columns[:n_rows]
    order, bound = rows, None
    if kind == "euclidean":
        table = in_whole_steps(v.T, schedule) / n_periods**0.5
        return Tables(n_units, table, order, _fingerprints(v), valid, bound)

    witnesses = witnesses / n_periods
    if kind == "triad" and schedule.prune:
        order, bound = order_witnesses(v, witnesses, schedule)
    elif kind == "triad" and schedule.lap:
        # Long witnesses win most often, and side by side they stay in the cache.
        order = jnp.argsort(-jnp.sum(witnesses**2, axis=1))
    witnesses = witnesses if order is rows else witnesses[order]
    if kind == "triad" and schedule.lap:
        position = jnp.zeros_like(rows).at[order].set(rows, unique_indices=True)
        screen = screening.make_screen(
            v, witnesses, position[jnp.minimum(columns, n_units - 1)], schedule
        )
        return Tables(n_units, v[:0], order, _fingerprints(v), valid, bound, screen)
    table = matmul(in_whole_steps(witnesses, schedule), v.T)
    if kind == "triad":
        # `larger` passes over NaN, so this leaves out k = i and k = j without a mask.
        table = table.at[rows, order].set(jnp.nan, unique_indices=True)
    return Tables(n_units, table, order, _fingerprints(v), valid, bound)


def tile_distances(
    tables: Tables, tiles: Array, kind: str, schedule: Schedule
) -> tuple[Array, Array | None]:
    """The (batch, side, side) distances, and the steps taken if the search was pruned."""
    low, high = (jnp.equal(*both_sides(half, tiles, schedule)) for half in tables.fingerprints)
    identical = low & high
    over_gaps = partial(fold, tables.table, tiles, schedule, lambda gap, _: gap)
    empty, steps = jnp.zeros(identical.shape, tables.table.dtype), None
    all_steps = -(-tables.n_units // schedule.step)

    def over_witnesses(visit: Callable, state: Any, at_least: Callable, settled: Array) -> tuple:
        if tables.bound is None:
            return visit(state, jnp.int32(0), all_steps), None
        return search(visit, state, at_least, tables.bound, tiles, schedule, settled)

    if kind == "euclidean":
        found = sum_of_squares(tables.table, tiles, schedule)
    elif kind == "triad_mean":
        found = over_gaps(lax.add, empty, 0, all_steps) / tables.n_units
    elif tables.screen is None:
        found, steps = over_witnesses(
            partial(over_gaps, larger), empty, lambda best: best, identical
        )
    else:
        place = tables.screen, tiles, schedule
        lead, steps = over_witnesses(
            partial(screening.advance, *place),
            screening.own_steps(*place),
            partial(screening.at_least, tables.screen),
            identical | screening.beyond_levels(*place),
        )
        found = screening.finish(*place, lead, identical)
    found = lax.select(identical, empty, found)
    return lax.select(tables.valid, found, jnp.full_like(found, jnp.nan)), steps


def tile_winners(tables: Tables, tiles: Array, schedule: Schedule) -> tuple[Array, Array]:
    """The (batch, side, side) triad distances, and a witness that attains each positive one."""
    distances, steps = tile_distances(tables, tiles, "triad", schedule)
    nowhere = jnp.zeros(distances.shape, tiles.dtype)

    def row_if_winning(gap: Array, row: Array) -> Array:
        return lax.select(lax.eq(gap, distances), lax.broadcast(row, gap.shape), nowhere)

    rows = fold(tables.table, tiles, schedule, row_if_winning, lax.max, nowhere, stop=steps)
    return distances, tables.order.at[rows].get(mode="clip")


def _fingerprints(v: Array) -> Array:
    """A 64-bit hash of each row, as (2, rows). Two different rows share it with chance 2^-64."""
    words = lax.bitcast_convert_type(jnp.where(v == 0, 0, v), jnp.uint32).reshape(len(v), -1)
    rng = np.random.default_rng(0)
    mixed = words
    for odd in rng.integers(2**32, size=(3, 2, 1, words.shape[1]), dtype=np.uint32) | 1:
        mixed = (mixed ^ (mixed >> 16)) * odd
    return (mixed ^ (mixed >> 16)).sum(axis=2, dtype=jnp.uint32)
