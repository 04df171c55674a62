"""The variance of averages of effects: from the treated units, the controls, and the groups."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.inference.splitting import Parts
from tpwd_jax.linear.covariance import Covariance, cluster_sums, covariance_of
from tpwd_jax.models.did.averages import Averages
from tpwd_jax.models.did.counterfactuals import Counterfactual
from tpwd_jax.models.did.placebos import placebo_covariance
from tpwd_jax.models.did.trends import Trends
from tpwd_jax.models.did.untreated import Model, Untreated

FEW = 5  # treated clusters, up to which their own spread says too little of their noise
_TINY = np.finfo(float).tiny ** 0.5


class Measured(NamedTuple):
    """The R averages, followed by the K slopes."""

    values: np.ndarray  # (R + K,)
    covariance: Covariance
    by_placebo: np.ndarray  # (R,)
    n_placebos: int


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
    shares, sums = (
        cluster_sums(averages.by_unit(by_cell), clusters[averages.units], n_clusters)
        for by_cell in (np.ones_like(effects), effects)
    )
    n_treated = 1 / np.sum(shares**2, axis=0)
    few = n_treated < most_by_placebo + 1e-6
    gaps = (sums - shares * values[:n_rows]) / np.sqrt(np.where(few, np.inf, 1 - shares))
    of_treated = np.pad(gaps, [(0, 0), (0, len(trends.beta))])
    by_placebo, df_treated, n_placebos = np.zeros_like(known), np.ones(len(values)), 0
    df_treated[:n_rows] = np.maximum(n_treated - 1, 1)
    if len(rows := np.flatnonzero(few)):
        trials = _trials(trends, cells.cohorts == 0, parts)
        block, n_placebos = placebo_covariance(averages, rows, cells, clusters, trials)
        df_treated[rows] = n_placebos - 1 if n_placebos > 1 else np.nan
        if parts is None:  # each stand-in drew the fit toward itself
            block *= n_placebos / df_treated[rows[0]]
        by_placebo[np.ix_(rows, rows)] = block

    excess, df_excess = np.zeros_like(known), np.full(len(values), np.inf)
    if parts is not None:
        lone = np.count_nonzero(cluster_sums(_control_mass(cells), clusters), axis=0) == 1
        excess, df_excess = _excess(
            averages, parts, influence, known, np.where(lone, effects, np.nan)
        )
    cov = covariance_of(of_controls + of_treated) + np.diag(lacking) + by_placebo + excess
    own = np.sum(of_treated**2, axis=0) + by_placebo.diagonal()
    pieces = np.array([known.diagonal(), own, excess.diagonal()])
    # Satterthwaite's degrees of freedom for a sum of variances.
    df = 1 / np.sum((pieces / pieces.sum(0)) ** 2 / [df_controls, df_treated, df_excess], axis=0)
    cov[np.isnan(df)] = cov[:, np.isnan(df)] = np.nan
    return Measured(values, Covariance(cov, np.minimum(df, n_clusters - 1)), few, n_placebos)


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
    mass = cluster_sums(np.column_stack([mass, mass.max(1)]), clusters, clusters.max() + 1)
    counts = mass.sum(0) ** 2 / np.maximum(np.sum(mass**2, axis=0), _TINY)
    counts = np.maximum(counts, np.count_nonzero(mass, axis=0).clip(1, 2))
    of_averages = 1 / (averages.weights @ np.tile(1 / counts[:-1], len(averages.units)))
    return np.append(of_averages, [counts[-1]] * cells.x.shape[-1])


def _control_mass(cells: Untreated) -> np.ndarray:
    """(N, T): the weight of each cell as a control."""
    informs = ~np.isnan(cells.y) & cells.informing[:, None]
    return np.where(informs, 1.0 if cells.weights is None else cells.weights, 0)


def _trials(
    trends: Trends, controls: np.ndarray, parts: Parts | None
) -> list[tuple[Trends, np.ndarray]]:
    """Each part's fit with the controls of the next part, which it has not seen."""
    if parts is None:
        return [(trends, np.flatnonzero(controls))]
    others = (part for shuffle in parts.shuffles for part in [*shuffle[1:], shuffle[0]])
    pairs = zip(parts.fits, others, strict=True)
    return [(fit, units[controls[units]]) for fit, units in pairs if fit is not None]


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
