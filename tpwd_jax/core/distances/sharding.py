"""Tiles dealt over several devices, on one host or several."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from tpwd_jax.core.distances.kernel import Tables, tile_distances
from tpwd_jax.core.distances.schedule import Schedule
from tpwd_jax.device.sharding import AXIS


def sharded_tiles(
    tables: Tables, batches: Array, kind: str, schedule: Schedule, mesh: Mesh, gather: bool
) -> Array:
    """The distances (hand, devices, batch, side, side) for `batches` (hand * devices, batch, 2).

    The batches are dealt like cards: neighbours need about the same number of witnesses, so the
    devices finish together. A batch of negative blocks is a blank, and costs nothing. With `gather`
    every device receives all the results. Without, none waits for another, so that threads can
    call this at once.
    """

    def one_batch(tables: Tables, tiles: Array) -> Array:
        shape = (schedule.batch, schedule.side, schedule.side)
        return lax.cond(
            tiles[0, 0] < 0,
            lambda: jnp.zeros(shape, tables.table.dtype),
            lambda: tile_distances(tables, tiles, kind, schedule)[0],
        )

    def one_hand(tables: Tables, hand: Array) -> Array:
        found = lax.map(lambda tiles: one_batch(tables, tiles), hand[:, 0])[:, None]
        return lax.all_gather(found, AXIS, axis=1, tiled=True) if gather else found

    by_device = PartitionSpec(None, AXIS)
    return jax.shard_map(
        one_hand,
        mesh=mesh,
        in_specs=(PartitionSpec(), by_device),
        out_specs=PartitionSpec() if gather else by_device,
        check_vma=False,
    )(tables, batches.reshape(-1, mesh.size, schedule.batch, 2))
