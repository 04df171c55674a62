"""The flows as the search for groups sees them: tamed, and weighted by their precision.

Poisson's weights suit counts. Where errors are proportional, they would leave the groups to a few
large flows.
"""

from typing import NamedTuple

import numpy as np

from tpwd_jax.models.network.flows import Flows, Groups
from tpwd_jax.models.network.poisson import fit_poisson

_BINS = 10
_PROPORTIONAL = 1.25  # the roots' variance has a power of 1 at most if the flows are Poisson's
_SMALL_COUNTS = 0.05  # the share of the positive flows that equal the least
_CAP = 3.0  # standard deviations
_TRACE = 1e-6


class _Noise(NamedTuple):
    mean: np.ndarray  # (T, n, m): positive
    relative: np.ndarray  # (T, n, m): the variance over the squared mean
    power: float  # of the mean, in the variance: 1 for counts, 2 for proportional errors
    seen: np.ndarray  # (T, n, m): neither missing, nor in a block of zeros


def working_flows(flows: Flows, groups: Groups) -> Flows:
    """Flows with the same groups, whose variance is roughly proportional to their mean.

    With proportional errors, the roots of the flows follow the model too, and have far lighter
    tails. The roots of counts do not follow it, and stay as they are. Outliers are then capped.
    Noise is what a fit with these `groups` leaves.
    """
    y, positive = np.sqrt(flows.y), flows.y[flows.y > 0]
    n_least = np.count_nonzero(positive < positive.min() * (1 + 1e-12))
    small_counts = n_least > 1 + _SMALL_COUNTS * len(positive)
    noise = None if small_counts else _noise(y, flows.x, flows.exposure, groups)
    if noise is None or noise.power < _PROPORTIONAL:
        y = flows.y
        # The first fit follows the largest flows so closely that it understates their variance.
        weights = _weights(flows, _noise(y, flows.x, flows.exposure, groups))
        noise = _noise(y, flows.x, weights, groups)
    least = y[y > 0].min()  # a count of one is no outlier, however small its mean
    y = np.minimum(y, noise.mean * (1 + _CAP * np.sqrt(noise.relative)) + least)
    weights = _weights(flows, noise)
    weights /= _unit_dispersions(weights * np.square(y - noise.mean) / noise.mean, noise.seen)
    return Flows(weights * y, flows.x, weights)


def _weights(flows: Flows, noise: _Noise) -> np.ndarray:
    return flows.exposure / (noise.mean * noise.relative)


def _noise(y: np.ndarray, x: np.ndarray, weights: np.ndarray, groups: Groups) -> _Noise:
    """A power law, bent to pass through the variance in each of ten bins of the mean."""
    fitted = fit_poisson(Flows(weights * y, x, weights), groups, rough=True).fitted
    seen, overall = fitted > 0, y.mean()
    # A block of zeros is fitted by zero, and its units' sizes have to stand in for a mean.
    mean = y.mean(2, keepdims=True) / overall + _TRACE
    mean = mean * (y.mean(1, keepdims=True) + _TRACE * overall)
    np.divide(fitted, weights, mean, where=seen)
    # The mean of a separated pair tends to zero, and would stretch the scale without bound.
    mean = np.maximum(mean, _TRACE * y[y > 0].min())
    logs = np.log(mean)
    used, squares = logs[seen], np.square(y / mean - 1)[seen]
    edges = np.quantile(used, np.linspace(0, 1, _BINS + 1)[1:-1])
    bins = np.searchsorted(edges, used + 1e-6)  # equal means share a bin, however they are rounded
    sizes = np.bincount(bins)
    levels, relative = (np.bincount(bins, v)[sizes > 0] / sizes[sizes > 0] for v in (used, squares))
    relative, centred = np.log(relative + _TRACE), levels - levels.mean()
    # The ridge makes the errors proportional where the means hardly differ.
    slope = np.clip(centred @ relative / (centred @ centred + 1e-6), -1, 0)
    bends = np.interp(logs, levels, relative - slope * levels)
    return _Noise(mean, np.exp(slope * logs + bends), 2 + slope, seen)


def _unit_dispersions(squares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(T, n, m): a factor for each sender times one for each receiver, shrunk to one."""
    squares = seen * (squares + 1e-8) / (squares[seen].mean() + 1e-8)
    factors = np.ones_like(squares)
    for axis in ((0, 2), (0, 1)):
        counts = np.maximum(seen.sum(axis, keepdims=True), 1)
        gaps = squares.sum(axis, keepdims=True) / counts - 1
        by_chance = squares[seen].var() / counts
        real = max(np.mean(gaps**2 - by_chance), 0)
        factor = np.maximum(1 + gaps * real / (real + by_chance + 1e-12), 0.1)
        factors, squares = factors * factor, squares / factor
    return factors
