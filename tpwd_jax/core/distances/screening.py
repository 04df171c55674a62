"""The triad distance on a CPU: find each pair's witness in 16-bit integers, and finish exactly.

A vector register holds four times as many of these as of float64. With the Gram matrix rounded
down to whole levels, every gap errs by less than one level. So the winner lies in a step of
witnesses whose largest gap is at most one level below the best. Nearly always there is one such
step, and only its gaps are taken in full precision. A pair with several takes all its gaps so.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.distances.schedule import Schedule
from tpwd_jax.core.distances.tile import both_sides, fold, larger
from tpwd_jax.device.linalg import matmul

_LEVELS = 2**14 - 1  # on each side of zero, so that a gap fits in 16 bits
_OPEN = 2**15 - 1
_TIED = -1
# Up to so many units, if far beyond the others, do not set the size of a level.
_OUTLIERS = 8
_ROWS_AT_A_TIME, _PAIRS_AT_A_TIME = 8, 48
# A pair by itself costs as much as this many in a tile.
_COST_ALONE = 8


class Screen(NamedTuple):
    """The Gram matrix in two precisions, with its witnesses in whole laps."""

    exact: Array
    """(units, witnesses), with NaN where a unit meets itself."""
    coarse: Array
    """(blocks, steps, step + 1, side), in levels. The last row of a step caps its gaps: at zero for
    the units among its witnesses, whose pairs meet that step in `own_steps`."""
    level: Array
    position: Array
    """(units,): of each among the witnesses."""
    clipped: Array
    """(units,): whether it reaches beyond the levels."""


class Lead(NamedTuple):
    """For each pair (batch, side, side), among the witnesses so far."""

    best: Array
    """The largest gap, in levels."""
    step: Array
    """The one step that may hold the winner, or `_TIED`."""


def make_screen(v: Array, witnesses: Array, position: Array, schedule: Schedule) -> Screen:
    """For units `v` in whole blocks, which are the `witnesses` at `position`."""
    witnesses = jnp.pad(witnesses, ((0, -len(witnesses) % (schedule.lap * schedule.step)), (0, 0)))
    units = jnp.arange(len(v), dtype=jnp.int32)
    gram = matmul(v, witnesses.T).at[units, position].set(0, unique_indices=True)
    extents = jnp.maximum(gram.max(1), -gram.min(1))
    largest = lax.top_k(extents, _OUTLIERS + 1)[0]
    limit = jnp.maximum(jnp.minimum(largest[0], 2 * largest[-1]), _OPEN * jnp.finfo(v.dtype).tiny)
    # Going through `limit` puts this after the extents, so that it needs no copy of the matrix.
    exact = gram.at[units, position].set(limit * jnp.nan, unique_indices=True)

    def in_levels(block: Array, homes: Array) -> Array:
        # A second product is faster than a transposition.
        levels = jnp.clip(matmul(witnesses, block.T) * (_LEVELS / limit), -_LEVELS, _LEVELS)
        levels = jnp.floor(levels).astype(jnp.int16).reshape(-1, schedule.step, schedule.side)
        caps = (jnp.arange(len(levels))[:, None, None] != homes) * jnp.int16(_OPEN)
        return jnp.concatenate([levels, caps], axis=1)

    homes = position.reshape(-1, schedule.side) // schedule.step
    coarse = lax.map(lambda of: in_levels(*of), (v.reshape(*homes.shape, -1), homes))
    return Screen(exact, coarse, limit / _LEVELS, position, extents > limit)


def own_steps(screen: Screen, tiles: Array, schedule: Schedule) -> Lead:
    """The lead among the two steps that hold a pair's own units, which are left out of them."""
    positions = screen.position.reshape(-1, schedule.side)

    def seen_from(blocks: Array) -> Array:
        rows, columns = blocks
        own, others = positions[rows][:, :, None], positions[columns][:, None, :]
        home = own[..., 0] // schedule.step
        left = screen.coarse[rows[:, None], home, :, jnp.arange(schedule.side)]
        right = screen.coarse[columns[:, None], home]
        first = home[..., None] * schedule.step
        slots = [jnp.clip(at - first, -1, schedule.step).astype(jnp.int16) for at in (own, others)]
        gaps = [
            jnp.abs(left[:, :, k, None] - right[:, :, k]) * ((slots[0] != k) & (slots[1] != k))
            for k in range(schedule.step)
        ]
        return _merged(lax.max, gaps)

    by_row, by_column = lax.map(seen_from, jnp.stack([tiles.T, tiles.T[::-1]]))
    by_column = by_column.mT
    homes = both_sides((screen.position // schedule.step).astype(jnp.int16), tiles, schedule)
    step = jnp.where(by_row > by_column, *homes)
    return Lead(lax.max(by_row, by_column), jnp.where(abs(by_row - by_column) > 1, step, _TIED))


def advance(
    screen: Screen, tiles: Array, schedule: Schedule, lead: Lead, start: Array, stop: Array
) -> Lead:
    """The lead after the laps that begin from step `start` up to `stop`, but for `own_steps`."""
    lap, side = schedule.lap, schedule.side
    coarse = screen.coarse.reshape(len(screen.coarse), -1, lap, schedule.step + 1, side)

    def one_lap(index: Array, lead: Lead) -> Lead:
        left, right = (coarse.at[at, index].get(mode="promise_in_bounds") for at in tiles.T)
        *rows, caps = [
            (left[:, :, k, :, None], right[:, :, k, None]) for k in range(schedule.step + 1)
        ]
        maxima = jnp.minimum(
            _merged(lax.max, [jnp.abs(a - b) for a, b in rows]), jnp.minimum(*caps)
        )
        by_step = [maxima[:, s] for s in range(lap)]
        best = _merged(lax.max, [lead.best, *by_step])
        # The sum tells how many steps are within a level, and which if there is one.
        votes = _merged(
            lax.add, [(m >= best - 1) * jnp.int16(lap + s) for s, m in enumerate(by_step)]
        )
        alone = (votes < 2 * lap) & (lead.best < best - 1)
        step = jnp.where(alone, ((index - 1) * lap).astype(jnp.int16) + votes, _TIED)
        return Lead(best, jnp.where(votes == 0, lead.step, step))

    return lax.fori_loop(-(-start // lap), -(-stop // lap), one_lap, lead)


def at_least(screen: Screen, lead: Lead) -> Array:
    """A lower bound on each distance."""
    return (lead.best - 1) * screen.level


def beyond_levels(screen: Screen, tiles: Array, schedule: Schedule) -> Array:
    """The pairs (batch, side, side) of which the levels tell nothing."""
    return jnp.logical_or(*both_sides(screen.clipped, tiles, schedule))


def finish(screen: Screen, tiles: Array, schedule: Schedule, lead: Lead, settled: Array) -> Array:
    """The exact distances (batch, side, side), but for the pairs that are `settled`."""
    exact, step = screen.exact, schedule.step
    i, j = both_sides(jnp.arange(len(exact), dtype=jnp.int32), tiles, schedule)
    steps = exact.reshape(len(exact), -1, step)

    def in_winning_step(rows: tuple[Array, Array]) -> Array:
        units, winner = rows[0], jnp.maximum(rows[1], 0).astype(jnp.int32)
        left, right = (steps.at[at, winner].get(mode="promise_in_bounds") for at in (units, j))
        return _largest([jnp.abs(left[..., k] - right[..., k]) for k in range(step)])

    def in_strips(values: Array) -> Array:
        return values.reshape(len(tiles), -1, _ROWS_AT_A_TIME, values.shape[-1]).swapaxes(0, 1)

    found = lax.map(in_winning_step, (in_strips(i), in_strips(lead.step)))
    found = found.swapaxes(0, 1).reshape(settled.shape)

    def whole_step(index: Array, found: Array) -> Array:
        strips = steps.reshape(-1, schedule.side, *steps.shape[1:])[tiles.T, :, index]
        places = jnp.arange(tiles.size, dtype=tiles.dtype).reshape(2, -1).T
        table = strips.reshape(-1, step).T
        return fold(table, places, schedule, lambda gap, _: gap, larger, found)

    def some_pairs(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, waiting = state
        pairs = lax.top_k(waiting, _PAIRS_AT_A_TIME)[1]
        tile, row, column = jnp.unravel_index(pairs, settled.shape)
        gaps = jnp.abs(exact[i[tile, row, 0]] - exact[j[tile, 0, column]])
        largest = _largest(jnp.split(gaps, step, axis=1)).max(1)
        return found.at[pairs].set(largest), waiting.at[pairs].set(0)

    # One of the two loops has no turns. A `cond` would run both under a caller's `vmap`.
    doubtful = ((lead.step == _TIED) | beyond_levels(screen, tiles, schedule)) & ~settled
    count = doubtful.sum(dtype=jnp.int32)
    many = count * _COST_ALONE > doubtful.size
    found = lax.fori_loop(0, many * steps.shape[1], whole_step, found)
    state = found.ravel(), doubtful.ravel().astype(jnp.float32)
    turns = ~many * -(-count // _PAIRS_AT_A_TIME)
    return lax.fori_loop(0, turns, some_pairs, state)[0].reshape(found.shape)


def _largest(gaps: Sequence[Array]) -> Array:
    return _merged(larger, [jnp.zeros_like(gaps[0])] * 2 + list(gaps))


def _merged(merge: Callable[[Array, Array], Array], values: Sequence[Array]) -> Array:
    """Unrolled, in two chains that overlap."""
    return merge(reduce(merge, values[::2]), reduce(merge, values[1::2]))
