"""A step over very many units, a block at a time, so that no device holds them all.

The arrays stay on the host. Each program takes one block on each device, and all sizes of panel
share it.
"""

from collections.abc import Callable, Hashable, Iterator
from itertools import chain, count
from typing import Any

import jax
import numpy as np

from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import Call, run
from tpwd_jax.device.mapping import mapped
from tpwd_jax.device.sharding import row_of_devices

UNITS_IN_BLOCK = 2**13
_BLOCKS_ON_A_DEVICE = 8


def is_streamed(n_units: int) -> bool:
    return n_units > 4 * UNITS_IN_BLOCK


def over_blocks(
    step: Callable[..., Any], by_unit: tuple, *shared: Any, **static: Hashable
) -> Iterator[Any]:
    """`step(*block, *shared, **static)` for each block of the arrays `by_unit` (N, ...), in order.

    The last block is filled up with rows of zeros. Few units are one block, as they are.
    """
    if not is_streamed(n_units := len(by_unit[0])):
        yield run(step, *by_unit, *shared, **static)
        return
    by_unit, starts = jax.tree.map(np.asarray, by_unit), range(0, n_units, UNITS_IN_BLOCK)

    def block(start: int) -> Call:
        rows = jax.tree.map(lambda values: values[start : start + UNITS_IN_BLOCK], by_unit)
        if len(rows[0]) < UNITS_IN_BLOCK:
            rows = jax.tree.map(lambda values: padded(values, UNITS_IN_BLOCK), rows)
        return Call(step, (*rows, *shared), static)

    for first in range(0, len(starts), at_once := _BLOCKS_ON_A_DEVICE * row_of_devices().size):
        yield from mapped([*map(block, starts[first : first + at_once])])


def joined(blocks: Iterator[Any], n_units: int) -> Any:
    """The results by unit of `over_blocks` as whole arrays (N, ...), without the filling."""
    first = next(blocks)
    if len(jax.tree.leaves(first)[0]) >= n_units:
        return jax.tree.map(lambda values: values[:n_units], first)
    whole = jax.tree.map(lambda rows: np.empty((n_units, *rows.shape[1:]), rows.dtype), first)
    for start, found in zip(count(0, UNITS_IN_BLOCK), chain([first], blocks)):
        for values, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
            values[start : start + UNITS_IN_BLOCK] = rows[: n_units - start]
    return whole


def summed(blocks: Iterator[Any]) -> Any:
    """The sum of the results of `over_blocks`, added up in float64 and given in their own type."""
    first = next(blocks)
    total = jax.tree.map(lambda values: values.astype(float), first)
    for found in blocks:
        total = jax.tree.map(np.add, total, found)
    return jax.tree.map(lambda values, like: values.astype(like.dtype), total, first)
