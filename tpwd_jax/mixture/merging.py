"""From a mixture of many small components down to few, by merging and maximising in turn (ours)."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from tpwd_jax.device.linalg import AnyArray, namespace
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


def closest_pair(paths: AnyArray, sizes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Of `paths` (G, T) with `sizes` above zero, the two that Ward's criterion joins first."""
    xp = namespace(paths, sizes)
    slots, a, b = xp.arange(len(sizes)), sizes[:, None], sizes
    are_pairs = (a > 0) & (b > 0) & (slots[:, None] < slots)
    costs = xp.sum((paths[:, None] - paths) ** 2, -1) * a * b / xp.where(are_pairs, a + b, 1)
    return xp.divmod(xp.where(are_pairs, xp.nan_to_num(costs), xp.inf).argmin(), len(sizes))


def merge_closest(mixture: Mixture, free_level: bool) -> Mixture:
    """With one slot fewer in use, on the host or on the device."""
    _, paths, sizes, _ = mixture
    xp, alpha = namespace(paths, sizes), residuals(paths[..., -1], paths[..., :-1], mixture.beta)
    kept, gone = closest_pair(alpha - alpha.mean(1, keepdims=True) if free_level else alpha, sizes)
    slots, total = xp.arange(len(sizes)), sizes[kept] + sizes[gone]
    path = (sizes[kept] * paths[kept] + sizes[gone] * paths[gone]) / total
    return mixture._replace(
        paths=xp.where(slots[:, None, None] == kept, path, paths),
        sizes=xp.where(slots == gone, 0, xp.where(slots == kept, total, sizes)),
    )
