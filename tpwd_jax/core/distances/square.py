"""The distances as a square matrix on one device, and their derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.core.distances.kernel import centred, prepare, tile_distances, tile_winners
from tpwd_jax.core.distances.schedule import Schedule, plan
from tpwd_jax.device.linalg import matmul
from tpwd_jax.device.mapping import MOST_LINKED
from tpwd_jax.device.strictness import default_rules


def square_distances(
    v: Array, witnesses: Array, n_units: Array | int, kind: str, schedule: Schedule
) -> Array:
    """The (N, N) distances of any kind. Rows from `n_units` on are padding, and zero."""
    tables = prepare(v, witnesses, n_units, kind, schedule)
    return _assemble(lambda at: tile_distances(tables, at, kind, schedule)[0], len(v), schedule)


def distances_here(v: Array, witnesses: Array, n_units: Array, kind: str) -> Array:
    """`square_distances` in the tiles of the platform that it is compiled for."""

    def run(v: Array, chosen: Schedule) -> Array:
        return square_distances(v, witnesses, n_units, kind, chosen)

    return _on_platform(run, v, None, at_once=len(v) <= MOST_LINKED)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def triad_with_witnesses(
    v: Array, witnesses: Array, n_units: Array | int, schedule: Schedule | None = None
) -> Array:
    """The triad distances (N, N), with a derivative."""

    def run(v: Array, chosen: Schedule) -> Array:
        return square_distances(v, witnesses, n_units, "triad", chosen)

    return _on_platform(run, v, schedule, screen=v.dtype == jnp.float64)


@triad_with_witnesses.defjvp
@default_rules()
def _triad_jvp(schedule: Schedule | None, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    v, witnesses, n_units = lax.stop_gradient(primals)

    def with_winners(v: Array, chosen: Schedule) -> tuple[Array, Array]:
        tables = prepare(v, witnesses, n_units, "triad", chosen)
        return _assemble(lambda at: tile_winners(tables, at, chosen), len(v), chosen)

    distances, winners = _on_platform(with_winners, v, schedule)

    def through_winners(v: Array, witnesses: Array) -> Array:
        gram = matmul(centred(v, n_units), witnesses.T) / v.shape[1]
        own = jnp.take_along_axis(gram, winners, axis=1)
        terms = jnp.abs(own - own.T) * jnp.sign(distances)
        # The value is the kernel's to the last bit; derivatives of every order are the terms'.
        return distances + (terms - lax.stop_gradient(terms))

    return jax.jvp(through_winners, primals[:2], tangents[:2])


@partial(jax.jit, static_argnums=1)
def compiled_triad(v: Array, schedule: Schedule | None) -> Array:
    return triad_with_witnesses(v, v, len(v), schedule)


def _on_platform(
    run: Callable[[Array, Schedule], Any], v: Array, schedule: Schedule | None, **for_cpu: bool
) -> Any:
    """`run` under the given schedule, or else under that of the platform it is compiled for."""
    if schedule is not None:
        return run(v, schedule)
    n_units, n_periods = v.shape
    return lax.platform_dependent(
        v,
        cpu=lambda v: run(v, plan(n_units, n_periods, on_cpu=True, **for_cpu)),
        default=lambda v: run(v, plan(n_units, n_periods, on_cpu=False)),
    )


def _assemble(compute: Callable[[Any], Any], n_units: int, schedule: Schedule) -> Any:
    """Symmetric (N, N) matrices, one or a tuple, from the batches of tiles that `compute` gives."""
    tiles, blocks, side = schedule.tiles(n_units), schedule.blocks(n_units), schedule.side
    if blocks == 1:
        return jax.tree.map(lambda found: found[0, :n_units, :n_units], compute(tiles))
    index = np.zeros((blocks, blocks), np.int32)
    index[*tiles.T] = index[*tiles.T[::-1]] = np.arange(len(tiles))
    above = np.triu(np.ones((blocks, blocks), bool))[:, :, None, None]

    def mirrored(batches: Array) -> Array:
        grid = batches.reshape(-1, side, side)[index]
        grid = jnp.where(above, grid, grid.mT)
        return grid.swapaxes(1, 2).reshape(blocks * side, -1)[:n_units, :n_units]

    return jax.tree.map(mirrored, lax.map(compute, schedule.batches(tiles)))
