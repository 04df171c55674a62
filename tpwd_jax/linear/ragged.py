"""Paths beside unit effects, for groups whose units differ in their periods.

Such a group's normal equations are a full T x T system. Any other group's path is a mean, so only
the ragged groups are visited, one at a time: time follows their number, and memory is one matrix.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.device.linalg import matmul, solve
from tpwd_jax.linear.cells import nonzero

_FEWEST_ROWS, _MOST_ROWS, _CHUNKS = 32, 4096, 64


class Run(NamedTuple):
    """The units `order[start:stop]`."""

    order: Array
    start: Array
    stop: Array

    def fold(self, step: Callable[[Any, Array, Array], Any], state: Any) -> Any:
        """Apply `step(state, units, inside)` to chunks; `inside` marks the run's own units."""
        length = min(max(len(self.order) // _CHUNKS, _FEWEST_ROWS), _MOST_ROWS)

        def one_chunk(index: Array, state: Any) -> Any:
            at = self.start + index * length + jnp.arange(length, dtype=self.start.dtype)
            return step(state, jnp.take(self.order, at, mode="clip"), at < self.stop)

        return lax.fori_loop(0, -((self.start - self.stop) // length), one_chunk, state)


def is_ragged(counts: Array, sizes: Array) -> Array:
    """(G,) from the groups' weights by period (G, T), and those of their units (G,)."""
    return jnp.any((counts > 0) & (counts < sizes[:, None]), axis=1)


def over_marked(marked: Array, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """Apply `step(index, state)` at each index where `marked` is true, in order."""
    indices = jnp.arange(len(marked), dtype=jnp.int32)

    def after(index: Array | int) -> Array:
        return jnp.where(marked & (indices > index), indices, len(marked)).min()

    return lax.while_loop(
        lambda at: at[0] < len(marked), lambda at: (after(at[0]), step(*at)), (after(-1), state)
    )[1]


def information(present: Array, run: Run) -> Array:
    """(T, T): the normal equations for a run's path, after each unit's own effect is out."""

    def add(total: Array, units: Array, inside: Array) -> Array:
        rows = present[units] * inside[:, None]
        shares = rows / nonzero(rows.sum(1, keepdims=True))
        return total + jnp.diag(rows.sum(0)) - matmul(shares.T, rows)

    return run.fold(add, jnp.zeros((present.shape[1],) * 2, present.dtype))


def solve_information(matrix: Array, sums: Array) -> Array:
    """The pseudo-inverse of an `information` matrix times `sums` (T, C), with no rank tolerance.

    It is the Laplacian of the graph that joins the periods in which one unit is seen, so its null
    space is known exactly: a constant on each connected set of periods.
    """
    together = _connected(matrix)
    null_projector, scale = together / together.sum(1), 1 + matrix.max()
    return solve(matrix + scale * null_projector, sums) - matmul(null_projector, sums) / scale


def solve_through_units(present: Array, sums: Array) -> Array:
    """`solve_information` for the units of `present` (N, T), by a system N x N, where T is larger.

    It finds the units' effects with the periods' out. `sums` are zero over each connected set.
    """
    shares = present / nonzero(present.sum(0))
    matrix = jnp.diag(present.sum(1)) - matmul(shares, present.T)
    levels = solve_information(matrix, matmul(shares, sums))
    paths = sums / nonzero(present.sum(0))[:, None] + matmul(shares.T, levels)
    spans = (matmul(_connected(matrix), present) > 0).astype(present.dtype)
    return paths - matmul(shares.T, matmul(spans, paths) / nonzero(spans.sum(1, keepdims=True)))


def _connected(laplacian: Array) -> Array:
    """1 where two nodes of its graph are in one connected set, and 0 elsewhere."""
    size = len(laplacian)
    linked = (laplacian < 0) | jnp.eye(size, dtype=bool)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        earliest = jnp.where(linked, state[0], size).min(1)
        return earliest[earliest], jnp.any(earliest != state[0])

    nodes = jnp.arange(size, dtype=jnp.int32)
    earliest, _ = lax.while_loop(lambda state: state[1], spread, (nodes, jnp.array(True)))
    return (earliest[:, None] == earliest).astype(laplacian.dtype)
