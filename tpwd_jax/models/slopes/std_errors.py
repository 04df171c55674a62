"""Covariances of the groups' slopes and of their mean: the sandwich, and what the splits add."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from tpwd_jax.core.clustering import relabel
from tpwd_jax.inference.splitting import Parts, split, with_clusters
from tpwd_jax.linear.covariance import (
    Covariance,
    cluster_sums,
    count_clusters,
    covariance_of,
    known_groups,
    sandwich,
    without_zeros,
)
from tpwd_jax.linear.data import to_device
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.refits import Splits, splits_of
from tpwd_jax.models.slopes.options import Model
from tpwd_jax.models.slopes.point import GroupedEstimate, estimate_grouped
from tpwd_jax.models.slopes.robust import Given, robustly
from tpwd_jax.panel import Panel

# Up to this many units, a part padded to the size of the whole costs less than compiling for it.
_PADDED_UP_TO = 256


class Covariances(NamedTuple):
    mean: Covariance
    by_group: list[Covariance]


def known_covariances(
    estimate: GroupedEstimate, model: Model, clusters: np.ndarray | None
) -> Covariances:
    """The sandwich, with the groups and their sizes taken as known."""
    fit, groups, robust = estimate.fit, estimate.membership.groups, estimate.robust
    (_, by_unit, by_group), noise = estimate.interacted, fit.ssr / fit.errors.size
    lost = ~fit.identified | np.isnan(np.diagonal(sandwich(fit, clusters)))
    # A group's scores can cancel while the common slopes still lend its slopes some variance.
    own = np.flatnonzero(model.own)
    for group, place in enumerate(estimate.places):
        members = groups == group
        scores = cluster_sums(by_unit[members], None if clusters is None else clusters[members])
        scores, moments = scores[:, own], by_group[group][np.ix_(own, own)].astype(float)
        lengths = np.sqrt(np.diagonal(moments)) + np.finfo(float).tiny ** 0.5
        bread = np.linalg.pinv(moments / np.outer(lengths, lengths), 1e-10, hermitian=True)
        scores = (scores - scores.mean(0)) / lengths @ bread
        yardstick = (np.diagonal(bread) * noise).astype(fit.bread.dtype)
        lost[place[own]] |= np.isnan(
            np.diagonal(without_zeros(covariance_of(scores), yardstick, False))
        )

    def covariance(shares: np.ndarray, missing: np.ndarray) -> Covariance:
        """Of the K sums of the coefficients with these `shares` (K, P)."""
        cov, df = known_groups(covariance_of(fit.influence @ shares.T, clusters), clusters)
        if robust:
            cov = cov + shares @ robust.hidden @ shares.T
            # Satterthwaite's count, as if the groups were independent.
            parts = shares**2 * (np.sum(fit.influence**2, 0) + robust.hidden.diagonal())
            parts /= np.maximum(parts.sum(1, keepdims=True), np.finfo(float).tiny)
            most = count_clusters(clusters, len(groups)) - 1
            df = 1 / np.maximum(parts**2 @ (1 / robust.df), 1 / most)
        return Covariance(Covariance(cov, df).without(missing).cov, df)

    picks = np.eye(len(fit.beta))[estimate.places]
    of_mean = np.sum(picks * estimate.weights[..., None], axis=0)
    of_groups = list(map(covariance, picks, lost[estimate.places]))
    return Covariances(covariance(of_mean, lost[estimate.places].all(0)), of_groups)


def split_covariances(
    panel: Panel,
    estimate: GroupedEstimate,
    model: Model,
    told: Given | None,
    keys: np.ndarray,
    known: Covariances,
    clusters: np.ndarray | None,
    options: Options,
) -> tuple[Covariances, Splits | None]:
    """Each part searches anew for as many groups as the whole has. NaN on too small a panel."""
    groups, n_groups = estimate.membership.groups, len(estimate.places)
    n_units, sample = len(groups), estimate.sample

    def on_part(units: np.ndarray, n_searched: int) -> tuple[np.ndarray, np.ndarray]:
        least_rows = n_units if n_units <= _PADDED_UP_TO else 0
        data = to_device(
            panel.y[units],
            panel.x[units],
            options.dtype,
            least_rows,
            panel.specification.units(units),
        )
        # A group that the part lacks would only divide another.
        wanted = len(np.unique(groups[units]))
        scaled = replace(options, progress=False)
        if options.groups is None and not options.without_groups:
            scaled = replace(scaled, subsample=max(n_searched, wanted))
        given = None if panel.groups is None else relabel(groups[units])
        part = estimate_grouped(data, model, scaled, wanted, given)
        if told:
            part = robustly(data, part, model, told.units(units))
        matched = match(groups[units], part.membership.groups, part.slopes, n_groups)
        return np.vstack([matched, part.mean]), part.membership.groups

    parts: Parts = split(
        on_part, keys, clusters, options, len(groups if sample is None else sample), n_groups
    )
    clusters = np.arange(n_units) if clusters is None else clusters

    def widened(row: int, influence: np.ndarray, known: Covariance, units: Any) -> Covariance:
        estimates = [slopes[row] for slopes, _ in parts.fits]
        limited = with_clusters(known, clusters[units], 0, panel.specification.units(units).weights)
        return parts.covariance(estimates, influence, limited)

    # The groups' shares are drawn too, and move the mean.
    influence, weights = estimate.fit.influence, estimate.weights
    of_shares = np.nan_to_num(estimate.slopes - estimate.mean) * weights
    of_mean = np.sum(influence[:, estimate.places] * weights, axis=1)
    hidden = known.mean.cov - covariance_of(of_mean, clusters)  # zero for least squares
    of_mean += (of_shares / np.bincount(groups)[:, None])[groups]
    floor = known.mean._replace(cov=covariance_of(of_mean, clusters) + hidden)
    mean = widened(-1, of_mean, floor if any(model.own) else known.mean, slice(None))
    by_group = [
        widened(g, influence[:, place], known.by_group[g], groups == g)
        for g, place in enumerate(estimate.places)
    ]
    means, labels = [slopes[-1] for slopes, _ in parts.fits], [found for _, found in parts.fits]
    splits = splits_of(parts, means, labels, groups)
    return Covariances(mean, by_group), splits


def match(groups: np.ndarray, labels: np.ndarray, slopes: np.ndarray, n_groups: int) -> np.ndarray:
    """(G, K): a part's `slopes` in the order of the whole's groups; NaN for those it lacks.

    The part's `labels` are paired one to one with `groups`, to keep most units together. A group
    that the part did not find again gets whichever is left over, and so a wide interval.
    """
    overlaps = np.zeros((n_groups, len(slopes)))
    np.add.at(overlaps, (groups, labels), 1)
    present = np.flatnonzero(overlaps.any(1))
    rows, columns = linear_sum_assignment(overlaps[present], maximize=True)
    matched = slopes[overlaps.argmax(1)]  # for a part that ended with fewer groups
    matched[present[rows]] = slopes[columns]
    return np.where(overlaps.any(1, keepdims=True), matched, np.nan)
