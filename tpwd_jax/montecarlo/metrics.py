"""How well a partition matches the true one, by the pairs of units that each puts together."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tpwd_jax.errors import TPWDError


class PairCounts(NamedTuple):
    """Numbers of pairs of units."""

    both: int  # together in both partitions
    estimated: int  # together in the estimated one
    true: int  # together in the true one
    total: int

    @property
    def precision(self) -> float:
        return _share(self.both, self.estimated)

    @property
    def recall(self) -> float:
        return _share(self.both, self.true)

    @property
    def rand_index(self) -> float:
        return _share(self.total - self.estimated - self.true + 2 * self.both, self.total)


def count_pairs(estimated: ArrayLike, true: ArrayLike) -> PairCounts:
    """From the contingency table of two (N,) label vectors, with no pass over the pairs."""
    estimated, true = np.asarray(estimated), np.asarray(true)
    if estimated.ndim != 1 or estimated.shape != true.shape:
        raise TPWDError(
            f"The partitions have shapes {estimated.shape} and {true.shape}. "
            "Give each as one label a unit, in the same order."
        )
    rows, columns = (np.unique(labels, return_inverse=True)[1] for labels in (estimated, true))
    cells = rows * (columns.max(initial=0) + 1) + columns
    return PairCounts(
        _together(cells), _together(rows), _together(columns), math.comb(len(true), 2)
    )


def precision(estimated: ArrayLike, true: ArrayLike) -> float:
    """Of the pairs put together, the share that belong together; 1 if there are none."""
    return count_pairs(estimated, true).precision


def recall(estimated: ArrayLike, true: ArrayLike) -> float:
    """Of the pairs that belong together, the share put together; 1 if there are none."""
    return count_pairs(estimated, true).recall


def rand_index(estimated: ArrayLike, true: ArrayLike) -> float:
    """The share of all pairs on which the two partitions agree."""
    return count_pairs(estimated, true).rand_index


def _together(labels: np.ndarray) -> int:
    sizes = np.unique(labels, return_counts=True)[1]
    return int(np.sum(sizes * (sizes - 1) // 2))


def _share(part: int, whole: int) -> float:
    return part / whole if whole else 1.0
