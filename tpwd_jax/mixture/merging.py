"""From a mixture of many small components down to few, by merging and climbing in turn (ours)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from tpwd_jax.device.buckets import padded, room
from tpwd_jax.mixture.em import Mixture

ROOM = 16
_STRIDE = 0.8


class Search(NamedTuple):
    climb: Callable[[Any], Any]  # gives a record with a `mixture` and a `log_likelihood`
    price: float  # of a component, against twice the log likelihood
    free_level: bool
    stride_from: int  # above this, only every few sizes are tried, unless the best lies there
    patience: float = math.inf  # the descent ends at a criterion this many prices over the best
    merge: Callable[[Any, int], Any] | None = None  # for a mixture that `merge_down` does not take
    charged: Callable[[int], float] = float  # the number of prices that so many components pay


class Candidate(NamedTuple):
    n_components: int
    criterion: float  # lower is better
    fit: Any  # what `Search.climb` gave


def search(
    how: Search,
    start: Any,
    n_start: int,
    wanted: int | None,
    advance: Callable[[float], object],
) -> list[Candidate]:
    """Mixtures from `n_start` components down. If a number is `wanted`, the last has it."""
    merge = how.merge or partial(merge_down, free_level=how.free_level)

    def descend(mixture: Any, levels: list[int]) -> list[Candidate]:
        candidates, best = [], math.inf
        for level in levels:
            fit = how.climb(merge(mixture, level))
            mixture = fit.mixture
            criterion = how.price * how.charged(level) - 2 * float(fit.log_likelihood)
            candidates.append(Candidate(level, criterion, fit))
            advance(1 / len(levels))
            best = min(best, criterion)
            if not wanted and criterion > best + how.patience * how.price:
                break
        return candidates

    levels = [n_start]
    while levels[-1] > (wanted or 1):
        following = int(_STRIDE * levels[-1]) if levels[-1] > how.stride_from else levels[-1] - 1
        levels.append(max(following, wanted or 1))
    candidates = descend(start, levels)
    if wanted:
        return candidates
    best = min(range(len(candidates)), key=lambda index: candidates[index].criterion)
    above, below = max(best - 1, 0), min(best + 1, len(levels) - 1)
    if levels[above] - levels[below] > below - above:
        skipped = list(range(levels[above] - 1, levels[below], -1))
        candidates += descend(candidates[above].fit.mixture, skipped)
    return candidates


def merge_down(mixture: Mixture, n_components: int, free_level: bool) -> Mixture:
    """Merge the closest pair by Ward's criterion until `n_components` are left."""
    used = np.asarray(mixture.sizes) > 0
    paths, sizes = np.array(mixture.paths[used]), np.array(mixture.sizes[used])
    while len(sizes) > n_components:
        alpha = paths[..., -1] - paths[..., :-1] @ np.asarray(mixture.beta)
        alpha = alpha - alpha.mean(1, keepdims=True) if free_level else alpha
        costs = squareform(pdist(alpha, "sqeuclidean")) * np.outer(sizes, sizes)
        costs /= sizes[:, None] + sizes
        np.fill_diagonal(costs, np.inf)
        kept, gone = pair = list(np.unravel_index(costs.argmin(), costs.shape))
        paths[kept] = np.average(paths[pair], axis=0, weights=sizes[pair])
        sizes[kept] += sizes[gone]
        paths, sizes = np.delete(paths, gone, axis=0), np.delete(sizes, gone)
    slots = room(len(sizes), ROOM)
    return mixture._replace(paths=padded(paths, slots), sizes=padded(sizes, slots))
