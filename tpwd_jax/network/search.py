"""The groups and their numbers: triad distances propose, and the likelihood disposes."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from tpwd_jax.core.clustering import Dendrogram, agglomerate, cut, relabel
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.network.coclustering import Candidate, Coclustering, penalty
from tpwd_jax.network.flows import Flows, Groups, fit_poisson, one_group
from tpwd_jax.network.network_options import Counts
from tpwd_jax.network.poisson import PoissonFit
from tpwd_jax.network.precision_weights import working_flows

MOST_ROUNDS = 8
LEAST_UNITS = 4  # on each side, to look for groups
_FIRST_CUT = 8
_UNITS_A_GROUP = 3
# If the groups leave less than this share, the first weights took mostly blocks for noise.
_MOSTLY_BLOCKS = 0.5


class Search(NamedTuple):
    groups: Groups
    settled: bool  # whether another round would change nothing


class _Round(NamedTuple):
    groups: Groups
    fit: PoissonFit
    deviance: float
    dispersion: float


def find_groups(flows: Flows, counts: Counts, dtype: str) -> Search:
    """Two groups or more on each side, or else one on both: a block effect needs two by two."""
    whole = one_group(flows.y.shape)
    if 1 in counts or min(flows.y.shape) < LEAST_UNITS:
        return Search(whole, True)
    found, unexplained = _alternate(working_flows(flows, whole, dtype), counts, dtype)
    if unexplained < _MOSTLY_BLOCKS:
        found, _ = _alternate(working_flows(flows, found.groups, dtype), counts, dtype)
    return found


def _alternate(flows: Flows, counts: Counts, dtype: str) -> tuple[Search, float]:
    """Each round finds groups at the last slope, and then their own slope. The best round wins.

    Also the share of the two-way fit's dispersion that it leaves.
    """
    n_pairs, costs = int(np.count_nonzero(flows.exposure)), [0.0]
    rounds, settled = [_evaluated(flows, one_group(flows.y.shape), None, dtype)], False
    while not settled and len(rounds) <= MOST_ROUNDS:
        groups = _propose(flows, rounds[-1], counts, dtype)
        settled = any(all(map(np.array_equal, groups, earlier.groups)) for earlier in rounds[1:])
        if not settled:
            rounds.append(_evaluated(flows, groups, rounds[-1].fit.beta, dtype))
            dispersion = rounds[-1].dispersion
            costs = [r.deviance / (2 * dispersion) + penalty(r.groups, n_pairs) for r in rounds]
            settled = len(rounds) > 2 and costs[-1] >= min(costs[1:-1])
    first = 0 if counts == (None, None) else 1
    best = rounds[first + int(np.argmin(costs[first:]))]
    return Search(best.groups, settled), best.dispersion / rounds[0].dispersion


def deviance(y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Poisson's, for each pair."""
    return 2 * (xlogy(y, y / np.maximum(fitted, 1e-200)) - y + fitted)


def _evaluated(flows: Flows, groups: Groups, start: np.ndarray | None, dtype: str) -> _Round:
    fit = fit_poisson(flows, groups, dtype, start, rough=True)
    used, (n_rows, n_columns) = fit.fitted > 0, groups.counts
    free = used.sum() - sum(used.shape) - len(flows.x) - (n_rows - 1) * (n_columns - 1)
    pearson = (np.square(flows.y - fit.fitted)[used] / fit.fitted[used]).sum() / max(free, 1)
    return _Round(groups, fit, deviance(flows.y, fit.fitted).sum(), max(pearson, 1e-6))


def _propose(flows: Flows, last: _Round, counts: Counts, dtype: str) -> Groups:
    """The best grouping with two groups or more a side, from cuts that are too fine, merged."""
    baseline = flows.exposure * np.exp(np.tensordot(last.fit.beta, flows.x, 1))
    for axis in (1, 0) * 3:
        fitted = baseline.sum(axis, keepdims=True)
        baseline *= flows.y.sum(axis, keepdims=True) / np.where(fitted > 0, fitted, 1)
    trees = _tree(flows.y, baseline, dtype), _tree(flows.y.T, baseline.T, dtype)
    limits = [max(size // _UNITS_A_GROUP, 2) for size in flows.y.shape]
    least = (counts[0] or 2, counts[1] or 2)
    most = (counts[0] or limits[0], counts[1] or limits[1])
    y, baseline, fineness = flows.y / last.dispersion, baseline / last.dispersion, _FIRST_CUT
    while True:
        cuts = [
            max(min(max(fineness, 2 * low), limit), low)
            for low, limit in zip(least, limits, strict=True)
        ]
        start = Groups(*map(cut, trees, cuts))
        candidates: list[Candidate] = list(Coclustering(y, baseline, start, least).descend(most))
        best = max(candidates, key=lambda candidate: candidate.score).groups
        sides = zip(best.counts, cuts, most, strict=True)
        if not any(found > 0.7 * tried and tried < limit for found, tried, limit in sides):
            return Groups(*map(relabel, best))
        fineness *= 2


def _tree(y: np.ndarray, baseline: np.ndarray, dtype: str) -> Dendrogram:
    """Of the rows, by the triad distance between their relative residuals."""
    rows, columns = baseline.sum(1, keepdims=True), baseline.sum(0)
    # A row below the median is scaled as if it were larger, lest its noise make it a group.
    rows = np.sqrt(rows * np.maximum(rows, np.median(rows)))
    scales = rows * np.sqrt(columns)
    residuals = (y - baseline) / np.where(scales > 0, scales, 1)
    residuals = (residuals / (residuals.std() or 1)).astype(dtype)
    return agglomerate(condensed_distances(residuals, residuals, "triad"), "ward")
