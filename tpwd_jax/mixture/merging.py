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


class Candidate(NamedTuple):
    n_components: int
    criterion: float  # lower is better
    fit: Any  # a record with a `mixture`


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """The best with each number of components, the best first."""
    best_of: dict[int, Candidate] = {}
    for candidate in sorted(candidates, key=lambda candidate: candidate.criterion):
        best_of.setdefault(candidate.n_components, candidate)
    return list(best_of.values())


def descend(
    fitted: Callable[[Any, int], Candidate],
    start: Any,
    n_start: int,
    wanted: int | None,
    stride_from: int,
    patience: float = math.inf,
) -> list[Candidate]:
    """The `ranked` mixtures from `n_start` components down, or only that with the `wanted` number.

    `fitted` merges a mixture down to so many, and maximises it. Above `stride_from` only every few
    sizes are tried, unless the best lies there. It ends at a criterion `patience` over the best.
    """

    def through(mixture: Any, levels: list[int]) -> list[Candidate]:
        found: list[Candidate] = []
        for level in levels:
            found.append(fitted(found[-1].fit.mixture if found else mixture, level))
            if not wanted and found[-1].criterion > ranked(found)[0].criterion + patience:
                break
        return found

    levels = [n_start]
    while levels[-1] > (wanted or 1):
        following = int(_STRIDE * levels[-1]) if levels[-1] > stride_from else levels[-1] - 1
        levels.append(max(following, wanted or 1))
    found = through(start, levels)
    if wanted:
        return found[-1:]
    best = levels.index(ranked(found)[0].n_components)
    above, below = max(best - 1, 0), min(best + 1, len(levels) - 1)
    if levels[above] - levels[below] > below - above:
        found += through(found[above].fit.mixture, [*range(levels[above] - 1, levels[below], -1)])
    return ranked(found)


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
