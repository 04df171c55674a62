"""How a unit's errors persist, which decides what each earlier period says of a later one.

Levels are free, so only the covariance of the T - 1 steps between periods counts. A few dozen
units cannot estimate it well. It is shrunk toward a shape from a small family, plus a few factors
on which units load by degree. The family has noise plus fractional Brownian motion, which runs from
independent errors through a random walk to a trend of each unit's own, and autoregressions.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, eigvalsh, solve_triangular, toeplitz
from scipy.special import gammaln

# The noise's variance, and the power of the lag with which the rest of the variogram grows.
_MOTIONS = [(0.0, 0.0)] + [
    (noise, power)
    for power in (0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75)
    for noise in (0, 0.3, 1, 3, 10, 30, 100)
]
# The first two partial autocorrelations.
_AUTOREGRESSIONS = [
    (first, second)
    for first in (0.2, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96)
    for second in (-0.6, -0.4, -0.2, 0, 0.2)
]
_STRENGTHS = 2.0 ** np.arange(12)
_MOST_FACTORS = 6
# Akaike's weights fall on one model, which in a few dozen units is seldom the best forecaster.
# Anything from 3 to 30 does about as well on the placebos of benchmarks/treatment.py.
_TEMPERATURE = 8
_ROUNDING = 1e-12


def _of_steps(levels: np.ndarray) -> np.ndarray:
    return np.diff(np.diff(levels, axis=0), axis=1)


def _motion(n_periods: int, noise: float, power: float) -> np.ndarray:
    lags = np.arange(n_periods)
    return _of_steps(toeplitz(-(lags**power + noise) * (lags > 0) / 2))


def _autoregression(n_periods: int, first: float, second: float) -> np.ndarray:
    correlations = [1, first]
    while len(correlations) < n_periods:
        correlations.append(first * (1 - second) * correlations[-1] + second * correlations[-2])
    return _of_steps(toeplitz(correlations))


def independent(n_periods: int) -> np.ndarray:
    """The covariance of the steps of independent errors with a variance of one."""
    return _of_steps(np.eye(n_periods))


@lru_cache(maxsize=2)
def _family(n_periods: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row (S, T - 1) of each Toeplitz shape, its inverse and its log determinant."""
    shapes = [_motion(n_periods, *shape) for shape in _MOTIONS]
    shapes += [_autoregression(n_periods, *shape) for shape in _AUTOREGRESSIONS]
    return np.array(shapes)[:, 0].copy(), np.linalg.inv(shapes), np.linalg.slogdet(shapes)[1]


def likeliest_shape(sample: np.ndarray) -> np.ndarray:
    """The member of the family, scaled, that best fits the `sample` covariance of the steps."""
    size = len(sample)
    shapes, inverses, log_determinants = _family(size + 1)
    scales = inverses.reshape(len(shapes), -1) @ sample.ravel() / size
    best = np.argmin(size * np.log(scales) + log_determinants)
    return scales[best] * toeplitz(shapes[best])


def shape_and_factors(sample: np.ndarray, df: float, most: int) -> np.ndarray:
    """A shape plus up to `most` factors, for a `sample` with `df` degrees of freedom.

    They are fitted together, since a shape alone takes smooth factors for persistent errors and
    then forecasts from the last period, noise and all. Given a shape, the likeliest factors are the
    principal components of the sample that it whitens. Neither the shape nor their number is
    clear in a small sample, so all are averaged, by tempered Akaike weights.
    """
    size = len(sample)
    shapes, inverses, log_determinants = _family(size + 1)
    ranks = np.arange(min(int(min(size, df)) // 2, most, _MOST_FACTORS) + 1)
    # One decomposition narrows the search to a few directions, in which each shape's is cheap.
    plain, top = independent(size + 1), (max(size - 2 * _MOST_FACTORS, 0), size - 1)
    values, vectors = eigh(sample, plain, subset_by_index=top, check_finite=False)
    leading = plain @ vectors * np.sqrt(values.clip(0))
    whitened = (inverses.reshape(-1, size) @ leading).reshape(len(shapes), size, -1)
    values, vectors = np.linalg.eigh(leading.T @ whitened)
    values, vectors = values[:, ::-1][:, : len(ranks)], vectors[..., ::-1][..., : len(ranks)]

    totals = inverses.reshape(len(shapes), -1) @ sample.ravel()
    least = _ROUNDING * totals[:, None]
    values = np.maximum(values, least)
    scales = np.maximum(totals[:, None] - values.cumsum(1) + values, least) / (size - ranks)
    logs = np.log(values).cumsum(1) - np.log(values) + (size - ranks) * np.log(scales)
    criteria = df * (log_determinants[:, None] + logs) + 2 * ranks * (size - (ranks - 1) / 2)
    weights = np.exp((criteria.min() - criteria) / (2 * _TEMPERATURE))  # (S, ranks)
    weights, scales = weights / weights.sum(), scales * df / (df - ranks)

    # Noise alone raises a large eigenvalue by size / df times the scale.
    kept = (1 - scales[..., None] * (1 + size / df) / values[:, None]).clip(0)
    shares = np.einsum("sr,srk->sk", weights, kept * (ranks < ranks[:, None]))
    factors = leading @ np.sum(vectors * shares[:, None] @ vectors.mT, axis=0) @ leading.T
    return toeplitz(np.sum(weights * scales, axis=1) @ shapes) + factors


def prior_strength(sample: np.ndarray, shape: np.ndarray, df: float) -> float:
    """How many units `shape` is worth beside the sample's `df`.

    It maximises the marginal likelihood under an inverse Wishart prior whose mean is `shape`.
    """
    size, strengths = len(sample), _STRENGTHS[:, None]
    ratios = df * eigvalsh(sample, shape, driver="gv", check_finite=False).clip(0)
    halves = (strengths + size + 1 - np.arange(size)) / 2
    terms = gammaln(halves + df / 2) - gammaln(halves) - df / 2 * np.log(strengths)
    terms -= (strengths + size + 1 + df) / 2 * np.log1p(ratios / strengths)
    return float(_STRENGTHS[terms.sum(1).argmax()])


class Roots(NamedTuple):
    """Of errors whose steps have some covariance."""

    precision: np.ndarray  # W (T, T), whose rows sum to zero
    root: np.ndarray  # L (T, T - 1), with L'W L = I
    whitening: np.ndarray  # W L. Its first t - 1 columns whiten the first t periods.

    @classmethod
    def of(cls, steps: np.ndarray) -> "Roots":
        lower = np.linalg.cholesky(steps)
        differences = np.diff(np.eye(len(steps) + 1), axis=0)
        whitening = solve_triangular(lower, differences, lower=True, check_finite=False).T
        root = np.vstack([np.zeros(len(steps)), lower.cumsum(0)])
        return cls(whitening @ whitening.T, root, whitening)
