"""A step for one panel as a program for a stack of them, shared among the devices."""

import threading
from collections import deque
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tpwd_jax.device.buckets import aligned
from tpwd_jax.device.sharding import AXIS
from tpwd_jax.device.strictness import default_rules

# The arrays of the last few programs' results, for the next to write over. XLA would fill new ones
# to the last empty place, which can take longer than the step.
_spares: deque[tuple[object, list[Array]]] = deque(maxlen=4)
_lock = threading.Lock()
_SHARED_BYTES = 1024


def has_free_room(mesh: Mesh) -> bool:
    """Whether a stack's empty places cost nothing. One CPU skips them, and reuses its arrays."""
    return mesh.size == 1 and mesh.devices.flat[0].platform == "cpu"


class Stack:
    """`step`, for up to `room` panels whose arguments have the tree `layout` and leaves `like`.

    Each leaf crosses as (devices, room / devices, its size). The panels are dealt in turn.
    """

    def __init__(
        self, step: Callable[..., Any], layout: Any, like: list[Any], room: int, mesh: Mesh
    ) -> None:
        self.room, self.mesh, self._name = room, mesh, object()
        self._given = [
            jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
            for leaf in map(np.asarray, like)
        ]
        self._one = jax.jit(lambda leaves: step(*layout.unflatten(leaves)))  # traced just once
        self._in_turn = mesh.devices.flat[0].platform == "cpu"
        self._has_spares = has_free_room(mesh)

    @cached_property
    @default_rules()
    def _found(self) -> tuple[list[Any], Any]:
        """The leaves and the layout of one panel's results."""
        return jax.tree.flatten(self._one.eval_shape(self._given))

    def arguments(self, panels: list[list[Any]]) -> tuple[Any, Any, Any]:
        """For `__call__`, from each panel's leaves: arrays to write over, counts and stacks."""
        n_devices, stacks = self.mesh.size, []
        dealt = np.arange(len(panels)) % n_devices
        counts = np.bincount(dealt, minlength=n_devices).astype(np.int32)
        for like, leaves in zip(self._given, zip(*panels, strict=True), strict=True):
            whole = aligned((self.room, *like.shape), like.dtype, np.empty)
            whole[: len(panels)] = leaves
            if not self._in_turn:  # the empty places are computed too
                whole[len(panels) :] = whole[0]
            stacks.append(
                whole.reshape(self.room // n_devices, n_devices, like.size).swapaxes(0, 1)
            )
        if n_devices == 1:
            return self._spare(), counts, stacks
        by_device = NamedSharding(self.mesh, PartitionSpec(AXIS))
        placed = [
            jax.make_array_from_callback(values.shape, by_device, values.__getitem__)
            for values in (counts, *stacks)
        ]
        return None, placed[0], placed[1:]

    def _spare(self) -> list[Any] | None:
        if not self._has_spares:
            return None
        with _lock:
            for place, (name, spare) in enumerate(_spares):
                if name is self._name:
                    del _spares[place]
                    return spare
        return [np.zeros((1, self.room, leaf.size), leaf.dtype) for leaf in self._found[0]]

    def __call__(self, spare: Any, counts: Array, stacks: list[Array]) -> list[Array]:
        if self.mesh.size == 1:
            return self._on_device(spare, counts, stacks)
        out = PartitionSpec() if self.mesh.is_multi_process else PartitionSpec(AXIS)
        specs: Any = {"in_specs": PartitionSpec(AXIS), "out_specs": out, "check_vma": False}
        return jax.shard_map(partial(self._on_device, None), mesh=self.mesh, **specs)(
            counts, stacks
        )

    def _on_device(self, spare: Any, count: Array, stacks: list[Array]) -> list[Array]:
        def one(rows: list[Array]) -> list[Array]:
            leaves = [row.reshape(like.shape) for row, like in zip(rows, self._given, strict=True)]
            return [leaf.ravel() for leaf in jax.tree.leaves(self._one(leaves))]

        def place(at: Array, found: list[Array]) -> list[Array]:
            at_place = partial(lax.dynamic_index_in_dim, index=at, allow_negative_indices=False)
            own = one([at_place(leaf[0]) for leaf in stacks])
            return [
                lax.dynamic_update_index_in_dim(
                    whole, row[None], at, axis=1, allow_negative_indices=False
                )
                for whole, row in zip(found, own, strict=True)
            ]

        if self._in_turn:
            # A panel at a time stays in the cache, and waits for no other panel's iterations.
            places = stacks[0].shape[:2]
            empty = spare or [
                lax.empty((*places, leaf.size), leaf.dtype) for leaf in self._found[0]
            ]
            found = lax.fori_loop(jnp.int32(0), count[0], place, empty)
        else:
            found = jax.vmap(jax.vmap(one))(stacks)
        return lax.all_gather(found, AXIS, tiled=True) if self.mesh.is_multi_process else found

    def results(self, found: list[Array], fetch: Callable[..., Any], n_panels: int) -> list[Any]:
        """Each panel's own, on the host, from what `__call__` has `found`."""
        shapes, layout = self._found
        columns: list[Any] = []
        for like, leaf in zip(shapes, fetch(found), strict=True):
            rows = leaf.swapaxes(0, 1).reshape(self.room, *like.shape)[:n_panels]
            # Each gets a copy of what is large, so that a result that is kept keeps no others.
            is_large = rows[0].nbytes > _SHARED_BYTES
            columns.append([row.copy() for row in rows] if is_large else rows.copy())
        if self._has_spares and isinstance(found[0], Array):
            with _lock:
                _spares.append((self._name, found))
        return [*map(layout.unflatten, zip(*columns, strict=True))]
