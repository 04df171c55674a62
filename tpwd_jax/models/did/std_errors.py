"""Averages of effects, and their variance: from the treated units, the controls, and the groups."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.inference.splitting import Parts
from tpwd_jax.linear.covariance import Covariance, cluster_sums, covariance_of
from tpwd_jax.models.did.counterfactuals import Averages, Counterfactual
from tpwd_jax.models.did.trends import Trends
from tpwd_jax.models.did.untreated import Model, Untreated

FEW = 5  # treated clusters, up to which their own spread says too little of their noise
_MOST_PREDICTIONS = 20_000  # of placebos, over all fits
_LEAST_STAND_INS = 8  # for each fit
_TINY = np.finfo(float).tiny ** 0.5


class Breakdown(NamedTuple):
    """Averages of effects, as they are reported. Each field has an entry for each."""

    labels: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray
    df: np.ndarray
    n_units: np.ndarray
    n_cells: np.ndarray
    by_placebo: np.ndarray


class Measured(NamedTuple):
    """The R averages, followed by the K slopes."""

    values: np.ndarray  # (R + K,)
    covariance: Covariance
    by_placebo: np.ndarray  # (R,)
    n_placebos: int
    breakdowns: list[Breakdown]  # one for each of the averages' `labels`
    covariances: list[Covariance]  # likewise


def measure(
    averages: Averages, imputed: Counterfactual, model: Model, most_by_placebo: int = FEW
) -> Measured:
    """Without parts, the groups and the weights are taken as known.

    What the parts add is complete among the first average and the slopes, and elsewhere diagonal.
    """
    cells, trends, parts, clusters = model
    n_rows, n_clusters = averages.weights.shape[0], clusters.max() + 1
    effects = averages.effects(trends, imputed)
    values = np.append(averages.weights @ effects.ravel(), trends.beta)

    # The controls' noise. A group of one or two shows little of it, and the model's is the floor.
    influence, floor = _influence_of_controls(averages, trends, imputed)
    n_controls = _controls_behind(averages, cells, clusters)
    df_controls = np.where(n_controls > 1.5, n_controls - 1, np.nan)
    of_controls = cluster_sums(influence, clusters, n_clusters) * np.sqrt(n_controls / df_controls)
    lacking = np.maximum(floor - np.sum(of_controls**2, axis=0), _TINY)
    known = covariance_of(of_controls) + np.diag(lacking)

    # The treated units' noise, with the spread of their effects: by themselves, if they are enough.
    by_unit, own_clusters = averages.by_unit(np.ones_like(effects)), clusters[averages.units]
    shares = cluster_sums(by_unit, own_clusters, n_clusters)
    sums = cluster_sums(averages.by_unit(effects), own_clusters, n_clusters)
    n_treated = 1 / np.sum(shares**2, axis=0)
    few = n_treated < most_by_placebo + 1e-6
    gaps = (sums - shares * values[:n_rows]) / np.sqrt(np.where(few, np.inf, 1 - shares))
    of_treated = np.pad(gaps, [(0, 0), (0, len(trends.beta))])
    by_placebo, df_treated, n_placebos = np.zeros_like(known), np.ones(len(values)), 0
    df_treated[:n_rows] = np.maximum(n_treated - 1, 1)
    if len(rows := np.flatnonzero(few)):
        block, n_placebos = _placebo_covariance(averages, rows, model)
        df_treated[rows] = n_placebos - 1 if n_placebos > 1 else np.nan
        if parts is None:  # each stand-in drew the fit toward itself
            block *= n_placebos / df_treated[rows[0]]
        by_placebo[np.ix_(rows, rows)] = block

    excess, df_excess = np.zeros_like(known), np.full(len(values), np.inf)
    if parts is not None:
        lone = np.count_nonzero(cluster_sums(_control_mass(cells), clusters), axis=0) == 1
        fixed = np.where(lone, effects, np.nan)
        excess, df_excess = _excess(averages, parts, influence, known, fixed)
    cov = covariance_of(of_controls + of_treated) + np.diag(lacking) + by_placebo + excess
    own = np.sum(of_treated**2, axis=0) + by_placebo.diagonal()
    pieces = np.array([known.diagonal(), own, excess.diagonal()])
    # Satterthwaite's degrees of freedom for a sum of variances.
    df = 1 / np.sum((pieces / pieces.sum(0)) ** 2 / [df_controls, df_treated, df_excess], axis=0)
    cov[np.isnan(df)] = cov[:, np.isnan(df)] = np.nan
    df = np.minimum(df, n_clusters - 1)

    counts = np.count_nonzero(by_unit, axis=0), np.diff(averages.weights.indptr)
    columns = (values, cov.diagonal(), df, *counts, few)
    blocks = np.split(np.arange(n_rows), np.cumsum([*map(len, averages.labels[:-1])]))
    pairs = zip(averages.labels, blocks, strict=True)
    breakdowns = [Breakdown(labels, *(column[at] for column in columns)) for labels, at in pairs]
    covariances = [Covariance(cov[np.ix_(at, at)], df[at]) for at in blocks]
    return Measured(values, Covariance(cov, df), few, n_placebos, breakdowns, covariances)


def _influence_of_controls(
    averages: Averages, trends: Trends, imputed: Counterfactual
) -> tuple[np.ndarray, np.ndarray]:
    """(N, R + K): what each unit's untreated cells add, and (R + K,) the model's variance."""
    n_rows = averages.weights.shape[0]
    influence = np.hstack([np.zeros((len(trends.groups), n_rows)), trends.influence])
    floor, on_slope = np.zeros(n_rows), np.zeros((n_rows, len(trends.beta)))
    breads, path_cov, slope_cov = trends.covariances()
    for group, cov in enumerate(breads):
        chances, on_path = imputed.chances(group), np.zeros((n_rows, len(cov)))
        for row in np.flatnonzero(averages.weights @ chances.ravel() > 1e-9).tolist():
            contrast = imputed.kriging.contrast(averages.row(row) * chances)
            on_path[row] = contrast.sum(0)
            on_slope[row] += np.tensordot(contrast, averages.x, 2)
        members = trends.groups == group
        influence[members, :n_rows] = -trends.scores[members] @ cov @ on_path.T
        on_slope -= on_path @ trends.x_paths[:, group].T
        floor += np.sum(on_path @ path_cov[group] * on_path, axis=1)
    influence[:, :n_rows] -= trends.influence @ on_slope.T
    floor += np.sum(on_slope @ slope_cov * on_slope, axis=1)
    return influence, np.append(floor, slope_cov.diagonal())


def _controls_behind(averages: Averages, cells: Untreated, clusters: np.ndarray) -> np.ndarray:
    """(R + K,): the clusters of controls, by the harmonic mean over an average's periods.

    Uneven ones count as fewer, by Kish's formula, but two remain two.
    """
    mass = _control_mass(cells)
    mass = cluster_sums(np.column_stack([mass, mass.max(1)]), clusters)
    counts = mass.sum(0) ** 2 / np.maximum(np.sum(mass**2, axis=0), _TINY)
    counts = np.maximum(counts, np.count_nonzero(mass, axis=0).clip(1, 2))
    of_averages = 1 / (averages.weights @ np.tile(1 / counts[:-1], len(averages.units)))
    return np.append(of_averages, [counts[-1]] * cells.x.shape[-1])


def _control_mass(cells: Untreated) -> np.ndarray:
    """(N, T): the weight of each cell as a control."""
    informs = ~np.isnan(cells.y) & cells.informing[:, None]
    return np.where(informs, 1.0 if cells.weights is None else cells.weights, 0)


def _excess(
    averages: Averages, parts: Parts, influence: np.ndarray, known: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the choice of groups and weights adds to `known`, and its degrees of freedom.

    Every part's fit predicts for all treated units, so the parts differ by their fits alone.
    A period's only control is in one part, so all take the whole's effects there, which are `fixed`
    (NaN elsewhere). That control's noise is in `known`, by the model.
    """
    size, n_rows = len(known), averages.weights.shape[0]
    excess, df = np.zeros_like(known), np.full(size, np.nan)
    if not parts.shuffles:
        return excess, df
    estimates = np.full((len(parts.fits), size), np.nan)
    for found, fit, part in zip(estimates, parts.fits, parts.units, strict=True):
        if fit is not None:
            effects = averages.effects(fit, averages.imputed(fit, part))
            found[:n_rows] = averages.weights @ np.where(np.isnan(fixed), effects, fixed).ravel()
            found[n_rows:] = np.where(fit.identified, fit.beta, np.nan)
    for chosen in [[0, *range(n_rows, size)], *([row] for row in range(1, n_rows))]:
        block = np.ix_(chosen, chosen)
        given = Covariance(known[block], np.full(len(chosen), np.inf))
        split = parts.covariance(estimates[:, chosen], influence[:, chosen], given)
        excess[block], df[chosen] = split.cov - given.cov, split.df
    return excess, df


def _placebo_covariance(
    averages: Averages, rows: np.ndarray, model: Model
) -> tuple[np.ndarray, int]:
    """The covariance that a few treated units' own errors give to these `rows` of the averages.

    It is how far the same prediction misses for controls. Each cluster of them stands in for each
    treated cluster, unit for unit and with the same cells hidden. Also returns the number of
    clusters that stood in. A variance is NaN if no control is seen in the cells that it needs.
    """
    cells, whole, parts, clusters = model
    trials = [(whole, np.arange(len(clusters)))]
    if parts is not None:  # each part's fit is tried on the next part, which it has not seen
        others = (part for shuffle in parts.shuffles for part in [*shuffle[1:], shuffle[0]])
        trials = [trial for trial in zip(parts.fits, others, strict=True) if trial[0] is not None]
    own = np.flatnonzero(averages.by_unit(np.ones(averages.cells.shape))[:, rows].any(1))
    order, starts, sizes = _by_cluster(clusters[averages.units[own]])
    own, ranks = own[order], np.arange(len(own)) - np.repeat(starts, sizes)
    weights = np.stack([averages.row(row)[own] for row in rows])
    totals = np.add.reduceat(weights.sum(-1), starts, axis=-1)  # (rows, treated clusters)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.einsum("rit,jit->jri", weights, values), starts, axis=-1)

    misses, counts, used = [np.zeros((0, *totals.shape))], np.zeros_like(totals), set()
    most = max(_MOST_PREDICTIONS // (len(own) * max(len(trials), 1)), _LEAST_STAND_INS)
    for trends, units in trials:
        if not len(controls := units[cells.cohorts[units] == 0]):
            continue
        # For up to `most` clusters of controls, a member for each rank within a treated cluster.
        order, firsts, sizes = _by_cluster(clusters[controls])
        some = slice(None, None, -(-len(firsts) // most))
        stand_ins = controls[order[firsts[some, None] + ranks % sizes[some, None]]]
        errors = _placebo_errors(averages, own, cells, stand_ins, trends)
        # A stand-in with holes is averaged over the cells that it has.
        covered = summed(np.isfinite(errors))
        misses.append(summed(np.nan_to_num(errors)) * totals / np.where(covered > 0, covered, 1))
        counts += np.sum(covered > 0, axis=0)
        used.update(clusters[stand_ins[covered.any((1, 2)), 0]].tolist())
    scaled = np.concatenate(misses) / np.sqrt(np.maximum(counts, 1))
    cov = np.tensordot(scaled, scaled, ([0, 2], [0, 2]))
    return cov + np.diag(np.where(((totals > 0) & (counts == 0)).any(1), np.nan, 0)), len(used)


def _by_cluster(clusters: np.ndarray) -> tuple[np.ndarray, ...]:
    """An order in which each cluster is a run, and the runs' starts and lengths."""
    sizes = np.unique(clusters, return_counts=True)[1]
    return np.argsort(clusters, kind="stable"), sizes.cumsum() - sizes, sizes


def _placebo_errors(
    averages: Averages, own: np.ndarray, cells: Untreated, stand_ins: np.ndarray, trends: Trends
) -> np.ndarray:
    """(J, n, T) for `stand_ins` (J, n), scaled up for a treated unit that was noisier than they."""
    v = cells.y[stand_ins] - cells.x[stand_ins] @ trends.beta
    real = averages.y[own] - averages.x[own] @ trends.beta
    shown = np.where(averages.seen[own], np.concatenate([real[None], v]), np.nan)
    weights = averages.cell_weights
    weights = None if weights is None else np.tile(weights[own], (len(shown), 1))
    imputed = Counterfactual(shown.reshape(-1, v.shape[-1]), trends, weights=weights)
    noise = imputed.noise.reshape(shown.shape[:2])
    scales = np.sqrt(np.maximum(noise[0] / noise[1:].mean(0), 1))
    return (v - imputed.values.reshape(shown.shape)[1:]) * scales[:, None]
