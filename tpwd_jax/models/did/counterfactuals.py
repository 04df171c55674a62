"""What a unit's hidden outcomes would have been, and averages of how far the real ones differ."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tpwd_jax.linear.covariance import cluster_sums
from tpwd_jax.mixture.em import posteriors_of
from tpwd_jax.mixture.error_model import student_kernel, student_weights
from tpwd_jax.models.did.kriging import Kriging, WeightedMean, gaps_of
from tpwd_jax.models.did.trends import TAIL, Trends, centred

_PRIOR_UNITS = 8  # what the groups' shares among all units count for, beside a cohort's own
_MOST_STEPS = 50
_SETTLED = 1e-4


class Counterfactual:
    """For v = y - x'b (n, T), with NaN in the hidden cells.

    In each period a unit counts in each group that has a control then, by its chance of being a
    member. Treatment may favour some groups, so each of the `cohorts` (n,) has shares of its own:
    those of all units would pull every doubtful unit toward the controls' groups. They are learned
    from the units that `counted` (n,) marks, by default all. `weights` (n, T) are the user's.

    Attributes:
        values: (n, T), v with the predictions. NaN where there is no control, or nothing is seen.
        odds: (n, G), the logarithm of a unit's chance of each group, up to a constant.
        noise: (n,), the variance of a unit's errors over that of a typical unit.
    """

    def __init__(
        self,
        v: np.ndarray,
        trends: Trends,
        cohorts: np.ndarray | None = None,
        counted: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        self._informed = trends.informed
        v = np.where(known := trends.informed.any(0), v, np.nan)
        v[blank := np.isnan(v).all(1), 0] = 0
        seen, levels, v = ~np.isnan(v), np.nanmean(v, axis=1, keepdims=True), centred(v)
        self.kriging, dimension = Kriging(trends.precision, gaps_of(seen)), seen.sum(1) - 1
        distances = np.stack([self.kriging.distances(v - path) for path in trends.centres], axis=1)
        fits = student_kernel(distances, dimension[:, None], TAIL)
        quiet = student_weights(distances, dimension[:, None], TAIL)
        if trends.by_cell and weights is not None:
            self.kriging = WeightedMean(trends.precision, seen * np.where(weights > 0, weights, 1))
        counted = np.ones(len(v), bool) if counted is None else counted
        self.odds = fits + np.log(_shares(fits, np.bincount(trends.groups), cohorts, counted))

        choices, which = np.unique(trends.informed | ~known, axis=1, return_inverse=True)
        totals = [np.logaddexp.reduce(self.odds[:, choice], axis=1) for choice in choices.T]
        self._total = np.stack(totals, axis=1)[:, which.ravel()]
        self.values, self.noise = levels + np.zeros_like(v), np.zeros(len(v))
        for group, path in enumerate(trends.paths):
            chances = self.chances(group)
            self.values += chances * (path + self.kriging.fill(v - path))
            self.noise += chances[:, known][:, -1] / quiet[:, group]
        self.values[blank] = self.values[:, ~known] = np.nan

    def chances(self, group: int) -> np.ndarray:
        """(n, T): how much of each cell's prediction comes from this group."""
        return np.exp(np.where(self._informed[group], self.odds[:, [group]] - self._total, -np.inf))


def _shares(
    fits: np.ndarray, sizes: np.ndarray, cohorts: np.ndarray | None, counted: np.ndarray
) -> np.ndarray:
    """Each unit's prior (n, G), up to a factor: the chances of the others of its cohort, by EM."""
    shares = prior = _PRIOR_UNITS * sizes / sizes.sum()
    if cohorts is None or len(sizes) == 1:
        return shares
    chances = np.zeros_like(fits)
    for _ in range(_MOST_STEPS):
        chances, earlier = counted[:, None] * posteriors_of(np.log(shares) + fits)[0], chances
        shares = prior + (cluster_sums(chances, cohorts)[cohorts] - chances).clip(0)
        if np.abs(chances - earlier).max() < _SETTLED:
            break
    return shares


class Averages(NamedTuple):
    """R averages over cells of n units. `y` and `x` are zero outside `seen` and `cells`."""

    units: np.ndarray  # (n,)
    cohorts: np.ndarray  # (n,)
    y: np.ndarray  # (n, T)
    x: np.ndarray  # (n, T, K)
    seen: np.ndarray  # (n, T): what a prediction may use
    cells: np.ndarray  # (n, T): what is predicted
    weights: sparse.csr_array  # (R, n T); each row sums to one
    labels: list[np.ndarray]  # for each way to break the cells down, the labels of its rows
    cell_weights: np.ndarray | None  # (n, T): the user's

    def imputed(self, trends: Trends, part: np.ndarray | None = None) -> Counterfactual:
        """With a `part` of the panel's units, only those inform the cohorts' shares."""
        v = np.where(self.seen, self.y - self.x @ trends.beta, np.nan)
        counted = None if part is None else np.isin(self.units, part)
        return Counterfactual(v, trends, self.cohorts, counted, self.cell_weights)

    def effects(self, trends: Trends, imputed: Counterfactual) -> np.ndarray:
        """(n, T): each cell's outcome less its imputed, and zero elsewhere."""
        return np.where(self.cells, self.y - self.x @ trends.beta - imputed.values, 0)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """(n, R): what each unit's values (n, T) add to each average."""
        cells = np.arange(values.size)
        summing = sparse.csr_array((values.ravel(), (cells, cells // values.shape[1])))
        return (self.weights @ summing).toarray().T

    def row(self, row: int) -> np.ndarray:
        """(n, T): the weights of one average."""
        return self.weights[[row]].toarray().reshape(self.cells.shape)


def averages_over(
    y: np.ndarray,
    x: np.ndarray,
    seen: np.ndarray,
    onsets: np.ndarray,
    breakdowns: list[tuple[np.ndarray, np.ndarray | int]],
    weights: np.ndarray | None = None,
) -> Averages:
    """Each of the `breakdowns` is some cells (N, T) and their labels. A label gets one mean."""
    cells = np.logical_or.reduce([own for own, _ in breakdowns])
    units, blocks, labels = np.flatnonzero(cells.any(1)), [], []
    for own, by_cell in breakdowns:
        distinct, rows = np.unique(np.broadcast_to(by_cell, own.shape)[own], return_inverse=True)
        mass = np.ones(len(rows)) if weights is None else weights[own]
        shares, shape = mass / np.bincount(rows, mass)[rows], (len(distinct), cells[units].size)
        blocks.append(sparse.csr_array((shares, (rows, np.flatnonzero(own[units]))), shape))
        labels.append(distinct)
    used, cohorts = (seen | cells)[units], np.unique(onsets[units], return_inverse=True)[1]
    y, x = np.where(used, y[units], 0), np.where(used[..., None], x[units], 0)
    weights = None if weights is None else np.where(used, weights[units], 0)
    means = sparse.vstack(blocks, "csr")
    return Averages(units, cohorts, y, x, seen[units], cells[units], means, labels, weights)
