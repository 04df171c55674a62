"""Step 2, second half: agglomerative clustering, on the host with SciPy."""

from typing import Any, NamedTuple

import numpy as np
from scipy.cluster import hierarchy

from tpwd_jax.device.linalg import AnyArray

AVERAGE_SQUARED = "average_squared"


class Dendrogram(NamedTuple):
    """The N - 1 merges, lowest first, with the units laid out so that every cluster is a run.

    Merge m joins `order[start[m]:middle[m]]` and `order[middle[m]:end[m]]`.
    """

    order: AnyArray  # (N,)
    start: AnyArray  # (N - 1,)
    middle: AnyArray
    end: AnyArray
    heights: AnyArray


def agglomerate(condensed: np.ndarray, linkage: str) -> Dendrogram:
    """Build the dendrogram of N (N - 1) / 2 distances, which may be overwritten."""
    if linkage == AVERAGE_SQUARED:
        condensed, linkage = np.square(condensed, out=condensed), "average"
    merges = hierarchy.linkage(condensed, linkage)
    n_units, (left, right, _, size) = len(merges) + 1, merges.T
    left, right, size = left.astype(np.int32), right.astype(np.int32), size.astype(np.int32)
    sizes, starts = [1] * n_units + size.tolist(), [0] * (2 * n_units - 1)
    from_the_top = (
        range(2 * n_units - 2, n_units - 1, -1),
        left[::-1].tolist(),
        right[::-1].tolist(),
    )
    for cluster, first, second in zip(*from_the_top, strict=True):
        starts[first] = starts[cluster]
        starts[second] = starts[cluster] + sizes[first]
    position = np.fromiter(starts, np.int32, len(starts))
    order, start = position[:n_units].argsort().astype(np.int32), position[n_units:]
    return Dendrogram(order, start, position.take(right), start + size, merges[:, 2])


def count_groups(tree: Dendrogram, threshold: Any) -> Any:
    """The number of groups left once every merge at or below `threshold` is made."""
    return 1 + np.count_nonzero(tree.heights > threshold)


def cut(tree: Dendrogram, n_groups: int) -> np.ndarray:
    """(N,) labels of the partition into exactly `n_groups` groups, even among tied heights."""
    n_units = len(tree.order)
    bounds = np.array([0, *sorted(tree.middle[n_units - n_groups :].tolist()), n_units])
    sizes, labels = bounds[1:] - bounds[:-1], np.empty(n_units, np.int32)
    labels[tree.order] = _ranks(sizes, np.minimum.reduceat(tree.order, bounds[:-1])).repeat(sizes)
    return labels


def threshold_range(tree: Dendrogram, n_groups: Any) -> tuple[Any, Any]:
    """Thresholds from the first value up to, but not including, the second give `n_groups`."""
    bounds = np.concatenate([[0.0], tree.heights, [np.inf]])
    n_merges = len(tree.order) - n_groups
    return bounds[n_merges], bounds[n_merges + 1]


def relabel(labels: np.ndarray) -> np.ndarray:
    """Number the groups from 0, largest first, ties by first unit. No label is negative."""
    sizes = np.bincount(labels)
    first = np.full(len(sizes), len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return _ranks(sizes, first).astype(np.int32)[labels]


def _ranks(sizes: np.ndarray, first_units: np.ndarray) -> np.ndarray:
    return np.lexsort((first_units, -sizes)).argsort()
