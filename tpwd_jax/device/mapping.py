"""One step on many panels: in turn on a CPU, under `vmap` on an accelerator; on all devices."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tpwd_jax.device.buckets import room
from tpwd_jax.device.compiler_options import Effort
from tpwd_jax.device.compiling import Call, fetch, program
from tpwd_jax.device.sharding import AXIS, on_cpu, row_of_devices
from tpwd_jax.device.threads import concurrently

MOST_LINKED = 1024  # rows that one program clusters; more get their distances from all devices
_FEW_ROWS = 256  # the distances of more repay optimisation
_FLOATS_ON_A_DEVICE = 2**24
_MOST_ON_A_DEVICE = 256


def on_one_cpu() -> bool:
    """Whether there is no other device to deal panels to."""
    return row_of_devices().size == 1 and on_cpu()


def effort_for(call: Call, is_study: bool) -> Effort:
    """In a study, calls are so many that they repay optimisation."""
    is_long = is_study or len(jax.tree.leaves(call.arrays)[0]) > _FEW_ROWS
    return Effort.BRISK if is_long else Effort.HASTY


def mapped(calls: Sequence[Call], is_study: bool = True) -> list[Any]:
    """What each of the `calls` gives."""
    if len(calls) < 2 or on_one_cpu():
        # No member of a batch then waits for the slowest, and a single fit's program serves.
        return list(concurrently(lambda call: call.run(effort_for(call, is_study)), calls))
    mesh, found, alike = row_of_devices(), {}, defaultdict(list)
    for position, call in enumerate(calls):
        alike[call.signature].append(position)
    for positions in alike.values():
        leaves = jax.tree.leaves(calls[positions[0]].arrays)
        # A step may take room for the distances between its N rows.
        floats = sum(map(np.size, leaves)) + min(len(leaves[0]), MOST_LINKED) ** 2
        most = min(max(_FLOATS_ON_A_DEVICE // floats, 1), _MOST_ON_A_DEVICE)
        size = mesh.size * min(most, room(-(-len(positions) // mesh.size), 1))
        for first in range(0, len(positions), size):
            share = positions[first : first + size]
            results = _as_stack([calls[position] for position in np.resize(share, size)], mesh)
            for row, position in enumerate(share):
                found[position] = jax.tree.map(itemgetter(row), results)
    return [found[position] for position in range(len(calls))]


def _as_stack(calls: list[Call], mesh: Mesh) -> Any:
    def dealt(*leaves: Any) -> jax.Array:
        stack, sharding = np.stack(leaves), NamedSharding(mesh, PartitionSpec(AXIS))
        return jax.make_array_from_callback(stack.shape, sharding, lambda index: stack[index])

    step, _, static = calls[0]
    sharded = program(_sharded, Effort.BRISK, one=step, static=(*static.items(),), mesh=mesh)
    return fetch(sharded(jax.tree.map(dealt, *[call.arrays for call in calls])))


def _sharded(stacks: tuple, one: Callable[..., Any], static: tuple, mesh: Mesh) -> Any:
    """Every process gets all the results, and so draws the same conclusions from them."""
    step, gathers = partial(one, **dict(static)), mesh.is_multi_process

    def own_share(stacks: tuple) -> Any:
        in_turn = mesh.devices.flat[0].platform == "cpu"
        found = lax.map(lambda own: step(*own), stacks) if in_turn else jax.vmap(step)(*stacks)
        return lax.all_gather(found, AXIS, tiled=True) if gathers else found

    spec = PartitionSpec(AXIS)
    out = PartitionSpec() if gathers else spec
    return jax.shard_map(own_share, mesh=mesh, in_specs=spec, out_specs=out, check_vma=False)(
        stacks
    )
