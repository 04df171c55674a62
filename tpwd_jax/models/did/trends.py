"""Each group's trend and the slope, by generalised least squares given the groups."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.special import digamma, polygamma

from tpwd_jax.linear.covariance import cluster_sums
from tpwd_jax.linear.fixed_effects import Absorbed, FixedEffects
from tpwd_jax.linear.regression import LeastNorm, regress
from tpwd_jax.linear.unit_order import spread_over
from tpwd_jax.mixture.error_model import student_kernel, student_weights
from tpwd_jax.models.did import persistence
from tpwd_jax.models.did.kriging import Gaps, Kriging, WeightedMean, gaps_of
from tpwd_jax.models.did.persistence import Roots

TAIL = 6  # the degrees of freedom of the Student t that makes some units noisier than others
_EM_STEPS, _EM_STEPS_FOR_A_SHAPE = 8, 4
_STEPS_FOR_A_FACTOR = 3  # of those before treatment, from which a unit's loadings are read
_NEARLY_NORMAL = 1000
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
    steps: np.ndarray  # (T - 1, T - 1): the covariance of the steps of a unit's errors
    precision: np.ndarray  # (T, T): of those errors
    scores: np.ndarray  # (N, T)
    influence: np.ndarray  # (N, K): what each unit adds to the slope
    identified: np.ndarray  # (K,)
    centres: np.ndarray  # (G, T): the paths without the user's weights, to tell the groups apart
    covariances: Callable[[], tuple]  # as `_covariances`, which the fits to parts never need
    by_cell: bool  # whether the user's weights count cell by cell, and not by their unit's mean


class _Projection(FixedEffects):
    """Regresses on paths and unit levels, for errors with these `roots`.

    `weights` (N,) are the units'. Independent errors may have weights `by_cell` (N, T) within them.
    """

    def __init__(
        self,
        gaps: Gaps,
        groups: np.ndarray,
        weights: np.ndarray,
        roots: Roots,
        by_cell: np.ndarray | None = None,
    ) -> None:
        self.groups, self.weights, self.roots = groups, weights, roots
        precision = roots.precision
        self.kriging = (
            Kriging(precision, gaps) if by_cell is None else WeightedMean(precision, by_cell)
        )
        self.information = self.kriging.information(weights, groups, roots)

    def fit(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Paths (G, T), and residuals (N, T) with predictions in the gaps and up to a unit's level.

        Where no member informs a path, it moves with that of all units.
        """
        members = self.groups == np.arange(len(self.information))[:, None]
        sums = members @ self.scores(v) @ self.roots.root
        pooled = _least_norm(self.information.sum(0), sums.sum(0))
        own = map(_least_norm, self.information, sums - self.information @ pooled)
        paths = (pooled + np.array([*own])) @ self.roots.root.T
        return paths, self.kriging.fill(v - paths[self.groups])

    def absorb(self, z: np.ndarray) -> Absorbed:
        paths, within = zip(*map(self.fit, np.moveaxis(z, -1, 0)), strict=True)
        return Absorbed(np.stack(within, -1), np.stack(paths, -1))

    def whiten(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(self.weights)[:, None, None] * self.kriging.whiten(z, self.roots)

    def negligible(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(_LEAST_NOISE * np.sum(self.whiten(z) ** 2, axis=(0, 1)))

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        return self.weights[:, None] * self.kriging.scores(residuals)


def _least_norm(information: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """In the root's coordinates, the least norm best predicts what no member informs.

    A slight ridge finds it far sooner than eigenvectors do, and a second step removes its bias.
    """
    ridge = _UNINFORMED * max(information.diagonal().max(), 1)
    matrix = information.copy().T
    np.einsum("tt->t", matrix)[:] += ridge
    factors = dgetrf(matrix, overwrite_a=True)[:2]
    first = dgetrs(*factors, sums)[0]
    return first + ridge * dgetrs(*factors, first)[0]


def fit_trends(
    y: np.ndarray,
    x: np.ndarray,
    groups: np.ndarray,
    start: np.ndarray,
    n_early: int | None,
    trust: np.ndarray | float = 1.0,
    weights: np.ndarray | None = None,
    steps: np.ndarray | None = None,
) -> Trends:
    """From y (N, T) and x (N, T, K), with NaN in the cells that may not be used.

    Periods are weighted by the covariance of the errors at the slope `start`, and units by their
    noise in the first `n_early` periods: later ones would discount a control for the outcome that
    it is there to show. With None they count alike. `trust` (N,) scales the units' weights. A slope
    that these cells do not identify stays at its start. The user's `weights` (N, T) count cell by
    cell where periods count alike, and otherwise by their mean for each unit. `steps` is the
    covariance, if an earlier fit to these cells and groups has it.
    """
    seen, v = ~np.isnan(y), centred(y - x @ start)
    trust = trust * np.ones(len(v))
    if steps is None:
        some = spread_over(v, _UNITS_FOR_COVARIANCE)
        steps = _covariance(v[some], seen[some], groups[some], n_early)
    gaps, roots = gaps_of(seen), Roots.of(steps)
    projection = _Projection(gaps, groups, trust, roots)
    if n_early is not None:
        quiet = _unit_weights(projection, projection.fit(v)[1], roots, seen[:, :n_early])
        projection = _Projection(gaps, groups, trust * quiet, roots)
    unweighted, sizes = projection, np.ones(len(v))
    if weights is not None:
        weights = np.where(seen, weights, 0)
        sizes = weights.sum(1) / seen.sum(1)
        sizes /= np.average(sizes, weights=trust)
        by_cell = weights if n_early is None else None
        projection = _Projection(gaps, groups, unweighted.weights * sizes, roots, by_cell)

    columns = centred(x)
    columns[np.abs(columns) <= _ROUNDING * np.abs(np.nan_to_num(x))] = 0
    fit = regress(v, columns, projection, LeastNorm)
    centres = fit.alpha
    if weights is not None:
        centres, residuals = unweighted.fit(v - columns @ fit.beta)
        if n_early is None:  # otherwise the units' weights allow for their noise already
            noise = 1 / _unit_weights(unweighted, residuals, roots, seen)
            sizes *= noise / noise.mean()
    telling = seen & ((seen.sum(1) > 1) & (trust > 0))[:, None]
    return Trends(
        groups=groups,
        beta=start + fit.beta,
        paths=fit.alpha,
        x_paths=np.moveaxis(fit.x_paths, -1, 0),
        informed=cluster_sums(telling, groups) > 0,
        steps=steps,
        precision=roots.precision,
        scores=projection.scores(fit.errors),
        influence=fit.influence,
        identified=fit.identified,
        centres=centres,
        covariances=partial(_covariances, projection, columns, fit.bread, sizes),
        by_cell=weights is not None and n_early is None,
    )


def _covariances(
    projection: _Projection, x: np.ndarray, bread: np.ndarray, excess: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paths' bread (G, T, T), and the covariances of the paths (G, T, T) and slopes (K, K).

    The bread times a unit's score is what that adds to its group's path. The covariances are the
    model's, where each unit's weight is `excess` (N,) times its precision: a heavy unit leaves
    almost no residuals, so only the model can tell what noise it brings.
    """
    roots, weights = projection.roots, projection.weights * excess
    values, vectors = np.linalg.eigh(projection.information)
    values[values <= _UNINFORMED * np.maximum(values[:, -1:], 1)] = np.inf
    half = roots.root @ (vectors / values[:, None]) @ vectors.mT
    of_paths = projection.kriging.information(weights, projection.groups, roots)
    within = projection.whiten(projection.absorb(x).within) if x.size else x
    of_slopes = np.einsum("i,itk,itl->kl", excess, within, within)
    return half @ roots.root.T, half @ of_paths @ half.mT, bread @ of_slopes @ bread


def log_densities(v: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, G) for v (N, T) around each group's path, up to a constant, and the paths whitened.

    The errors have the likeliest shape. NaN marks the cells that may not be used.
    """
    seen, v = ~np.isnan(v), centred(v)
    steps = _covariance(v, seen, groups, v.shape[1], has_factors=False)
    projection = _Projection(gaps_of(seen), groups, np.ones(len(v)), Roots.of(steps))
    paths, kriging = projection.fit(v)[0], projection.kriging
    distances = np.stack([kriging.distances(v - path) for path in paths], axis=1)
    scale = (kriging.log_determinant() / len(v) - np.linalg.slogdet(steps)[1]) / 2
    kernels = student_kernel(distances, seen.sum(1, keepdims=True) - 1, TAIL)
    return scale + kernels, paths @ projection.roots.whitening


def centred(values: np.ndarray) -> np.ndarray:
    """(N, T, ...) less each unit's mean, and zero where it is NaN."""
    return np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))


def _covariance(
    v: np.ndarray,
    seen: np.ndarray,
    groups: np.ndarray,
    n_early: int | None,
    has_factors: bool = True,
) -> np.ndarray:
    """The covariance of the errors' steps, by EM over the gaps from that of independent errors."""
    plain = persistence.independent(v.shape[1])
    floor = _LEAST_NOISE * (np.mean(v**2) or 1.0) * plain
    groups = np.unique(groups, return_inverse=True)[1]
    gaps, weights, df = gaps_of(seen), np.ones(len(v)), max(len(v) - groups.max() - 1, 1)
    projection = _Projection(gaps, groups, weights, Roots.of(plain))
    residuals = projection.fit(v)[1]
    informed = cluster_sums(seen & (seen.sum(1, keepdims=True) > 1), groups) > 0
    free = max(seen.sum() - len(v) - informed.sum() + informed.any(1).sum(), 1)
    steps = np.sum(residuals.var(axis=1)) * v.shape[1] / free * plain + floor
    if n_early is None:
        return steps
    most_factors = (n_early - 1) // _STEPS_FOR_A_FACTOR
    for step in range(1, _EM_STEPS if has_factors else _EM_STEPS_FOR_A_SHAPE):
        roots = Roots.of(steps)
        if step % 2 == 0:
            weights = _unit_weights(projection, residuals, roots, seen[:, :n_early])
        projection = _Projection(gaps, groups, weights, roots)
        residuals = projection.fit(v)[1]
        hidden, unseen = projection.kriging.uncertainty(np.ones(len(v)), np.zeros_like(groups))
        moments = residuals.T @ (weights[:, None] * residuals)
        moments[np.ix_(hidden, hidden)] += unseen[0]
        sample = np.diff(np.diff(moments, axis=0), axis=1) / df + floor
        if step == 1 or not has_factors:
            steps = persistence.likeliest_shape(sample)
        else:
            if step % 2 == 0:  # the gaps were filled by the earlier factors, and follow slowly
                shape = persistence.shape_and_factors(sample, df, most_factors)
                strength = persistence.prior_strength(sample, shape, df)
            steps = shape + df / (df + strength) * (sample - shape)
    return steps


def _unit_weights(
    projection: _Projection, residuals: np.ndarray, roots: Roots, seen: np.ndarray
) -> np.ndarray:
    """(N,) with a mean of one: the Student weights of the early periods, `seen` (N, n_early)."""
    n_early, telling = seen.shape[1], seen.sum(1) > 1
    groups, weights = projection.groups, np.ones(len(seen))
    if not telling.any():
        return weights
    whitening, dimension = roots.whitening[:n_early, : n_early - 1], seen[telling].sum(1) - 1
    kriging = Kriging(whitening @ whitening.T, gaps_of(seen[telling]))
    # A unit draws its group's path toward itself, and so seems less noisy than it is.
    totals = np.bincount(groups, projection.weights)[groups]
    kept = np.maximum(1 - projection.weights / np.where(totals > 0, totals, 1), 0.5)
    distances = kriging.distances(residuals[telling, :n_early]) / kept[telling]
    # The tail follows from how much more the distances vary than normal ones. The logarithm of a
    # chi-squared on 2k degrees of freedom has the variance trigamma(k), about 1 / (k - 1/2).
    logs = np.log(distances.clip(np.finfo(float).tiny)) - digamma(dimension / 2)
    excess = max(logs.var() - polygamma(1, dimension / 2).mean(), 1 / _NEARLY_NORMAL)
    weights[telling] = student_weights(distances, dimension, max(1 + 2 / excess, TAIL))
    return weights / weights.mean()
