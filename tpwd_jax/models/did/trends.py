"""Each group's trend and the slope, by generalised least squares given the groups."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.linear.covariance import cluster_sums
from tpwd_jax.linear.fixed_effects import Absorbed, FixedEffects
from tpwd_jax.linear.regression import LeastNorm, regress
from tpwd_jax.linear.unit_order import spread_over
from tpwd_jax.mixture.error_model import student_weights
from tpwd_jax.models.did import persistence
from tpwd_jax.models.did.kriging import Gaps, Kriging, gaps_of

TAIL = 6  # the degrees of freedom of the Student t that makes some units noisier than others
_EM_STEPS = 4  # within the family of shapes, and as many again with the sample's own covariance
_UNITS_FOR_COVARIANCE = 5000
_UNINFORMED = 1e-8  # of a unit's worth of information
# Of the spread of the data, in variance: outcomes without noise leave no covariance to invert.
_LEAST_NOISE = 1e-14
_ROUNDING = 1e-13  # of a regressor's level, so that what centring leaves of it is no variation


class Trends(NamedTuple):
    """A fit to untreated cells. Paths are up to a constant, since each unit has its own level."""

    groups: np.ndarray  # (N,)
    beta: np.ndarray  # (K,)
    paths: np.ndarray  # (G, T)
    x_paths: np.ndarray  # (K, G, T)
    informed: np.ndarray  # (G, T): whether a member is seen
    precision: np.ndarray  # (T, T): of a unit's errors
    cov: np.ndarray  # (G, T, T): of the paths at this slope, if the errors have that precision
    scores: np.ndarray  # (N, T): `cov` times a unit's score is what it adds to its group's path
    influence: np.ndarray  # (N, K): what each unit adds to the slope
    bread: np.ndarray  # (K, K): the slope's covariance, if the errors have that precision
    identified: np.ndarray  # (K,)


class _Projection(FixedEffects):
    """Regresses on paths and unit levels, for errors whose steps have the covariance `steps`."""

    def __init__(
        self, gaps: list[Gaps], groups: np.ndarray, weights: np.ndarray, steps: np.ndarray
    ) -> None:
        self.groups, self.weights = groups, weights
        self.precision, root = persistence.roots(steps)
        self._whitening = self.precision @ root
        self.kriging = Kriging(self.precision, gaps)
        lost = self.precision @ self.kriging.uncertainty(weights, groups) @ self.precision
        self.information = np.bincount(groups, weights)[:, None, None] * self.precision - lost
        # In the root's coordinates the least norm is the best guess for what no member informs.
        stacked = np.array([self.information.sum(0), *self.information])
        values, vectors = np.linalg.eigh(root.T @ stacked @ root)
        informed = values > _UNINFORMED * np.maximum(values[:, -1:], 1)
        directions, shrunk = root @ vectors, informed / np.where(informed, values, 1)
        inverses = directions * shrunk[:, None] @ directions.mT
        self._pooled_cov, self.cov, self.rank = inverses[0], inverses[1:], informed[1:].sum()

    def fit(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Paths (G, T), and residuals (N, T) with guesses in the gaps and up to a unit's level.

        Where no member informs a path, it moves with that of all units.
        """
        weighted = self.weights[:, None] * self.kriging.fill(v)
        sums = cluster_sums(weighted, self.groups, len(self.cov)) @ self.precision
        pooled = self._pooled_cov @ sums.sum(0)
        paths = pooled + np.einsum("gst,gt->gs", self.cov, sums - self.information @ pooled)
        return paths, self.kriging.fill(v - paths[self.groups])

    def absorb(self, z: np.ndarray) -> Absorbed:
        paths, within = zip(*map(self.fit, np.moveaxis(z, -1, 0)), strict=True)
        return Absorbed(np.stack(within, -1), np.stack(paths, -1))

    def whiten(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(self.weights)[:, None, None] * (self._whitening.T @ z)

    def negligible(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(_LEAST_NOISE * np.sum(self.whiten(z) ** 2, axis=(0, 1)))

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        return self.weights[:, None] * residuals @ self.precision


def fit_trends(
    y: np.ndarray,
    x: np.ndarray,
    groups: np.ndarray,
    start: np.ndarray,
    n_early: int | None,
    trust: np.ndarray | float = 1.0,
) -> Trends:
    """From y (N, T) and x (N, T, K), with NaN in the cells that may not be used.

    Periods are weighted by the covariance of the errors at the slope `start`, and units by their
    noise in the first `n_early` periods: later ones would discount a control for the outcome that
    it is there to show. With None they count alike. `trust` (N,) scales the units' weights. A slope
    that these cells do not identify stays at its start.
    """
    seen, v = ~np.isnan(y), centred(y - x @ start)
    some = spread_over(v, _UNITS_FOR_COVARIANCE)
    steps = _covariance(v[some], seen[some], groups[some], n_early)
    projection = _Projection(gaps := gaps_of(seen), groups, trust * np.ones(len(v)), steps)
    if n_early is not None:
        weights = _unit_weights(projection, projection.fit(v)[1], steps, seen[:, :n_early])
        projection = _Projection(gaps, groups, trust * weights, steps)

    columns = centred(x)
    columns[np.abs(columns) <= _ROUNDING * np.abs(np.nan_to_num(x))] = 0
    fit = regress(v, columns, projection, LeastNorm)
    telling = seen & (seen.sum(1, keepdims=True) > 1)
    return Trends(
        groups=groups,
        beta=start + fit.beta,
        paths=fit.alpha,
        x_paths=np.moveaxis(fit.x_paths, -1, 0),
        informed=cluster_sums(telling, groups) > 0,
        precision=projection.precision,
        cov=projection.cov,
        scores=projection.scores(fit.errors),
        influence=fit.influence,
        bread=fit.bread,
        identified=fit.identified,
    )


def centred(values: np.ndarray) -> np.ndarray:
    """(N, T, ...) less each unit's mean, and zero where it is NaN."""
    return np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))


def _covariance(
    v: np.ndarray, seen: np.ndarray, groups: np.ndarray, n_early: int | None
) -> np.ndarray:
    """The covariance of the errors' steps, by EM over the gaps from that of independent errors."""
    plain = persistence.independent(v.shape[1])
    floor = _LEAST_NOISE * (np.mean(v**2) or 1.0) * plain
    groups = np.unique(groups, return_inverse=True)[1]
    gaps, weights, df = gaps_of(seen), np.ones(len(v)), max(len(v) - groups.max() - 1, 1)
    projection = _Projection(gaps, groups, weights, plain)
    residuals, free = projection.fit(v)[1], max(seen.sum() - len(v) - projection.rank, 1)
    steps = np.sum(residuals.var(axis=1)) * v.shape[1] / free * plain + floor
    if n_early is None:
        return steps
    strength = np.inf
    for step in range(1, 2 * _EM_STEPS):
        projection = _Projection(gaps, groups, weights, steps)
        residuals = projection.fit(v)[1]
        unseen = projection.kriging.uncertainty(np.ones(len(v)), np.zeros_like(groups))[0]
        moments = residuals.T @ (weights[:, None] * residuals) + unseen
        sample = np.diff(np.diff(moments, axis=0), axis=1) / df + floor
        shape = persistence.likeliest_shape(sample)
        if step == _EM_STEPS:
            strength = persistence.prior_strength(sample, shape, df)
        steps = shape + df / (df + strength) * (sample - shape)
        weights = _unit_weights(projection, residuals, steps, seen[:, :n_early])
    return steps


def _unit_weights(
    projection: _Projection, residuals: np.ndarray, steps: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """(N,) with a mean of one: the Student weights of the early periods, `seen` (N, n_early)."""
    n_early, telling = seen.shape[1], seen.sum(1) > 1
    groups, weights = projection.groups, np.ones(len(seen))
    if telling.any():
        precision = persistence.roots(steps[: n_early - 1, : n_early - 1])[0]
        early = Kriging(precision, gaps_of(seen[telling])).fill(residuals[telling, :n_early])
        # A unit draws its group's path toward itself, and so seems less noisy than it is.
        kept = 1 - projection.weights / np.bincount(groups, projection.weights)[groups]
        distances = np.sum(early @ precision * early, axis=1) / np.maximum(kept[telling], 0.5)
        weights[telling] = student_weights(distances.clip(0), seen[telling].sum(1) - 1, TAIL)
    return weights / weights.mean()
