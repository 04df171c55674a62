"""From a mixture of many small components down to few, by merging and maximising in turn (ours)."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from tpwd_jax.device.buckets import padded, room
from tpwd_jax.linear.cells import residuals
from tpwd_jax.mixture.em import Mixture

ROOM = 16
_STRIDE = 0.8
_LEAST_START = 12


class Search(NamedTuple):
    maximise: Callable[[Any], Any]  # gives a record with a `mixture` and a `log_likelihood`
    merge: Callable[[Any, int], Any]  # down to so many components
    price: float  # of a component, against twice the log likelihood
    stride_from: int  # above this, only every few sizes are tried, unless the best lies there
    patience: float = math.inf  # the descent ends at a criterion this many prices over the best
    charged: Callable[[int], float] = float  # the number of prices that so many components pay


class Candidate(NamedTuple):
    n_components: int
    criterion: float  # lower is better
    fit: Any  # what `Search.maximise` gave


def search(
    how: Search,
    start: Any,
    n_start: int,
    wanted: int | None,
    advance: Callable[[float], object],
) -> list[Candidate]:
    """Mixtures from `n_start` components down. If a number is `wanted`, the last has it."""

    def descend(mixture: Any, levels: list[int]) -> list[Candidate]:
        candidates, best = [], math.inf
        for level in levels:
            fit = how.maximise(how.merge(mixture, level))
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


def starting_sizes(n_start: int, most: int) -> Iterator[int]:
    """Numbers of components to start from: the next is for when the best had them all."""
    n_start = max(n_start, _LEAST_START)
    while n_start < most:
        yield n_start
        n_start *= 2
    yield most


def merged(costs: np.ndarray, n_left: int, sizes: np.ndarray | None = None) -> np.ndarray:
    """(G, `n_left`) indicators: join the pair with the least of `costs` (G, G), again and again.

    Given the components' `sizes`, the costs are Ward's. Otherwise a union costs what the dearer of
    its parts does.
    """
    costs, joined = costs + np.diag(np.full(len(costs), np.inf)), np.arange(len(costs))
    for _ in range(len(costs) - n_left):
        kept, gone = pair = list(divmod(int(costs.argmin()), len(costs)))
        union = costs[pair].max(0)
        if sizes is not None:  # by Lance and Williams's formula
            mass = np.bincount(joined, sizes, len(costs))
            union = ((mass[pair, None] + mass) * costs[pair]).sum(0) - mass * costs[kept, gone]
            union /= mass[pair].sum() + mass
        costs[kept] = costs[:, kept] = union
        costs[gone] = costs[:, gone] = np.inf
        joined[joined == gone] = kept
    return joined[:, None] == np.unique(joined)


def merge_paths(mixture: Mixture, n_components: int, free_level: bool) -> Mixture:
    """Merge the components with the closest paths until `n_components` are left."""
    used = mixture.sizes > 0
    paths, sizes = mixture.paths[used], mixture.sizes[used]
    alpha = residuals(paths[..., -1], paths[..., :-1], mixture.beta)
    alpha = alpha - alpha.mean(1, keepdims=True) if free_level else alpha
    costs = squareform(pdist(alpha, "sqeuclidean")) / (1 / sizes[:, None] + 1 / sizes)
    members = merged(costs, n_components, sizes) * sizes[:, None]
    paths, sizes = np.tensordot(members / members.sum(0), paths, (0, 0)), members.sum(0)
    slots = room(len(sizes), ROOM)
    return mixture._replace(paths=padded(paths, slots), sizes=padded(sizes, slots))
