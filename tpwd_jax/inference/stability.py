"""Ours: how steadily each unit stays with the same units when only part of the units is fitted."""

from collections.abc import Iterable

import numpy as np


def stability(groups: np.ndarray, refits: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """(N,) from 0 to 1, for `groups` (N,) and each part's units with the labels that it gave them.

    Of the part's units that share a unit's group in either fit, it is the share that do so in both,
    pooled over the parts. It is 1 for a unit that is always alone, and NaN for one in no part.
    """
    both, either, times = np.zeros((3, len(groups)))
    for units, labels in refits:
        own = groups[units].astype(np.int64)
        in_whole, in_part, in_both = map(
            _n_comembers, (own, labels, own * (labels.max() + 1) + labels)
        )
        both[units] += in_both
        either[units] += in_whole + in_part - in_both
        times[units] += 1
    return np.divide(both, either, out=np.where(times > 0, 1.0, np.nan), where=either > 0)


def _n_comembers(labels: np.ndarray) -> np.ndarray:
    return np.bincount(labels)[labels] - 1
