"""How a unit's errors hang together over time, which decides the weights on its periods.

Levels are free, so only the covariance of the T - 1 steps between periods counts. A few dozen
units cannot estimate it well. It is shrunk toward the likeliest of a small family: noise plus
fractional Brownian motion, which runs from independent errors through a random walk to a trend of
each unit's own. To that come a few factors, on which units load by degree, if the sample shows any.
"""

from functools import lru_cache

import numpy as np
from scipy.special import gammaln

# Errors h periods apart differ with a variance in proportion to noise + h^power.
_SHAPES = [(0.0, 0.0)] + [
    (noise, power)
    for power in (0.5, 1, 1.25, 1.5, 1.75, 1.9)
    for noise in (0, 0.3, 1, 3, 10, 30, 100)
]
_STRENGTHS = 2.0 ** np.arange(12)
_LEAST_DF = 16  # below which Hannan and Quinn's price would be less than Akaike's


def _shape(n_periods: int, noise: float, power: float) -> np.ndarray:
    apart = np.abs(np.subtract.outer(*[np.arange(n_periods, dtype=float)] * 2))
    return -np.diff(np.diff((apart > 0) * (noise + apart**power), axis=0), axis=1)


def independent(n_periods: int) -> np.ndarray:
    """(T - 1, T - 1): the covariance of the steps of independent errors with a variance of one."""
    return _shape(n_periods, *_SHAPES[0])


@lru_cache(maxsize=2)
def _family(n_periods: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each shape's inverse, flattened; its log determinant; and the inverse of its root."""
    shapes = np.array([_shape(n_periods, *shape) for shape in _SHAPES])
    whitenings = np.linalg.inv(np.linalg.cholesky(shapes))
    inverses = (whitenings.mT @ whitenings).reshape(len(shapes), -1)
    return inverses, np.linalg.slogdet(shapes)[1], whitenings


def likeliest_shape(sample: np.ndarray) -> np.ndarray:
    """The member of the family, scaled, that best fits the `sample` covariance of the steps."""
    size = len(sample)
    inverses, log_determinants, _ = _family(size + 1)
    scales = inverses @ sample.ravel() / size
    best = np.argmin(size * np.log(scales) + log_determinants)
    return scales[best] * _shape(size + 1, *_SHAPES[best])


def shape_with_factors(sample: np.ndarray, df: float) -> np.ndarray:
    """The member of the family and the factors that together fit best, by Hannan and Quinn's rule.

    They are chosen together since a shape alone takes smooth factors for persistent errors, and
    then forecasts from the last period, noise and all. Given a shape, the likeliest factors are
    the principal components of the whitened `sample`, which has `df` degrees of freedom.
    """
    size = len(sample)
    _, log_determinants, whitenings = _family(size + 1)
    whitened, ranks = whitenings @ sample @ whitenings.mT, np.arange(int(min(size, df)) // 2 + 1)
    values = np.linalg.eigvalsh(whitened)[:, ::-1]
    values = np.maximum(values, np.finfo(float).eps * values[:, :1])
    scales = values[:, ::-1].cumsum(1)[:, ::-1][:, ranks] / (size - ranks)
    of_factors = (np.log(values).cumsum(1) - np.log(values))[:, ranks]
    misfits = df * (log_determinants[:, None] + of_factors + (size - ranks) * np.log(scales))
    prices = ranks * (size - (ranks - 1) / 2) * 2 * np.log(np.log(max(df, _LEAST_DF)))
    best, rank = divmod(int(np.argmin(misfits + prices)), len(ranks))
    scale = scales[best, rank] * df / (df - rank)
    axes = np.linalg.eigh(whitened[best])[1][:, ::-1][:, :rank]
    factors = np.linalg.solve(whitenings[best], axes)
    # Noise alone raises a large eigenvalue by size / df times the scale.
    variances = (values[best, :rank] - scale * (1 + size / df)).clip(0)
    return scale * _shape(size + 1, *_SHAPES[best]) + factors * variances @ factors.T


def prior_strength(sample: np.ndarray, shape: np.ndarray, df: float) -> float:
    """How many units `shape` is worth beside the sample's `df`.

    It maximises the marginal likelihood under an inverse Wishart prior whose mean is `shape`.
    """
    size, strengths = len(sample), _STRENGTHS[:, None]
    ratios = df * np.linalg.eigvals(np.linalg.solve(shape, sample)).real.clip(0)
    halves = (strengths + size + 1 - np.arange(size)) / 2
    terms = gammaln(halves + df / 2) - gammaln(halves) - df / 2 * np.log(strengths)
    terms -= (strengths + size + 1 + df) / 2 * np.log1p(ratios / strengths)
    return float(_STRENGTHS[terms.sum(1).argmax()])


def roots(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precision W (T, T) of errors whose steps have this covariance, and L with L'W L = I."""
    lower = np.linalg.cholesky(steps)
    whitening = np.linalg.solve(lower, np.diff(np.eye(len(steps) + 1), axis=0))
    return whitening.T @ whitening, np.vstack([np.zeros(len(steps)), lower.cumsum(0)])
