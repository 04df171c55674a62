"""The groups and their numbers: triad distances propose, and the likelihood disposes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import xlogy

from tpwd_jax.models.network.coclustering import Candidate
from tpwd_jax.models.network.flows import (
    Flows,
    Groups,
    effect_axes,
    fit_poisson,
    one_group,
    path_length,
)
from tpwd_jax.models.network.options import Counts
from tpwd_jax.models.network.precision_weights import working_flows
from tpwd_jax.models.network.proposals import best_grouping, fine_grouping

MOST_ROUNDS = 8
LEAST_UNITS = 4  # on each side, to look for groups
_LEAST_DISPERSION = 0.01  # the weights make it near 1, unless all that is left is rounding
_MOST_FOR_ZEROS = 2  # times the dispersion
# If the groups leave less than this share, the first weights took mostly blocks for noise.
_MOSTLY_BLOCKS = 0.5
# With more pairs, even a slight error of that kind splits groups, so the weights always get groups.
_MANY_PAIRS = 150**2


class Search(NamedTuple):
    groups: Groups
    settled: bool  # whether another round would change nothing
    misclassified: float = 0  # as in `Candidate`


class _Round(NamedTuple):
    groups: Groups
    price: float
    misclassified: float
    beta: np.ndarray
    deviance: float
    dispersion: float


def find_groups(flows: Flows, counts: Counts, dtype: str) -> Search:
    """Two groups or more on each side, or else one on both: a block effect needs two by two."""
    whole = one_group(flows.sides)
    if 1 in counts or min(flows.sides) < LEAST_UNITS:
        return Search(whole, True)
    flows = flows.for_search()
    working, too_many = working_flows(flows, whole, dtype), None
    if math.prod(flows.sides) > _MANY_PAIRS:
        two_way = _two_way(working, dtype)
        too_many = fine_grouping(working, two_way.beta, two_way.dispersion, dtype)
        working = working_flows(flows, too_many, dtype)
    found, unexplained = _alternate(working, too_many, counts, dtype)
    if too_many is None and unexplained < _MOSTLY_BLOCKS:
        found, _ = _alternate(working_flows(flows, found.groups, dtype), None, counts, dtype)
    return found


def _two_way(flows: Flows, dtype: str) -> _Round:
    return _evaluated(flows, Candidate(one_group(flows.sides), 0, 0), None, dtype)


def _alternate(
    flows: Flows, too_many: Groups | None, counts: Counts, dtype: str
) -> tuple[Search, float]:
    """Each round finds groups at the last slope, and then their own slope. The best round wins.

    Also the share of the two-way fit's dispersion that it leaves.
    """
    two_way = _two_way(flows, dtype)
    # The two-way slope takes up, and so hides, blocks that go with the regressors. Too many groups
    # give a slope that does not.
    too_many = too_many or fine_grouping(flows, two_way.beta, two_way.dispersion, dtype)
    beta = fit_poisson(flows, too_many, dtype, two_way.beta, rough=True).beta
    rounds: list[_Round] = []
    dispersion, settled = two_way.dispersion, False

    def cost(found: _Round) -> float:
        return found.deviance / (2 * dispersion) + found.price

    while not settled and len(rounds) < MOST_ROUNDS:
        proposed = best_grouping(flows, beta, dispersion, counts, dtype)
        settled = any(all(map(np.array_equal, proposed.groups, r.groups)) for r in rounds)
        if not settled:
            rounds.append(last := _evaluated(flows, proposed, beta, dtype))
            beta, dispersion = last.beta, last.dispersion
            settled = min(rounds, key=cost) is not last
    if counts == (None, None):
        rounds = [two_way, *(found for found in rounds if not _rests_on_lone_units(found.groups))]
    best = min(rounds, key=cost)
    return Search(best.groups, settled, best.misclassified), best.dispersion / two_way.dispersion


def _rests_on_lone_units(groups: Groups) -> bool:
    """If one side has a single group of several units, single flows sort the other side."""
    return any(np.count_nonzero(np.bincount(labels) > 1) < 2 for labels in groups)


def _evaluated(flows: Flows, candidate: Candidate, start: np.ndarray | None, dtype: str) -> _Round:
    fit = fit_poisson(flows, candidate.groups, dtype, start, rough=True)
    used, (n_rows, n_columns) = fit.fitted > 0, candidate.groups.counts
    y, fitted = flows.y[used], fit.fitted[used]
    free = len(y) - sum(np.count_nonzero(used.any(axis)) for axis in effect_axes(len(used)))
    free += sum(flows.sides) * (len(used) > 1)  # a unit's level is in its pairs' effects too
    free -= len(flows.x) + (n_rows - 1) * (n_columns - 1) * path_length(len(used))
    pearson = max((np.square(y - fitted) / fitted).sum() / max(free, 1), _LEAST_DISPERSION)
    deviance = 2 * (xlogy(y, y / fitted) - y + fitted).sum()
    dispersion = _allowing_for_zeros(pearson, int((y == 0).sum()), fitted)
    if len(used) > 2:
        dispersion *= _persistence(
            (flows.y - fit.fitted) / np.sqrt(np.where(used, fit.fitted, np.inf))
        )
    groups, _, price, misclassified = candidate
    return _Round(groups, price, misclassified, fit.beta, deviance, dispersion)


def _persistence(residuals: np.ndarray) -> float:
    """The variance of the `residuals` (T, n, m) along their likeliest path, over its mean.

    Errors that persist would otherwise pass for paths, and groups would form around them.
    """
    by_period = residuals.reshape(len(residuals), -1)
    variances = np.linalg.eigvalsh(by_period @ by_period.T)[1:]  # pair effects take the first
    return float(variances[-1] / variances.mean()) if variances[-1] > 0 else 1.0


def _allowing_for_zeros(dispersion: float, n_zeros: int, fitted: np.ndarray) -> float:
    """The dispersion, raised until the likelihood expects as many zeros as there are.

    Excess zeros would otherwise be so surprising that groups form around them.
    """

    def shortfall(factor: float) -> float:
        return n_zeros - np.exp(-fitted / (factor * dispersion)).sum()

    if not n_zeros or shortfall(1) <= 0:
        return dispersion
    if shortfall(_MOST_FOR_ZEROS) >= 0:
        return dispersion * _MOST_FOR_ZEROS
    return dispersion * brentq(shortfall, 1, _MOST_FOR_ZEROS, xtol=1e-6)
