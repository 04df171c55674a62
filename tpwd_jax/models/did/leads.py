"""Leads: cells before treatment that are hidden from a fit; and inference on several at once.

Groups and weights are chosen to fit the cells that they see, which would pass any test. So each
lead comes from a fit of its own that did not see it. The near leads are forecast from the periods
before them, as the effects are, and the tests use these. The far ones are predicted from the near.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtr

from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.did.adoption import linked
from tpwd_jax.models.did.options import DidOptions

_TESTED = 3  # leads, by default
_LEVEL = 0.95  # of the band
_DRAWS = 20_000


def held_out(
    seen: np.ndarray,
    treated: np.ndarray,
    informing: np.ndarray,
    event_times: np.ndarray,
    options: DidOptions,
) -> list[np.ndarray]:
    """The near cells (N, T) of the `treated` units (N,), then the far ones. None is empty."""
    earlier = seen & treated[:, None]
    leads, n_near = np.unique(event_times[earlier])[::-1], options.holdout
    if n_near is None:  # half of a typical unit's periods remain to tell its group
        n_near = int(np.clip(np.median(earlier[treated].sum(1)) // 2, 1, _TESTED))
        if options.bin_ends:  # so that one fit gives the whole bin
            n_near = min(n_near, int(np.sum(leads > options.bin_ends[0])) or 1)
    is_near = earlier & np.isin(event_times, leads[:n_near])
    folds = [is_near & (seen.cumsum(1) > 1)]
    if options.holdout is None:
        folds.append(earlier & ~is_near & is_near.any(1, keepdims=True))
    folds = [held & linked(seen & ~held, informing) for held in folds]
    return [held for held in folds if held.any() and folds[0].any()]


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
