"""The devices that share a piece of work, as one row."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

AXIS = "devices"

# It names the thread, since others may be given a copy: their order differs by process.
_in_step_on: ContextVar[int | None] = ContextVar("in_step_on", default=None)


@contextmanager
def with_all_processes() -> Iterator[None]:
    """The scope in which all processes make the same calls, and so can share their devices.

    Outside it, and in any other thread, no work waits for another process.
    """
    before = _in_step_on.set(threading.get_ident())
    try:
        yield
    finally:
        _in_step_on.reset(before)


def agreed(values: Any) -> Any:
    """The first process's `values`, where all are in step. Their own floats may differ."""
    if not (_in_step() and jax.process_count() > 1):
        return values
    from jax.experimental import multihost_utils

    return jax.tree.map(np.asarray, multihost_utils.broadcast_one_to_all(values))


def devices() -> list:
    """Those of all processes where they are in step, or else the one chosen, or all local ones."""
    if _in_step() and jax.process_count() > 1:
        return jax.devices()
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_cpu() -> bool:
    """Whether this thread's work runs on the CPU."""
    return devices()[0].platform == "cpu"


def local_cpu() -> Any:
    """This process's first CPU device; None if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def row_of_devices() -> Mesh:
    """`devices` as a mesh."""
    return _mesh(*devices())


@cache
def _mesh(*row: Any) -> Mesh:
    return Mesh(np.array(row), (AXIS,), axis_types=(AxisType.Auto,))


def replicate(array: ArrayLike, mesh: Mesh) -> Array:
    """A copy on each device. Every process of the mesh passes the same values."""
    values = np.asarray(array)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.make_array_from_callback(values.shape, everywhere, lambda index: values[index])


def _in_step() -> bool:
    return _in_step_on.get() == threading.get_ident()
