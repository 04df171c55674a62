"""All devices of all processes, as one row."""

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

AXIS = "devices"


def all_devices() -> Mesh:
    """Every device of every process, in one row."""
    return Mesh(np.array(jax.devices()), (AXIS,), axis_types=(AxisType.Auto,))


def replicate(array: ArrayLike, mesh: Mesh) -> Array:
    """A copy on each device. Every process passes the same values."""
    values = np.asarray(array)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.make_array_from_callback(values.shape, everywhere, lambda index: values[index])
