"""Tiles dealt over all devices, on one host or several."""

from functools import partial

import jax
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from tpwd_jax.core.distances.kernel import Tables, tile_distances
from tpwd_jax.core.distances.schedule import Schedule
from tpwd_jax.device.sharding import AXIS


@partial(jax.jit, static_argnames=("kind", "schedule", "mesh"))
def dealt_tiles(tables: Tables, batches: Array, kind: str, schedule: Schedule, mesh: Mesh) -> Array:
    """The (tiles, side, side) distances for `batches`, a whole number of them for each device.

    The batches are dealt like cards: neighbours need about the same number of witnesses, so the
    devices finish together. Every device receives all the results.
    """

    def one_hand(tables: Tables, hand: Array) -> Array:
        found = lax.map(lambda at: tile_distances(tables, at, kind, schedule)[0], hand[:, 0])
        return lax.all_gather(found, AXIS, axis=1).reshape(-1, schedule.side, schedule.side)

    return jax.shard_map(
        one_hand,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(None, AXIS)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(tables, batches.reshape(-1, mesh.size, schedule.batch, 2))
