"""Inference on several event times at once."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtr

from tpwd_jax.linear.covariance import Covariance

_LEVEL = 0.95
_DRAWS = 20_000


class JointTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def joint_test(estimates: np.ndarray, covariance: Covariance) -> JointTest:
    """Hotelling's test that all `estimates` (k,) with a standard error are zero, as an F.

    Wald's statistic over k is far from chi-squared where a dozen units give the covariance.
    """
    kept, correlation = _correlation(covariance)
    size = int(kept.sum())
    df = size / np.sum(1 / covariance.df[kept]) if size else np.nan
    if not (spare := df - size + 1) > 0:
        return JointTest(np.nan, size, np.nan)
    tstats = estimates[kept] / covariance.std_errors[kept]
    statistic = tstats @ np.linalg.pinv(correlation, hermitian=True) @ tstats / size * spare / df
    return JointTest(float(statistic), size, float(fdtrc(size, spare, statistic)))


def band_level(covariances: list[Covariance]) -> float:
    """The level at which the intervals of all these estimates cover at once in 95% (sup-t).

    Each of the `covariances` is of another fit. To take the fits as independent can only widen the
    band, by the Gaussian correlation inequality.
    """
    random, largest = np.random.RandomState(0), np.zeros(_DRAWS)
    for covariance in covariances:
        values, vectors = np.linalg.eigh(_correlation(covariance)[1])
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        draws = random.standard_normal((_DRAWS, len(root))) @ root
        largest = np.maximum(largest, np.abs(draws).max(1, initial=0))
    return max(float(2 * ndtr(np.quantile(largest, _LEVEL)) - 1), _LEVEL)


def independent_level(n_estimates: int) -> float:
    """The same by Sidak's bound, which needs no covariance."""
    return _LEVEL ** (1 / n_estimates)


def _correlation(covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """Which estimates have a standard error, and the correlations of those."""
    errors = covariance.std_errors
    kept = errors > 0
    return kept, covariance.cov[np.ix_(kept, kept)] / np.outer(errors[kept], errors[kept])
