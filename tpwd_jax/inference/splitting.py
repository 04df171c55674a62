"""Ours: the variance of any estimator, from how it differs between parts of the units.

A part with a share w of the units estimates with 1 / w times the variance of the whole, choice of
groups included. The parts share no unit, as a bootstrap's copies would, at distance zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from tpwd_jax.core.linking import BLOCK
from tpwd_jax.core.settings import MANY_UNITS
from tpwd_jax.device.threads import concurrently
from tpwd_jax.linear.covariance import Covariance, cluster_sums, positive_part
from tpwd_jax.linear.unit_order import ranking
from tpwd_jax.options import SPLITS, BaseOptions
from tpwd_jax.progress import progress_bar

Value = TypeVar("Value")
Shuffles = list[list[np.ndarray]]  # for each shuffle, the units of each of its parts

LEAST_CLUSTERS = 4
LEAST_UNITS = 4  # in a part: one more than a pair and its witness
_LEAST_COMPARISONS = 2
# Among many units there are more parts than two, each a copy of the whole fit to scale. That keeps
# their cost near the fit's own.
_UNITS_IN_PART = 5000
# A part that is too small to find the whole's groups is no such copy. Where more units bring more
# groups, as in real panels, the slope's variance falls more slowly than 1 / N.
_CLUSTERED_PER_GROUP = 25
_LEAST_SAMPLE = 100
_UNITS_AT_ONCE = 2**14
# S splits leave an error uncertain by 1 / sqrt(2 S), or 5% here. Their cost grows with N^2, so
# from 150 units on there are fewer.
MOST_SPLITS = 200
_SPLIT_WORK = MOST_SPLITS * 150**2
_STEADY = 0.035  # the uncertainty of an error at which fewer splits do
REMEDY = 'vcov="known_groups" gives errors that take the groups as known, and are too small.'
TOO_SMALL = (
    f"No standard errors: the panel is too small to split, which takes {2 * LEAST_UNITS} "
    f"units in {LEAST_CLUSTERS} clusters or more. {REMEDY}"
)


@dataclass(frozen=True)
class Parts(Generic[Value]):
    """An estimator's fits to parts of the units. There are none if the units are too few."""

    shuffles: Shuffles
    fits: list[Value]  # shuffle after shuffle

    @property
    def units(self) -> list[np.ndarray]:
        return [part for shuffle in self.shuffles for part in shuffle]

    def by_shuffle(self, estimates: Any) -> np.ndarray:
        """(shuffles, parts, ...) from an estimate for each fit."""
        values = np.array(estimates, float)
        return values.reshape(len(self.shuffles), len(self.shuffles[0]), *values.shape[1:])

    def covariance(self, estimates: Any, influence: np.ndarray, known: Covariance) -> Covariance:
        """`split_covariance`, from an estimate (K,) for each fit."""
        if not self.shuffles:
            return Covariance.unknown(len(known.df))
        return split_covariance(self.by_shuffle(estimates), self.shuffles, influence, known)


def split(
    estimator: Callable[[np.ndarray, int], Value | Any],
    keys: np.ndarray,
    clusters: np.ndarray | None,
    options: BaseOptions,
    n_clustered: int,
    n_groups: int,
    most_to_halve: float = MANY_UNITS,
    needed: Callable[[Parts[Value]], float] = lambda _: 0,
    most: int = 0,
    together: Callable[[list[Any]], list[Value]] | None = None,
) -> Parts[Value]:
    """Run `estimator` on parts of the units, for a fit that clustered so many into so many groups.

    It is given a part's units, and how many of them to cluster: the same share as in the whole.
    `keys` and `clusters` are as for `deal`. Under `splits="auto"`, `needed` says from the first
    splits how many there are to be in all, up to `most`. With `together`, the `estimator` only
    sets a part up, and that function fits a list of such at once.
    """
    n_splits, most = (SPLITS, most) if options.splits == "auto" else (options.splits, 0)
    n_parts = -(-n_clustered // BLOCK) if n_clustered > most_to_halve else 2
    n_parts = min(max(n_parts, len(keys) // _UNITS_IN_PART), n_splits + 1)
    n_parts = min(n_parts, n_clustered // (_CLUSTERED_PER_GROUP * n_groups))

    def fit(units: np.ndarray) -> Any:
        share = round(n_clustered * len(units) / len(keys))
        return estimator(units, max(share, min(n_clustered, _LEAST_SAMPLE)))

    def grown(n_splits: int, fits: list[Value]) -> Parts[Value]:
        parts = Parts(deal(keys, clusters, n_parts, n_splits, options.seed), list(fits))
        with progress_bar("Splitting", options.progress) as advance:
            units = parts.units[len(fits) :]
            step = max(_UNITS_AT_ONCE * n_parts // len(keys), 2)
            for first in range(0, len(units), step):
                some = units[first : first + step]
                parts.fits.extend(
                    together([*map(fit, some)]) if together else concurrently(fit, some)
                )
                advance(len(some) / len(units))
        return parts

    parts = grown(n_splits, [])
    if most > n_splits and parts.fits and (more := int(min(needed(parts), most))) > n_splits:
        return grown(more, parts.fits)
    return parts


def most_splits(n_units: int, n_values: int) -> int:
    """The most that `splits="auto"` runs on a panel with `n_values` for each unit."""
    return min(MOST_SPLITS, _SPLIT_WORK // (n_units * max(n_units, n_values)))


def splits_needed(parts: Parts, estimates: Any, influence: np.ndarray, known: Covariance) -> float:
    """How many splits keep the seed from deciding the stars, judged by those in `parts`.

    Where the groups are clear, the parts differ through `influence` alone, and a few splits do.
    The arguments are as for `Parts.covariance`.
    """
    estimates = parts.by_shuffle(estimates)
    if np.isnan(estimates).any():
        return np.inf
    whole, given_groups = np.sum(_gaps(estimates, parts.shuffles, influence) ** 2, axis=2)
    excess = (whole - given_groups) / (estimates.shape[1] - 1)
    variances = np.diagonal(known.cov) + excess.mean(0).clip(0)
    # A root is half as uncertain as its square.
    noise = [s / v / 2 for s, v in zip(excess.std(0), variances, strict=True) if v > 0]
    return np.ceil((max(noise, default=0) / _STEADY) ** 2)


def with_clusters(
    known: Covariance,
    clusters: np.ndarray | None,
    n_units: int = 0,
    weights: np.ndarray | None = None,
) -> Covariance:
    """Splits leave no more degrees of freedom than the units' `clusters` have, or the units.

    With `weights` (N, T), those are counted as so many equal ones, by Kish's formula.
    """
    n_clusters = n_units if clusters is None else len(np.unique(clusters))
    if weights is not None:
        totals = cluster_sums(np.nansum(weights / np.nanmax(weights), 1, keepdims=True), clusters)
        n_clusters = round(totals.sum() ** 2 / np.square(totals).sum())
    return known._replace(df=np.minimum(known.df, max(n_clusters - 1, 1)))


def deal(
    keys: np.ndarray, clusters: np.ndarray | None, n_parts: int, n_comparisons: int, seed: int
) -> Shuffles:
    """Enough shuffles of whole clusters for `n_comparisons`; none if there are too few clusters.

    Units are taken in the order of their `keys` (N,), which describe their data, so that their
    names and their order in the input do not matter.
    """
    n_clusters = len(keys) if clusters is None else clusters.max() + 1
    if n_clusters < LEAST_CLUSTERS or len(keys) < 2 * LEAST_UNITS:
        return []
    units = ranking(keys)
    order = units if clusters is None else ranking(np.bincount(clusters, keys))
    n_parts = max(2, min(n_parts, n_clusters // LEAST_CLUSTERS))
    # RandomState's stream is frozen, so the parts are the same in every NumPy version.
    random, shuffles = np.random.RandomState([seed % 2**32, 1]), []
    for _ in range(-(-n_comparisons // (n_parts - 1))):
        part_of = np.empty(n_clusters, np.int32)
        part_of[order] = random.permutation(n_clusters) % n_parts
        by_unit = part_of[units if clusters is None else clusters[units]]
        shuffles.append([units[by_unit == part] for part in range(n_parts)])
    return shuffles


def split_covariance(
    estimates: np.ndarray, shuffles: Shuffles, influence: np.ndarray, known: Covariance
) -> Covariance:
    """The `known` covariance, plus what the parts' `estimates` (shuffles, parts, K) show beyond it.

    `influence` (N, K) is what each unit adds to the estimate if the groups are known. The parts
    differ through it by an amount whose expectation is `known`. Replacing that amount by its
    expectation leaves no noise of the splits where the groups are clear. An estimate is NaN where
    its part does not identify it, and the term then has fewer degrees of freedom.
    """
    df = np.maximum(np.isfinite(estimates).sum(1) - 1, 0).sum(0)
    gaps = _gaps(estimates, shuffles, influence) / np.sqrt(np.maximum(df, 1))
    whole, given_groups = np.einsum("espk,espl->ekl", gaps, gaps)
    kept = (df >= _LEAST_COMPARISONS) & np.isfinite(np.diagonal(known.cov))
    block, cov = np.ix_(kept, kept), np.full_like(known.cov, np.nan)
    cov[block] = known.cov[block] + positive_part((whole - given_groups)[block], known.cov[block])
    return Covariance(cov, np.where(kept, np.minimum(df, known.df), np.nan))


def _gaps(estimates: np.ndarray, shuffles: Shuffles, influence: np.ndarray) -> np.ndarray:
    """(2, shuffles, parts, K): each part's gap from its shuffle's mean, at the scale of the whole.

    First come those of the `estimates`, then those that the `influence` alone would cause.
    """
    shares = np.array([[len(part) / len(influence) for part in shuffle] for shuffle in shuffles])
    sums = np.array([[influence[part].sum(0, float) for part in shuffle] for shuffle in shuffles])
    valid = np.isfinite(estimates)
    weights = shares[..., None] * valid
    values = np.where(valid, [estimates, sums / shares[..., None]], 0)
    total = np.maximum(weights.sum(1, keepdims=True), np.finfo(float).tiny)
    return np.sqrt(weights) * (values - (weights * values).sum(2, keepdims=True) / total)
