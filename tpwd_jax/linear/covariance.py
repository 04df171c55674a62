"""The covariance that takes the groups as known, with NaN where the formula would give zero."""

from collections.abc import Iterator, Sequence

import numpy as np

from tpwd_jax.errors import first_few
from tpwd_jax.linear.regression import Regression

# Beside the variance under independent errors, what is left when the clusters' scores cancel.
_CANCELLED = {4: 1e-8, 8: 1e-14}  # by the bytes of a float


def cluster_sums(influence: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """(C, K) in float64, from the units' influence (N, K) and their clusters (N,), if any."""
    if clusters is None:
        return influence.astype(float)
    sums = np.zeros((clusters.max() + 1, influence.shape[1]))
    np.add.at(sums, clusters, influence)
    return sums


def sandwich(fit: Regression, clusters: np.ndarray | None = None) -> np.ndarray:
    """(K, K), clustered by unit or by `clusters` (N,), with no small-sample factor."""
    sums = cluster_sums(fit.influence, clusters)
    independent = np.diagonal(fit.bread) * (fit.ssr / fit.errors.size)
    return without_zeros(sums.T @ sums, independent, bool(fit.exact))


def without_zeros(cov: np.ndarray, independent: np.ndarray, exact: bool) -> np.ndarray:
    """`cov` (K, K) with NaN for each term whose variance is only rounding error.

    The scores sum to zero, so with too few clusters each is zero by itself. `independent` (K,)
    holds the variances under independent errors, as a yardstick.
    """
    lost = exact | (np.diagonal(cov) <= _CANCELLED[independent.itemsize] * independent)
    return np.where(lost[:, None] | lost, np.nan, cov) if lost.any() else cov


def no_error_warnings(terms: Sequence[str], cov: np.ndarray, exact: bool) -> Iterator[str]:
    """Why `without_zeros` left NaN in `cov`, if it did."""
    lost = [repr(term) for k, term in enumerate(terms) if np.isnan(cov[k, k])]
    if exact and terms:
        yield (
            "No standard errors: the model fits exactly, which leaves no residuals to measure them "
            "by. Check that the regressors do not add up to the outcome, or use fewer groups."
        )
    elif lost:
        yield (
            f"No standard error for {first_few(lost)}: too few clusters vary in it once the "
            "groups' effects are taken out, so the formula would give zero. Add units, or use "
            "fewer groups."
        )
