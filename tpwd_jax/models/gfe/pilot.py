"""Rough groups, beside which the absorbed effects are fitted before the real search (ours).

Fitted alone, a region's effects take in the mean path of its members. What is left of a group's
path then differs from region to region, and the search would cut the group apart.
"""

from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from tpwd_jax.core.clustering import relabel
from tpwd_jax.linear.data import Data, for_search, project, project_pooled
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.specification import Factor
from tpwd_jax.linear.unit_order import spread_over
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.search import preliminary_slope
from tpwd_jax.options import Tuning

_COUNTS = (2, 3, 4, 6, 9)  # a few groups hold most of what the paths differ by
_MOST_MOVES = 5
_MOST_IN_TREE = 500


def to_search(full: Data, options: Tuning) -> Data:
    """`for_search`, with pilot groups if an absorbed effect is shared among units."""
    data, effects = for_search(full, options.effects), options.effects
    if not any(_is_shared(factor, full) for factor in full.specification.factors):
        return data
    if not (pooled := project_pooled(data, effects)).identified.all() or pooled.exact:
        return data
    some = spread_over(pooled.errors, _MOST_IN_TREE)
    beta = preliminary_slope(data if len(some) == data.n_units else data.take(some), options)
    unweighted = full._replace(weights=None)
    best = _settled(unweighted, np.zeros(data.n_units, np.int32), effects)
    for groups in _cuts(data, beta, some, effects):
        if not (found := _settled(unweighted, groups, effects))[1] < best[1]:
            break
        best = found
    return for_search(full, effects, best[0])


def _is_shared(factor: Factor, data: Data) -> bool:
    units, periods = np.nonzero(_seen(data))
    codes, owner = factor.codes[units, periods], np.zeros(factor.codes.max() + 1, np.intp)
    owner[codes] = units
    return bool((owner[codes] != units).any())


def _seen(data: Data) -> np.ndarray:
    return np.broadcast_to(data.observed, data.y.shape)[: data.n_units]


def _cuts(data: Data, beta: np.ndarray, some: np.ndarray, effects: Effects) -> Iterator[np.ndarray]:
    """Ever finer partitions of all units, from Ward's dendrogram of the residuals of `some`."""
    y, x = data.units(np.arange(data.n_units))
    rest = y - x @ np.nan_to_num(beta)
    rest = np.nan_to_num(rest - np.nansum(rest, 0) / np.maximum(_seen(data).sum(0), 1))
    tree = ward(rest[some])
    for count in _COUNTS:
        labels = fcluster(tree, count, "maxclust")
        paths = np.array([rest[some[labels == label]].mean(0) for label in np.unique(labels)])
        yield _nearest(rest, paths, _seen(data), effects)


def _settled(data: Data, groups: np.ndarray, effects: Effects) -> tuple[np.ndarray, float]:
    """The groups after Lloyd's moves, with all effects refitted at each; and their cost.

    That is BIC and the surprise at each unit's label, which keeps noise from being sorted.
    """
    fit = project(data, groups, effects)
    for _ in range(_MOST_MOVES):
        paths = np.nan_to_num(fit.alpha)
        moved = _nearest(np.nan_to_num(fit.errors) + paths[groups], paths, _seen(data), effects)
        if np.array_equal(moved, groups):
            break
        groups, fit = moved, project(data, moved, effects)
    if fit.exact or not fit.identified.all():
        return groups, np.inf
    sizes = np.bincount(groups)
    cost = len(sizes) * group_price(data, effects) - 2 * sizes @ np.log(sizes / len(groups))
    return groups, data.n_cells * np.log(fit.ssr) + cost


def _nearest(rows: np.ndarray, paths: np.ndarray, seen: np.ndarray, effects: Effects) -> np.ndarray:
    """(N,): which of the `paths` (G, T) each of the `rows` (N, T) follows best."""
    rows = rows * seen
    losses = seen @ np.square(paths).T - 2 * rows @ paths.T
    if effects.by_unit:
        losses -= np.square(rows.sum(1)[:, None] - seen @ paths.T) / seen.sum(1)[:, None]
    return relabel(losses.argmin(1))
