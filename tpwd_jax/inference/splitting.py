"""Ours: the variance of any estimator, from how it differs between parts of the units.

A part with a share w of the units estimates with 1 / w times the variance of the whole, choice of
groups included. The parts share no unit, as a bootstrap's copies would, at distance zero.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from tpwd_jax.core.unit_order import ranking
from tpwd_jax.device.threads import concurrently
from tpwd_jax.progress import progress_bar

Value = TypeVar("Value")
Shuffles = list[list[np.ndarray]]  # for each shuffle, the units of each of its parts

LEAST_CLUSTERS = 4
LEAST_UNITS = 4  # in a part: one more than a pair and its witness
_LEAST_COMPARISONS = 2


class Covariance(NamedTuple):
    """NaN for a term that has no standard error."""

    cov: np.ndarray  # (K, K)
    df: np.ndarray  # (K,): of each term's Student t; infinite for the normal


def deal(
    keys: np.ndarray, clusters: np.ndarray | None, n_parts: int, n_comparisons: int, seed: int
) -> Shuffles:
    """Enough shuffles of whole clusters for `n_comparisons`; none if there are too few clusters.

    Units are taken in the order of their `keys` (N,), which describe their data, so that their
    names and their order in the input do not matter.
    """
    clusters = np.arange(len(keys)) if clusters is None else clusters
    n_clusters = clusters.max() + 1
    if n_clusters < LEAST_CLUSTERS or len(keys) < 2 * LEAST_UNITS:
        return []
    units, order = ranking(keys), ranking(np.bincount(clusters, keys))
    n_parts = max(2, min(n_parts, n_clusters // LEAST_CLUSTERS))
    # RandomState's stream is frozen, so the parts are the same in every NumPy version.
    random, shuffles = np.random.RandomState([seed % 2**32, 1]), []
    for _ in range(-(-n_comparisons // (n_parts - 1))):
        part_of = np.empty(n_clusters, np.int32)
        part_of[order] = random.permutation(n_clusters) % n_parts
        by_unit = part_of[clusters[units]]
        shuffles.append([units[by_unit == part] for part in range(n_parts)])
    return shuffles


def over_parts(
    estimator: Callable[[np.ndarray], Value], shuffles: Shuffles, progress: bool | str
) -> list[Value]:
    """`estimator` of each part's units, shuffle after shuffle."""
    parts, found = [part for shuffle in shuffles for part in shuffle], []
    with progress_bar("Splitting", progress) as advance:
        for value in concurrently(estimator, parts):
            found.append(value)
            advance(1 / len(parts))
    return found


def split_covariance(
    estimates: np.ndarray, shuffles: Shuffles, influence: np.ndarray, known: Covariance
) -> Covariance:
    """The `known` covariance, plus what the parts' `estimates` (shuffles, parts, K) show beyond it.

    `influence` (N, K) is what each unit adds to the estimate if the groups are known. The parts
    differ through it by an amount whose expectation is `known`. Replacing that amount by its
    expectation leaves no noise of the splits where the groups are clear. An estimate is NaN where
    its part does not identify it, and the term then has fewer degrees of freedom.
    """
    shares = np.array([[len(part) / len(influence) for part in shuffle] for shuffle in shuffles])
    sums = np.array([[influence[part].sum(0, float) for part in shuffle] for shuffle in shuffles])
    valid = np.isfinite(estimates)
    df = np.maximum(valid.sum(1) - 1, 0).sum(0)

    def spread(values: np.ndarray) -> np.ndarray:
        weights, values = shares[..., None] * valid, np.where(valid, values, 0)
        total = np.maximum(weights.sum(1, keepdims=True), np.finfo(float).tiny)
        gaps = np.sqrt(weights) * (values - (weights * values).sum(1, keepdims=True) / total)
        return np.einsum("spk,spl->kl", *[gaps / np.sqrt(np.maximum(df, 1))] * 2)

    kept = (df >= _LEAST_COMPARISONS) & np.isfinite(np.diagonal(known.cov))
    block, cov = np.ix_(kept, kept), np.full_like(known.cov, np.nan)
    excess = spread(estimates) - spread(sums / shares[..., None])
    cov[block] = known.cov[block] + positive_part(excess[block], known.cov[block])
    return Covariance(cov, np.where(kept, np.minimum(df, known.df), np.nan))


def positive_part(excess: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`excess` (K, K) without the directions in which it is negative, whatever the terms' units."""
    scales = np.sqrt(np.diagonal(known))
    # With more terms than clusters `known` is singular, hence the ridge.
    metric = known / np.outer(scales, scales) + 1e-8 * np.eye(len(known))
    root = scales[:, None] * np.linalg.cholesky(metric)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, excess).T))
    directions = root @ vectors
    return directions * np.maximum(values, 0) @ directions.T
