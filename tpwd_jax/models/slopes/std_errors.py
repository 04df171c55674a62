"""Covariances of the groups' slopes and of their mean: the sandwich, and what the splits add."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from tpwd_jax.core.clustering import relabel
from tpwd_jax.inference.splitting import Parts, with_clusters
from tpwd_jax.linear import covariance
from tpwd_jax.linear.covariance import Covariance, cluster_sums, covariance_of
from tpwd_jax.linear.data import Data, project
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.estimation import given_groups
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.refits import Splits, for_part, splits_of
from tpwd_jax.models.slopes.given_groups import GroupedFit, Told, robustly, within_groups
from tpwd_jax.models.slopes.options import Model
from tpwd_jax.models.slopes.point import estimate_grouped

# Up to this many units, a part padded to the size of the whole costs less than compiling for it.
_PADDED_UP_TO = 256


class Covariances(NamedTuple):
    mean: Covariance
    by_group: list[Covariance]

    def with_common_errors(self, own: tuple[bool, ...]) -> list[Covariance]:
        """`by_group`. A common slope is its own mean, and has that error in every group."""

        def of_group(group: Covariance) -> Covariance:
            correlations = np.nan_to_num(group.cov / np.outer(group.std_errors, group.std_errors))
            np.fill_diagonal(correlations, 1)
            errors = np.where(own, group.std_errors, self.mean.std_errors)
            df = np.where(own, group.df, self.mean.df)
            return Covariance(correlations * np.outer(errors, errors), df)

        return [*map(of_group, self.by_group)]


def known_covariances(
    data: Data, plain: GroupedFit, estimate: GroupedFit, model: Model, clusters: np.ndarray | None
) -> Covariances:
    """The sandwich of the `estimate`, with the groups and their sizes taken as known."""
    groups, fit, places, robust = estimate
    if covariance.go_by_cell(clusters):  # all slopes are then common
        by_cell = fit if robust else project(data, groups, model.effects, by_cell=True)
        common = given_groups(by_cell, robust, clusters)[1]
        return Covariances(common, [common] * len(places))
    lost = (~fit.identified | np.isnan(np.diagonal(covariance.sandwich(fit, clusters))))[places]
    if any(model.own):
        lost[:, list(model.own)] |= _scores_cancel(data, plain, model, clusters)

    def of_sums(shares: np.ndarray, missing: np.ndarray) -> Covariance:
        """Of the K sums of the coefficients with these `shares` (K, P)."""
        cov = covariance_of(fit.influence @ shares.T, clusters)
        cov, df = covariance.known_groups(cov, clusters)
        if robust:
            cov = cov + shares @ robust.hidden @ shares.T
            # Satterthwaite's count, as if the groups were independent.
            parts = shares**2 * (np.sum(fit.influence**2, 0) + robust.hidden.diagonal())
            parts /= np.maximum(parts.sum(1, keepdims=True), np.finfo(float).tiny)
            most = covariance.count_clusters(clusters, len(groups)) - 1
            df = 1 / np.maximum(parts**2 @ (1 / robust.df), 1 / most)
        return Covariance(Covariance(cov, df).without(missing).cov, df)

    picks = np.eye(len(fit.beta))[places]
    of_mean = np.sum(picks * estimate.weights[..., None], axis=0)
    return Covariances(of_sums(of_mean, lost.all(0)), [*map(of_sums, picks, lost)])


def _scores_cancel(
    data: Data, plain: GroupedFit, model: Model, clusters: np.ndarray | None
) -> np.ndarray:
    """By group and own term. The common slopes can still lend such a slope some variance."""
    effects = Effects.UNIT if model.effects.shares_periods else model.effects
    within = within_groups(data, plain, effects)[..., [*model.own, True]]
    products, found = within[..., :-1].mT @ within, []
    for members in np.eye(len(plain.places), dtype=bool)[:, plain.groups]:
        own, moments = products[members], products[members, :, :-1].sum(0, dtype=float)
        scores = cluster_sums(own[..., -1], None if clusters is None else clusters[members])
        lengths = np.sqrt(np.diagonal(moments)) + np.finfo(float).tiny ** 0.5
        bread = np.linalg.pinv(moments / np.outer(lengths, lengths), 1e-10, hermitian=True)
        cov = covariance_of((scores - scores.mean(0)) / lengths @ bread)
        yardstick = (np.diagonal(bread) * plain.fit.ssr / plain.fit.errors.size).astype(own.dtype)
        found.append(np.diagonal(covariance.without_zeros(cov, yardstick, False)))
    return np.isnan(found)


def refit(
    data: Data,
    groups: np.ndarray,
    model: Model,
    told: Told | None,
    options: Options,
    units: np.ndarray,
    n_searched: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Some `units` search anew. Their slopes for the `groups`, then the mean; and their labels."""
    part = data.take(units, len(groups) if len(groups) <= _PADDED_UP_TO else 0)
    wanted = len(np.unique(groups[units]))  # a group that they lack would only divide another
    if options.groups is None and not options.without_groups:
        options = for_part(options, max(n_searched, wanted))
    given = None if options.groups is None else relabel(groups[units])
    found = estimate_grouped(part, model, options, wanted, given)[1]
    found = robustly(part, found, model, told.units(units)) if told else found
    matched = match(groups[units], found.groups, found.slopes, groups.max() + 1)
    return np.vstack([matched, found.mean]), found.groups


def split_covariances(
    data: Data, estimate: GroupedFit, parts: Parts, known: Covariances, clusters: np.ndarray | None
) -> tuple[Covariances, Splits | None]:
    """`known`, with what the `parts` show beyond it. NaN on too small a panel."""
    groups, weights, influence = estimate.groups, estimate.weights, estimate.fit.influence
    slopes, labels = ([part[field] for part in parts.fits] for field in (0, 1))
    clusters = np.arange(len(groups)) if clusters is None else clusters

    def widened(row: int, influence: np.ndarray, known: Covariance, units: Any) -> Covariance:
        limited = with_clusters(known, clusters[units], 0, data.specification.units(units).weights)
        return parts.covariance([rows[row] for rows in slopes], influence, limited)

    # The groups' shares are drawn too, and move the mean.
    of_shares = np.nan_to_num(estimate.slopes - estimate.mean) * weights
    of_mean = np.sum(influence[:, estimate.places] * weights, axis=1)
    hidden = known.mean.cov - covariance_of(of_mean, clusters)  # zero for least squares
    of_mean += (of_shares / np.bincount(groups)[:, None])[groups]
    floor = known.mean._replace(cov=covariance_of(of_mean, clusters) + hidden)
    by_group = [
        widened(g, influence[:, place], known.by_group[g], groups == g)
        for g, place in enumerate(estimate.places)
    ]
    splits = splits_of(parts, [rows[-1] for rows in slopes], labels, groups)
    return Covariances(widened(-1, of_mean, floor, slice(None)), by_group), splits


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
