"""A step for one panel as a program for a stack of them, shared among the devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tpwd_jax.device.sharding import AXIS, on_cpu


def stack(panels: list[list[Any]], room: int, mesh: Mesh) -> tuple[Any, list[Any]]:
    """Each device's number of panels (D,), and each leaf as (D, room / D, ...), dealt in turn."""
    n_devices = mesh.size
    counts: Any = np.bincount(np.arange(len(panels)) % n_devices, minlength=n_devices).astype(
        np.int32
    )
    stacks: Any = []
    for leaves in zip(*panels, strict=True):
        first = np.asarray(leaves[0])
        whole = np.empty((room, *first.shape), first.dtype)
        whole[: len(panels)] = leaves
        if not on_cpu():  # where the empty places are computed too
            whole[len(panels) :] = first
        stacks.append(whole.reshape(room // n_devices, n_devices, *first.shape).swapaxes(0, 1))
    if n_devices == 1:
        return counts, stacks
    by_device = NamedSharding(mesh, PartitionSpec(AXIS))
    counts, *stacks = (
        jax.make_array_from_callback(values.shape, by_device, values.__getitem__)
        for values in (counts, *stacks)
    )
    return counts, stacks


def unstack(stacks: Any, n_panels: int) -> list[Any]:
    """Each panel's own results, from those on the host that `over_stack` gave."""
    leaves: list[np.ndarray]
    layout: Any
    leaves, layout = jax.tree.flatten(stacks)
    rows = (
        leaf.swapaxes(0, 1).reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:]) for leaf in leaves
    )
    # A copy, so that a result that is kept does not keep the empty places too.
    return [
        layout.unflatten(own) for own in zip(*(row[:n_panels].copy() for row in rows), strict=True)
    ]


def over_stack(step: Callable[..., Any], layout: Any, mesh: Mesh) -> Callable[..., Any]:
    """`step`, whose arguments have this tree `layout`, as a function of what `stack` gives."""
    one = jax.jit(lambda leaves: step(*layout.unflatten(leaves)))  # so that it is traced once

    def on_device(count: Array, stacks: list[Array]) -> Any:
        stacks = [leaf[0] for leaf in stacks]
        if mesh.devices.flat[0].platform != "cpu":
            found = jax.vmap(one)(stacks)
        else:
            # A panel at a time stays in the cache, and waits for no other panel's iterations.
            def place(at: Array, found: Any) -> Any:
                own = one([lax.dynamic_index_in_dim(leaf, at, keepdims=False) for leaf in stacks])
                return jax.tree.map(
                    partial(lax.dynamic_update_index_in_dim, index=at, axis=0), found, own
                )

            shapes = one.eval_shape([jax.ShapeDtypeStruct(s.shape[1:], s.dtype) for s in stacks])
            empty = jax.tree.map(lambda s: lax.empty((len(stacks[0]), *s.shape), s.dtype), shapes)
            found = lax.fori_loop(jnp.int32(0), count[0], place, empty)
        if mesh.is_multi_process:
            return lax.all_gather(found, AXIS)
        return jax.tree.map(lambda leaf: leaf[None], found)

    if mesh.size == 1:
        return on_device
    out = PartitionSpec() if mesh.is_multi_process else PartitionSpec(AXIS)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=PartitionSpec(AXIS), out_specs=out, check_vma=False
    )
