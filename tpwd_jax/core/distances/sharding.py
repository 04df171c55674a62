"""Tiles dealt over all devices, on one host or several."""

from functools import partial

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from tpwd_jax.core.distances.kernel import Tables, tile_distances
from tpwd_jax.core.distances.schedule import Schedule

_AXIS = "tiles"


def all_devices() -> Mesh:
    """Every device of every process, in one row."""
    return Mesh(np.array(jax.devices()), (_AXIS,), axis_types=(AxisType.Auto,))


def replicate(array: ArrayLike, mesh: Mesh) -> Array:
    """A copy on each device. Every process passes the same values."""
    values = np.asarray(array)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.make_array_from_callback(values.shape, everywhere, lambda index: values[index])


@partial(jax.jit, static_argnames=("kind", "schedule", "mesh"))
def dealt_tiles(tables: Tables, batches: Array, kind: str, schedule: Schedule, mesh: Mesh) -> Array:
    """The (tiles, side, side) distances for `batches`, a whole number of them for each device.

    The batches are dealt like cards: neighbours need about the same number of witnesses, so the
    devices finish together. Every device receives all the results.
    """

    def one_hand(tables: Tables, hand: Array) -> Array:
        found = lax.map(lambda at: tile_distances(tables, at, kind, schedule)[0], hand[:, 0])
        return lax.all_gather(found, _AXIS, axis=1).reshape(-1, schedule.side, schedule.side)

    return jax.shard_map(
        one_hand,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(None, _AXIS)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(tables, batches.reshape(-1, mesh.size, schedule.batch, 2))
