"""What a unit's hidden outcomes would have been: its group's trend, from its own earlier level."""

import numpy as np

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
        shares = prior + (
            cluster_sums(chances, cohorts, cohorts.max() + 1)[cohorts] - chances
        ).clip(0)
        if np.abs(chances - earlier).max() < _SETTLED:
            break
    return shares
