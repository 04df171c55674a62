"""Step 2, second half, inside a compiled program: the dendrogram of distances, and its cuts.

Rows of padding follow the real units. They join last, one at a time, at an infinite height.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial.distance import squareform

from tpwd_jax.core.clustering import AVERAGE_SQUARED, Dendrogram, agglomerate
from tpwd_jax.device.callbacks import on_host
from tpwd_jax.options import CHOICES

_LINKAGES = CHOICES["linkage"]


def dendrogram(distances: Array, n_units: Array, linkage: Array, clustering: str) -> Dendrogram:
    """From `distances` (N, N), by the linkage at this position. It has no derivative.

    Its heights are NaN if the distances are not finite.
    """
    distances = lax.stop_gradient(distances)
    if clustering == "device":
        tree = _by_mutual_neighbours(jnp.nan_to_num(distances, posinf=0), n_units, linkage)
        return tree._replace(heights=tree.heights + 0 * distances[0, 1])
    # One array each way costs least. Floats hold these whole numbers exactly.
    counts = jnp.stack([n_units, linkage]).astype(distances.dtype)
    found = on_host(
        _by_scipy, (5, len(distances)), lax.dynamic_update_slice(distances, counts[None], (1, 0))
    )
    layout = found[:4].astype(jnp.int32)
    return Dendrogram._make([layout[0], *layout[1:, :-1], found[4, :-1]])


def _by_scipy(distances: np.ndarray) -> np.ndarray:
    """(5, N): the dendrogram. Two places outside the upper triangle hold the counts."""
    n_units, linkage = max(int(distances[1, 0]), 2), _LINKAGES[int(distances[1, 1])]
    condensed = squareform(distances[:n_units, :n_units], checks=False).astype(float, copy=False)
    tree, found = (
        padded_dendrogram(condensed, linkage, len(distances)),
        np.zeros((5, len(distances))),
    )
    found[0], found[1:, :-1] = tree.order, tree[1:]
    return found


def padded_dendrogram(condensed: np.ndarray, linkage: str, n_rows: int) -> Dendrogram:
    """SciPy's, for a program with `n_rows`. The kernel spoils all distances or none."""
    is_lost = not math.isfinite(condensed[0])
    tree = agglomerate(np.zeros_like(condensed) if is_lost else condensed, linkage)
    rest = np.arange(len(tree.order), n_rows, dtype=np.int32)
    more = (rest, 0 * rest, rest, rest + 1, np.full(len(rest), np.inf))
    tree = Dendrogram._make(map(np.concatenate, zip(tree, more, strict=True)))
    return tree._replace(heights=tree.heights * np.nan) if is_lost else tree


def without_padding(tree: Dendrogram, n_units: int) -> Dendrogram:
    return Dendrogram(tree.order[:n_units], *(merges[: n_units - 1] for merges in tree[1:]))


def _by_mutual_neighbours(distances: Array, n_units: Array, linkage: Array) -> Dendrogram:
    """Merge all pairs of mutual nearest neighbours at once, until one cluster is left.

    No such merge brings a cluster closer to a third, so the tree is that of one merge at a time. A
    cluster lives in the row of its first unit, and each other row notes the merge that ended it.
    """
    rows, is_ = jnp.arange(len(distances), dtype=jnp.int32), _LINKAGES.index
    distances = jnp.where(linkage == is_(AVERAGE_SQUARED), distances**2, distances)

    def joined(a: Array, b: Array, share_of_b: Array) -> Array:
        extreme = jnp.where(linkage == is_("single"), jnp.minimum(a, b), jnp.maximum(a, b))
        is_extreme = (linkage == is_("single")) | (linkage == is_("complete"))
        return jnp.where(is_extreme, extreme, a + share_of_b * (b - a))

    def step(state: Any) -> Any:
        table, live, sizes, heights, before, owner, place = state
        among = jnp.where(live & (rows[:, None] != rows), table, jnp.inf)
        nearest = among.argmin(1).astype(jnp.int32)
        mutual = live & (nearest[nearest] == rows)
        ends, partner = mutual & (nearest < rows), jnp.where(mutual, nearest, rows)
        share = (sizes[partner] / (sizes + sizes[partner])).astype(table.dtype)
        table = joined(table, table[partner], share[:, None])
        table = joined(table, table[:, partner], share)
        # Rounding must not put a merge below its parts.
        height = jnp.maximum(among.min(1), jnp.maximum(heights, heights[partner]))
        return (
            jnp.minimum(table, table.T),
            live & ~ends,
            jnp.where(mutual & ~ends, sizes + sizes[partner], sizes),
            jnp.where(mutual, height, heights),
            jnp.where(ends, sizes[partner], before),
            jnp.where(ends[owner], partner[owner], owner),
            place + jnp.where(ends, sizes[partner], 0)[owner],
        )

    real, ones = rows < n_units, jnp.ones_like(rows)
    heights = jnp.where(real, 0, jnp.inf).astype(distances.dtype)
    state = (distances, real, ones, heights, rows, rows, jnp.where(real, 0, rows))
    _, _, sizes, heights, before, _, place = lax.while_loop(lambda s: s[1].sum() > 1, step, state)
    merges = jnp.lexsort(((before + sizes)[1:], heights[1:])) + 1
    parts = (place - before, place, place + sizes, heights)
    return Dendrogram(jnp.zeros_like(rows).at[place].set(rows), *(part[merges] for part in parts))


def count_at(tree: Dendrogram, threshold: Array) -> Array:
    """The number of groups left once every merge at or below `threshold` is made."""
    return 1 + jnp.sum((tree.heights > threshold) & (tree.heights < jnp.inf), dtype=jnp.int32)


def labels_at(tree: Dendrogram, n_groups: Array) -> Array:
    """(N,): the partition into exactly `n_groups`, even among tied heights. Padding joins one."""
    real = tree.heights < jnp.inf
    undone = real & (jnp.arange(len(real)) > real.sum() - n_groups)
    opens = jnp.zeros_like(tree.order).at[tree.middle].set(undone.astype(tree.order.dtype))
    return jnp.zeros_like(opens).at[tree.order].set(jnp.cumsum(opens))


def by_size(labels: Array, real: Array) -> Array:
    """`labels` (N,) from 0, the largest group first and ties by first unit. `real` marks units."""
    rows = jnp.arange(len(labels), dtype=labels.dtype)
    sizes = jax.ops.segment_sum(real.astype(labels.dtype), labels, len(labels))
    firsts = jax.ops.segment_min(rows, labels, len(labels))
    ranks = jnp.zeros_like(rows).at[jnp.lexsort((firsts, -sizes))].set(rows)
    return jnp.where(real, ranks[labels], 0)
