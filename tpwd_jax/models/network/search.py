"""The groups and their numbers: triad distances propose, and the likelihood disposes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import xlogy

from tpwd_jax.core.clustering import Dendrogram, agglomerate, cut, relabel
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.models.network.coclustering import Candidate, Coclustering
from tpwd_jax.models.network.flows import Flows, Groups, effect_axes, one_group, path_length
from tpwd_jax.models.network.options import Counts
from tpwd_jax.models.network.poisson import fit_poisson
from tpwd_jax.models.network.precision_weights import working_flows

MOST_ROUNDS = 8
LEAST_UNITS = 4  # on each side, to look for groups
_LEAST_DISPERSION = 0.01  # the weights make it near 1, unless all that is left is rounding
_MOST_FOR_ZEROS = 2  # times the dispersion
# If the groups leave less than this share, the first weights took mostly blocks for noise.
_MOSTLY_BLOCKS = 0.5
# With more pairs, even a slight error of that kind splits groups, so the weights always get groups.
_MANY_PAIRS = 150**2
_FIRST_CUT = 8
_UNITS_A_GROUP = 3
_CROWDED = 0.7  # the share of a cut's groups that, if kept, calls for a finer cut
_RANK = 16


class _Round(NamedTuple):
    """Some groups, with their fit."""

    groups: Groups
    price: float  # as in `Candidate`, like the next
    misclassified: float
    beta: np.ndarray
    deviance: float
    dispersion: float


class Search(NamedTuple):
    groups: Groups
    settled: bool = True  # whether another round would change nothing
    misclassified: float = 0
    unexplained: float = 1  # the share of the two-way fit's dispersion that the groups leave


def find_groups(flows: Flows, counts: Counts) -> Search:
    """Two groups or more on each side, or else one on both: a block effect needs two by two."""
    whole = one_group(flows.sides)
    if 1 in counts or min(flows.sides) < LEAST_UNITS:
        return Search(whole)
    flows = flows.for_search()
    working = working_flows(flows, whole)
    if math.prod(flows.sides) > _MANY_PAIRS:
        too_many = _first_cut(working, _evaluated(working, Candidate(whole)))
        return _alternate(working_flows(flows, too_many), counts, too_many)
    if (found := _alternate(working, counts)).unexplained < _MOSTLY_BLOCKS:
        return _alternate(working_flows(flows, found.groups), counts)
    return found


def _alternate(flows: Flows, counts: Counts, too_many: Groups | None = None) -> Search:
    """Each round finds groups at the last slope, and then their own slope. The best round wins."""
    two_way = _evaluated(flows, Candidate(one_group(flows.sides)))
    # The two-way slope takes up, and so hides, blocks that go with the regressors. Too many groups
    # give a slope that does not.
    beta = fit_poisson(flows, too_many or _first_cut(flows, two_way), two_way.beta, rough=True).beta
    rounds: list[_Round] = []
    last, settled = two_way._replace(beta=beta), False

    def cost(found: _Round) -> float:
        return found.deviance / (2 * last.dispersion) + found.price

    while not settled and len(rounds) < MOST_ROUNDS:
        proposed = _best_grouping(flows, last, counts)
        settled = any(all(map(np.array_equal, proposed.groups, r.groups)) for r in rounds)
        if not settled:
            rounds.append(last := _evaluated(flows, proposed, last.beta))
            settled = min(rounds, key=cost) is not last
    if counts == (None, None):
        # If one side has a single group of several units, single flows sort the other side.
        sound = (r for r in rounds if all(np.sum(np.bincount(side) > 1) > 1 for side in r.groups))
        rounds = [two_way, *sound]
    best = min(rounds, key=cost)
    return Search(best.groups, settled, best.misclassified, best.dispersion / two_way.dispersion)


def _evaluated(flows: Flows, candidate: Candidate, start: np.ndarray | None = None) -> _Round:
    fit = fit_poisson(flows, candidate.groups, start, rough=True)
    used, (n_rows, n_columns) = fit.fitted > 0, candidate.groups.counts
    y, fitted = flows.y[used], fit.fitted[used]
    free = len(y) - sum(np.count_nonzero(used.any(axis)) for axis in effect_axes(len(used)))
    free += sum(flows.sides) * (len(used) > 1)  # a unit's level is in its pairs' effects too
    free -= len(flows.x) + (n_rows - 1) * (n_columns - 1) * path_length(len(used))
    pearson = max((np.square(y - fitted) / fitted).sum() / max(free, 1), _LEAST_DISPERSION)
    deviance = 2 * (xlogy(y, y / fitted) - y + fitted).sum()
    dispersion = _allowing_for_zeros(pearson, int((y == 0).sum()), fitted)
    if len(used) > 2:
        # Errors that persist would pass for paths, and groups would form around them. So the
        # dispersion is their variance along their likeliest path.
        residuals = (flows.y - fit.fitted) / np.sqrt(np.where(used, fit.fitted, np.inf))
        by_period = residuals.reshape(len(residuals), -1)
        variances = np.linalg.eigvalsh(by_period @ by_period.T)[1:]  # pair effects take the first
        dispersion *= variances[-1] / variances.mean() if variances[-1] > 0 else 1
    groups, _, price, misclassified = candidate
    return _Round(groups, price, misclassified, fit.beta, deviance, dispersion)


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


def _best_grouping(flows: Flows, at: _Round, counts: Counts) -> Candidate:
    """At that round's slope, among those with two groups or more a side."""
    for cuts, descent in _descents(flows, at, counts):
        best = max(descent, key=lambda candidate: candidate.likelihood - candidate.price)
        sides = zip(best.groups.counts, cuts, counts, strict=True)
        if all(given or found <= _CROWDED * tried for found, tried, given in sides):
            break
    return best._replace(groups=Groups(*map(relabel, best.groups)))


def _first_cut(flows: Flows, at: _Round) -> Groups:
    """Too many groups, before any merge."""
    _, descent = next(_descents(flows, at, (None, None)))
    return next(descent).groups


def _descents(
    flows: Flows, at: _Round, counts: Counts
) -> Iterator[tuple[list, Iterator[Candidate]]]:
    """Ever finer cuts of the two dendrograms, each with the groupings that merging leads to."""
    baseline = flows.exposure * np.exp(np.tensordot(at.beta, flows.x, 1))
    for axis in effect_axes(len(baseline)) * 3:
        fitted = baseline.sum(axis, keepdims=True)
        baseline *= flows.y.sum(axis, keepdims=True) / np.where(fitted > 0, fitted, 1)
    trees = _trees(flows.y, baseline)
    limits = [max(size // _UNITS_A_GROUP, 2) for size in flows.sides]
    least = (counts[0] or 2, counts[1] or 2)
    most = (counts[0] or limits[0], counts[1] or limits[1])
    y, baseline = flows.y / at.dispersion, baseline / at.dispersion
    fineness, tried = _FIRST_CUT, None
    ranges = list(zip(least, limits, strict=True))
    while (cuts := [max(min(max(fineness, 2 * low), high), low) for low, high in ranges]) != tried:
        yield cuts, Coclustering(y, baseline, Groups(*map(cut, trees, cuts)), least).descend(most)
        fineness, tried = 2 * fineness, cuts


def _trees(y: np.ndarray, baseline: np.ndarray) -> list[Dendrogram]:
    """Of the senders and of the receivers, from flows y (T, n, m) and their fit without blocks."""
    sizes = [np.maximum(baseline.sum(axis), 1e-100) for axis in (2, 1)]
    residuals = (y - baseline) / np.sqrt(sizes[0])[..., None] / np.sqrt(sizes[1])[:, None]
    if len(y) == 1:
        sides = _denoised(residuals[0])
    else:  # a unit's row holds its flows of all periods
        sides = [_denoised(np.hstack(list(side)))[0] for side in (residuals, residuals.mT)]
    found = []
    for scores, size in zip(sides, (size.sum(0) for size in sizes), strict=True):
        # A unit below the median is scaled as if it were larger, lest its noise make it a group.
        scores = scores / np.sqrt(np.maximum(size, np.median(size)))[:, None]
        profiles = np.zeros((len(scores), _RANK), jnp.result_type(float))
        profiles[:, : scores.shape[1]] = scores / (np.linalg.norm(scores) or 1)
        found.append(agglomerate(condensed_distances(profiles, profiles, "triad"), "ward"))
    return found


def _denoised(residuals: np.ndarray) -> list[np.ndarray]:
    """(n, R) and (m, R): the rows and the columns along the leading singular vectors.

    The triad distance needs only their inner products. In sparse counts those are mostly noise,
    so each squared singular value is lowered by the largest that noise alone would give.
    """
    n, m = residuals.shape
    if n < m:
        return _denoised(residuals.T)[::-1]
    gram, rank = residuals.T @ residuals, min(_RANK, max(m // 3, 3))
    squares, vectors = eigh(gram, subset_by_index=(m - rank, m - 1))
    variance = (np.trace(gram) - squares.sum()) / ((n - rank) * (m - rank))
    noise = min(variance * (np.sqrt(n) + np.sqrt(m)) ** 2, squares[-3])
    kept = squares > max(noise, 0)
    signal, vectors = np.sqrt(squares[kept] - noise), vectors[:, kept]
    return [residuals @ vectors * signal / np.sqrt(squares[kept]), vectors * signal]
