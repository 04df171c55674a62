"""How the upper triangle of pairs is cut into square tiles, and the tiles put in batches."""

from typing import NamedTuple

import numpy as np

# Longest side of a tile, witnesses to a step, and most tiles to a batch. On a CPU a step's
# operands stay in the first-level cache and a batch in the second; on an accelerator one step of
# one batch, 2^30 gaps, must far outlast its launch.
_CPU = (128, 16, 8)
_ACCELERATOR = (512, 64, 64)
_VECTOR_LANES = 8
_COLUMNS_AT_A_TIME = 4
# Steps, beyond which they are twice as long: a caller's `vmap` holds the tile of each for all its
# panels. Still longer ones are slow.
_MOST_AT_ONCE = 8

# Outside these limits the bound rules out too few witnesses to repay its cost.
_PRUNE_FROM_UNITS = 1500
_PRUNE_UP_TO_PERIODS = 14
# Screening is for the CPU. Below so many units it saves less time than it takes to compile. In
# threads, whole tiles are so quick without it that this takes more.
_SCREEN_FROM_UNITS, _SCREEN_IN_THREADS_FROM = 1900, 3500
# A side that is no power of two keeps the steps of a lap out of each other's cache lines.
_SCREENED_SIDE, _LAP = 160, 16


class Schedule(NamedTuple):
    """The static part of a computation: each distinct value compiles once."""

    side: int
    """Units to a block; a tile pairs two blocks."""
    step: int
    """Witnesses folded into a tile at a time."""
    batch: int
    """Tiles that a device works on together."""
    prune: bool
    """Whether to skip the witnesses that cannot win."""
    lap: int = 0
    """Steps that are screened in 16 bits at a time; 0 for no screening."""
    at_once: bool = False
    """Whether each step fills a tile of its own, and all are merged at once. XLA's older emitters
    do not vectorise a step that updates one tile in place."""

    def blocks(self, n_units: int) -> int:
        """The number of blocks, of which the last may be partly empty."""
        return ceil_div(n_units, self.side)

    def tiles(self, n_units: int) -> np.ndarray:
        """The row block and column block of each tile on or above the diagonal: (tiles, 2).

        They run down a few columns at a time, so that the next tile finds its columns in cache.
        """
        tiles = np.stack(np.triu_indices(self.blocks(n_units)), axis=1).astype(np.int32)
        return tiles[np.argsort(tiles[:, 1] // _COLUMNS_AT_A_TIME, kind="stable")]

    def batches(self, tiles: np.ndarray, count: int | None = None) -> np.ndarray:
        """`tiles` as (count, batch, 2). Repeats fill up the last batch, and -1 any further ones."""
        needed = ceil_div(len(tiles), self.batch)
        batches = np.full((count or needed, self.batch, 2), -1, tiles.dtype)
        batches[:needed] = np.resize(tiles, (needed, self.batch, 2))
        return batches


def plan(
    n_units: int,
    n_periods: int,
    on_cpu: bool,
    n_devices: int = 1,
    screen: bool = False,
    in_threads: bool = False,
    at_once: bool = False,
) -> Schedule:
    """The schedule that suits a panel and its hardware. `screen` allows screening, which
    is for the triad distance in float64: beside float32 it gains too little for its memory.
    `in_threads` is for a caller that gives each core of a CPU tiles of its own, and `at_once`
    for a program that XLA's older emitters may compile.
    """
    longest, step, most = _CPU if on_cpu else _ACCELERATOR
    blocks = ceil_div(n_units, longest)
    side = ceil_div(n_units, blocks * _VECTOR_LANES) * _VECTOR_LANES
    if blocks <= 2 or at_once:
        step *= min(ceil_div(n_units, step * _MOST_AT_ONCE), 2)
        return Schedule(n_units if blocks <= 2 else side, step, 1, False, at_once=on_cpu)
    prune = n_units >= _PRUNE_FROM_UNITS and n_periods <= _PRUNE_UP_TO_PERIODS
    if (
        screen
        and on_cpu
        and n_units >= (_SCREEN_IN_THREADS_FROM if in_threads else _SCREEN_FROM_UNITS)
    ):
        return Schedule(_SCREENED_SIDE, step, 1, prune, _LAP)
    batch = even_part(ceil_div(blocks * (blocks + 1) // 2, n_devices), 1 if in_threads else most)
    return Schedule(side, step, batch, prune)


def even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts, none above `most`, that cover `total`."""
    return ceil_div(total, ceil_div(total, most))


def ceil_div(a: int, b: int) -> int:
    """a / b, rounded up."""
    return -(-a // b)
