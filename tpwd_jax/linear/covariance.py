"""The covariance of influences, with NaN where the formula would give zero."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax.ops import segment_sum

from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.errors import first_few
from tpwd_jax.linear.regression import Regression

# Beside the variance under independent errors, what is left when the clusters' scores cancel.
_CANCELLED = {4: 1e-8, 8: 1e-14}  # by the bytes of a float


class Covariance(NamedTuple):
    """NaN for a term that has no standard error."""

    cov: np.ndarray  # (K, K)
    df: np.ndarray  # (K,): of each term's Student t; infinite for the normal

    @classmethod
    def unknown(cls, n_terms: int) -> "Covariance":
        return cls(np.full((n_terms, n_terms), np.nan), np.full(n_terms, np.nan))

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov))

    def without(self, lost: np.ndarray) -> "Covariance":
        """NaN for the terms that are `lost` (K,)."""
        return Covariance(_without(self.cov, lost), np.where(lost, np.nan, self.df))


def cluster_sums(values: AnyArray, clusters: np.ndarray | None, least: int = 0) -> AnyArray:
    """(C, K) from the units' values (N, K) and their clusters (N,), if any. C >= `least`."""
    if clusters is None:
        return values
    size = max(clusters.max() + 1, least)
    return np.reshape([np.bincount(clusters, column, size) for column in values.T], (-1, size)).T


def covariance_of(influence: AnyArray, clusters: AnyArray = None) -> AnyArray:
    """(K, K) from what each unit adds to K estimates (N, K), with no small-sample factor.

    `clusters` (N,) hold whole units. Or they are codes (N, T, W) of the cells in one or two ways,
    and `influence` is (N, T, K), with zero in the missing cells.
    """
    if clusters is not None and go_by_cell(clusters):
        cells = np.asarray(influence).reshape(clusters[..., 0].size, influence.shape[-1])
        return _across_cells(cells, *clusters.reshape(len(cells), -1).T)
    if not isinstance(influence, np.ndarray):
        sums = influence if clusters is None else segment_sum(influence, clusters, len(influence))
        return matmul(sums.T, sums)
    sums = cluster_sums(np.asarray(influence, float), clusters)
    return sums.T @ sums


def _across_cells(influence: np.ndarray, *ways: np.ndarray) -> np.ndarray:
    """Cameron, Gelbach and Miller's: each way's covariance, less that of their intersections."""
    total = np.sum([covariance_of(influence, codes) for codes in ways], axis=0)
    if len(ways) == 1:
        return total
    pairs = ways[0].astype(np.int64) * (ways[1].max() + 1) + ways[1]
    cov = total - covariance_of(influence, np.unique(pairs, return_inverse=True)[1])
    # The difference need not be a covariance. The sum is one, and errs on the large side.
    return positive_part(cov, total) if (cov.diagonal() > 0).all() else total


def go_by_cell(clusters: np.ndarray | None) -> bool:
    return clusters is not None and clusters.ndim > 1


def count_clusters(clusters: np.ndarray | None, n_units: int) -> int:
    """Of two ways, the smaller number."""
    if clusters is None:
        return n_units
    return int(clusters.max((0, 1)).min() if clusters.ndim > 1 else clusters.max()) + 1


def sandwich(fit: Regression, clusters: np.ndarray | None = None) -> np.ndarray:
    """(K, K), clustered by unit or by `clusters`, as for `covariance_of`."""
    independent = fit.bread.diagonal() * (fit.ssr / fit.errors.size)
    return without_zeros(covariance_of(fit.influence, clusters), independent, bool(fit.exact))


def known_groups(cov: np.ndarray, clusters: np.ndarray | None) -> Covariance:
    """A sandwich with the paper's normal tests, or Student's t if there are `clusters`."""
    df = np.inf if clusters is None else count_clusters(clusters, 0) - 1.0
    return Covariance(cov, np.full(len(cov), df))


def _without(cov: np.ndarray, lost: np.ndarray) -> np.ndarray:
    return np.where(lost[:, None] | lost, np.nan, cov) if np.count_nonzero(lost) else cov


def without_zeros(cov: np.ndarray, independent: np.ndarray, exact: bool) -> np.ndarray:
    """`cov` (K, K) with NaN for each term whose variance is only rounding error.

    The scores sum to zero, so with too few clusters each is zero by itself. `independent` (K,)
    holds the variances under independent errors, as a yardstick.
    """
    lost = cov.diagonal() <= _CANCELLED[independent.itemsize] * independent
    return _without(cov, np.ones_like(lost) if exact else lost)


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


def positive_part(excess: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`excess` (K, K) without the directions in which it is negative, whatever the terms' units."""
    scales = np.sqrt(np.diagonal(known))
    # With more terms than clusters `known` is singular, hence the ridge.
    metric = known / np.outer(scales, scales) + 1e-8 * np.eye(len(known))
    root = scales[:, None] * np.linalg.cholesky(metric)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, excess).T))
    directions = root @ vectors
    return directions * np.maximum(values, 0) @ directions.T
