"""The noise of a few treated units, from how far the same prediction misses for controls."""

from collections.abc import Iterable

import numpy as np

from tpwd_jax.models.did.averages import Averages
from tpwd_jax.models.did.counterfactuals import Counterfactual
from tpwd_jax.models.did.trends import Trends
from tpwd_jax.models.did.untreated import Untreated

_MOST_PREDICTIONS = 20_000  # over all fits
_LEAST_STAND_INS = 8  # for each fit


def placebo_covariance(
    averages: Averages,
    rows: np.ndarray,
    cells: Untreated,
    clusters: np.ndarray,
    trials: list[tuple[Trends, np.ndarray]],
) -> tuple[np.ndarray, int]:
    """The covariance that the treated units' own errors give to these `rows` of the averages.

    Each of the `trials` is a fit and the controls to try it on. Each cluster of them stands in for
    each treated cluster, unit for unit and with the same cells hidden. Also returns the number of
    clusters that stood in. A variance is NaN if no control is seen in the cells that it needs.
    """
    own = np.flatnonzero(averages.by_unit(np.ones(averages.cells.shape))[:, rows].any(1))
    own = own[np.argsort(clusters[averages.units[own]], kind="stable")]
    weights = np.stack([averages.row(row)[own] for row in rows])
    _, starts, sizes = np.unique(clusters[averages.units[own]], True, return_counts=True)
    ranks = np.arange(len(own)) - np.repeat(starts, sizes)
    totals = np.add.reduceat(weights.sum(-1), starts, axis=-1)  # (rows, treated clusters)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.einsum("rit,jit->jri", weights, values), starts, axis=-1)

    misses, counts, used = [np.zeros((0, *totals.shape))], np.zeros_like(totals), set()
    most = max(_MOST_PREDICTIONS // (len(own) * max(len(trials), 1)), _LEAST_STAND_INS)
    for trends, controls in trials:
        if not len(controls):
            continue
        stand_ins = np.array([*_matched(controls, clusters, ranks, most)])
        errors = _errors(averages, own, cells, stand_ins, trends)
        # A stand-in with holes is averaged over the cells that it has.
        covered = summed(np.isfinite(errors))
        misses.append(summed(np.nan_to_num(errors)) * totals / np.where(covered > 0, covered, 1))
        counts += np.sum(covered > 0, axis=0)
        used.update(clusters[stand_ins[covered.any((1, 2)), 0]].tolist())
    scaled = np.concatenate(misses) / np.sqrt(np.maximum(counts, 1))
    cov = np.tensordot(scaled, scaled, ([0, 2], [0, 2]))
    return cov + np.diag(np.where(((totals > 0) & (counts == 0)).any(1), np.nan, 0)), len(used)


def _matched(
    controls: np.ndarray, clusters: np.ndarray, ranks: np.ndarray, most: int
) -> Iterable[np.ndarray]:
    """For up to `most` clusters of controls, a member for each rank within a treated cluster."""
    controls = controls[np.argsort(clusters[controls], kind="stable")]
    _, starts, sizes = np.unique(clusters[controls], True, return_counts=True)
    for cluster in range(0, len(starts), -(-len(starts) // most)):
        yield controls[starts[cluster] + ranks % sizes[cluster]]


def _errors(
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
