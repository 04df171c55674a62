"""Ours: a slope that holds when units differ by degree, and not in exact groups.

What the fixed effects leave of the unobservables is taken to be a few factors. Each regressor's
instrument is its own noise: the regressor without its own factors, and without those that it and
the residual show together. Either removal suffices, so a factor that is too weak to be found in
the outcome does no harm where it is strong in the regressor.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from tpwd_jax.device.memory import strips
from tpwd_jax.linear.covariance import cluster_sums
from tpwd_jax.models.gfe.robust.factors import (
    Operator,
    completed,
    eigh,
    residual_maker,
    spectrum,
    take_out,
    without,
)

_LEAST_PERIODS = 4
NO_NOISE = "moves only in trends or lasting steps, or is fixed in time or across units"
FEEDBACK = "a regressor responds to earlier outcomes, as a lagged outcome does"
LEFTOVER = (
    "a regressor's slope differs between its common and its own movements, as when there are more "
    "factors than these periods can tell from noise"
)
_CHECK_LEVEL = 0.002
_PERIODS_PER_FACTOR = 3
_NO_NOISE = 1e-6  # the share of a regressor's variance that its factors leave
_ABSORBED = 1e-22  # the mean square that the fixed effects leave, over its largest square
_EXACT = 1e-12  # the share of the outcome's variance that is left
_UNITS_PER_CURVE, _MOST_CURVES = 10, 5
_FREE_ROUNDS, _MOST_ROUNDS = 4, 50
_REFILLS = 2  # of the residual's holes, as the slope moves
_SELDOM_BACK = 0.1
_SETTLED = 0.01  # standard errors


class Inapplicable(Exception):
    """The panel has no factor-robust slope. The text completes "There is none, since ..."."""


class RobustSlope(NamedTuple):
    """NaN for a regressor without noise of its own, which is only controlled for."""

    beta: np.ndarray  # (K,)
    influence: np.ndarray  # (N, K): what each unit adds to the slope's error
    df: np.ndarray  # (K,): the clusters that carry each term, as if they were equal, less one
    n_factors: int
    two_way: np.ndarray  # (K,): the slope with no factor taken out; NaN if effects absorb a term


class _Regressor(NamedTuple):
    position: int
    values: np.ndarray  # (N, T): centred, completed, and divided by the scale
    scale: float  # of its noise
    paths: np.ndarray  # (T, R): its own factors
    noisy: bool  # false if it moves in steps


class _Factors(NamedTuple):
    """What the residual and the regressors show together."""

    mixture: np.ndarray  # (C, T, R): turns a unit's residual and regressors into its loadings
    paths: np.ndarray  # (T, R)
    loud: np.ndarray  # (T, L): the directions in which the residual still stands out from noise
    loudness: np.ndarray  # (L,): by what ratio

    def loadings(self, columns: list[np.ndarray]) -> np.ndarray:
        return reduce(np.add, map(np.matmul, columns, self.mixture))

    def damp(self, values: np.ndarray) -> np.ndarray:
        """Weight (..., N, T) as by generalised least squares, in place."""
        return take_out(values, self.loud, 1 - self.loudness**-2) if len(self.loudness) else values


def robust_slope(
    y: np.ndarray,
    x: np.ndarray,
    weights: np.ndarray | None = None,
    clusters: np.ndarray | None = None,
    absorb: Operator | None = None,
    n_absorbed: int = 0,
    overwrite: bool = False,
) -> RobustSlope:
    """The slope of y (N, T) on strictly exogenous x (N, T, K), which are NaN in the holes.

    Unit and period effects are always removed. `absorb` takes further effects, `n_absorbed` in
    number, out of an (N, T) array by weighted least squares. The factors are found without the
    `weights` (N, T), and the last regression uses them. `clusters` (N,) are codes from 0. With
    `overwrite`, y and x may serve as workspace.

    Raises:
        Inapplicable: With the reason.
    """
    seen = ~np.isnan(y) if weights is None else ~np.isnan(y) & (weights > 0)
    holes = None if seen.all() else ~seen
    if holes is not None:
        weights = np.where(seen, 1.0 if weights is None else weights, 0)
    (n_units, n_periods), n_cells = y.shape, int(seen.sum())
    if 2 * n_cells < y.size:
        raise Inapplicable("most cells are missing, which hides the factors")
    span = round((n_cells - n_absorbed) / max(y.shape))
    most = span // _PERIODS_PER_FACTOR
    within = residual_maker(np.empty((n_units, 0)), np.empty((n_periods, 0)), weights, absorb)

    def demeaned(values: np.ndarray) -> np.ndarray:
        if holes is None:
            return within(np.array(values, float, order="C", copy=None if overwrite else True))
        return within(np.where(seen, values, values.mean(where=seen))) * seen

    residual = demeaned(y)
    if min(span, len(spectrum(residual).sizes) + 1) < _LEAST_PERIODS:
        raise Inapplicable(f"it takes {_LEAST_PERIODS} periods a unit to tell factors from noise")
    total, varying, in_steps = np.vdot(residual, residual), {}, np.zeros(x.shape[-1], bool)
    for k, raw in enumerate(np.moveaxis(x, -1, 0)):
        largest, in_steps[k] = max(np.nanmax(raw), -np.nanmin(raw)), moves_in_steps(raw)
        values = demeaned(raw)
        if np.vdot(values, values) > _ABSORBED * y.size * largest**2:
            varying[k] = values
    slope, df, two_way = np.full((3, x.shape[-1]), np.nan)
    two_way[list(varying)] = _least_squares(residual, list(varying.values()), weights)
    regressors, smooth = _sorted_regressors(varying, in_steps, holes, most)
    columns = [regressor.values for regressor in regressors]
    if smooth:
        _partial_out(smooth, [residual, *columns], seen)

    beta = np.zeros(len(columns))
    for _ in range(1 if holes is None else _REFILLS):
        residual = completed(residual, holes, most)
        step, factors = _iterate(residual, regressors, most)
        beta += _take_step(step, residual, columns)

    loadings = _with_curves(factors.loadings([residual, *columns]))
    remove = residual_maker(loadings, factors.paths, weights, absorb)
    instruments = np.array(columns)
    for instrument, regressor in zip(instruments, regressors, strict=True):
        instrument[:] = remove(factors.damp(take_out(instrument, regressor.paths)))
    if weights is not None:
        instruments *= weights
    if weights is not None or absorb:
        # The sweeps leave a trace of the factors in the instruments, which must meet none here.
        for values in (residual, *columns):
            take_out(values, factors.paths)
    inverse = _inverse(np.array([[np.vdot(z, a) for a in columns] for z in instruments]))
    for rows in strips(y.shape):
        instruments[:, rows] = np.tensordot(inverse, instruments[:, rows], 1)
    beta += _take_step(np.tensordot(instruments, residual, 2), residual, columns)
    residual = remove(residual) if holes is None else remove(residual) * seen

    if np.vdot(residual, residual) <= _EXACT * total:
        raise Inapplicable("the model fits exactly")
    rank = factors.paths.shape[1]
    free = n_cells - (n_units + n_periods - 1) - n_absorbed
    free *= 1 - loadings.shape[1] / (n_units - 1)
    # The factors follow the slope, on both sides, and so let it stray further than if known.
    free *= (1 - rank / (n_units - 1)) * (1 - rank / (n_cells / n_units - 1))
    if free - len(columns) < 1:
        raise Inapplicable("the effects, factors and regressors leave no degrees of freedom")
    inflation = n_cells / (free - len(columns))
    if clusters is not None:
        inflation *= 1 + 1 / clusters.max()
    influence = np.full((n_units, x.shape[-1]), np.nan)
    for (k, _, scale, _, noisy), value, z in zip(regressors, beta, instruments, strict=True):
        if noisy:
            slope[k] = value / scale
            influence[:, k] = _by_cluster(z, residual, None) * np.sqrt(inflation) / scale
            shares = _by_cluster(z, z, clusters)
            df[k] = max(shares.sum() ** 2 / (shares @ shares) - 1, 1)
            if _feedback_pvalue(z, residual, clusters, df[k]) < _CHECK_LEVEL / len(columns):
                raise Inapplicable(FEEDBACK)
            left = _leftover_pvalue(z, instruments, columns, residual, clusters, df[k])
            if left < _CHECK_LEVEL / len(columns):
                raise Inapplicable(LEFTOVER)
    return RobustSlope(slope, influence, df, rank, two_way)


def moves_in_steps(values: np.ndarray) -> bool:
    """Whether (N, T) seldom changes and hardly ever changes back, as a policy once adopted."""
    later, earlier = values[:, 1:], values[:, :-1]
    fewer, more = sorted([np.count_nonzero(later > earlier), np.count_nonzero(later < earlier)])
    return bool(fewer < _SELDOM_BACK * more and fewer + more < np.count_nonzero(later == earlier))


def _feedback_pvalue(
    instrument: np.ndarray, residual: np.ndarray, clusters: np.ndarray | None, df: float
) -> float:
    """Does the regressor's noise follow the last period's error more than it leads the next one?

    The difference between the two is free of the slope's own error. Feedback biases the slope by
    about as many standard errors as this test's statistic.
    """
    follows = _by_cluster(instrument[:, 1:], residual[:, :-1], clusters)
    leads = _by_cluster(instrument[:, :-1], residual[:, 1:], clusters)
    if abs(follows.sum()) <= abs(leads.sum()):
        return 1.0
    return _pvalue(follows - leads, df)


def _leftover_pvalue(
    instrument: np.ndarray,
    instruments: np.ndarray,
    columns: list[np.ndarray],
    residual: np.ndarray,
    clusters: np.ndarray | None,
    df: float,
) -> float:
    """Is the slope the same where the `instrument` (N, T) is strong as where it is weak?

    A factor that is left in it makes one direction both stronger and confounded. The `instruments`
    (K, N, T) are scaled to the regressors' `columns`, and free the test of the slope's own error.
    """
    is_tall = len(instrument) >= instrument.shape[1]
    gram = instrument.T @ instrument if is_tall else instrument @ instrument.T
    scores, moves = np.empty(len(residual)), np.zeros(len(columns))
    for rows in strips(residual.shape):
        stronger = instrument[rows] @ gram if is_tall else gram[rows] @ instrument
        scores[rows] = _by_cluster(stronger, residual[rows], None)
        moves += [np.vdot(stronger, values[rows]) for values in columns]
    scores -= moves @ np.einsum("kit,it->ki", instruments, residual)
    return _pvalue(cluster_sums(scores[:, None], clusters)[:, 0], df)


def _pvalue(scores: np.ndarray, df: float) -> float:
    """Of the t test that the clusters' `scores` (C,) have a mean of zero."""
    return float(2 * stdtr(df, -abs(scores.sum()) / np.linalg.norm(scores - scores.mean())))


def _by_cluster(one: np.ndarray, other: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """(C,): the sums of the products of two arrays (N, T)."""
    sums = np.einsum("it,it->i", one, other)
    return cluster_sums(sums[:, None], clusters)[:, 0]


def _sorted_regressors(
    demeaned: dict[int, np.ndarray], in_steps: np.ndarray, holes: np.ndarray | None, most: int
) -> tuple[list[_Regressor], list[np.ndarray]]:
    """Those that their factors do not exhaust, and those that they do. It empties `demeaned`."""
    regressors, smooth = [], []
    for k in list(demeaned):
        values = completed(demeaned.pop(k), holes, most)
        found = spectrum(values)
        values /= found.noise
        if np.sum(found.sizes[most:] ** 2) <= _NO_NOISE * np.sum(found.sizes**2):
            smooth.append(values)
            continue
        noisy = not in_steps[k]
        paths = found.directions[:, : found.rank(values.shape, most) if noisy else 0]
        regressors.append(_Regressor(k, values, found.noise, paths, noisy))
    if not any(regressor.noisy for regressor in regressors):
        raise Inapplicable(f"each regressor {NO_NOISE}")
    return regressors, smooth


def _partial_out(smooth: list[np.ndarray], columns: list[np.ndarray], seen: np.ndarray) -> None:
    """Least squares, in place, on the regressors that are all factors and so have no instrument."""
    for values in columns:
        _take_step(_least_squares(values, smooth, seen), values, smooth)


def _least_squares(y: np.ndarray, x: list[np.ndarray], weights: np.ndarray | None) -> np.ndarray:
    """(K,), from arrays (N, T) without fixed effects. One of the solutions, if there are many."""
    weighted = (a if weights is None else a * weights for a in x)
    moments = np.reshape([[np.vdot(a, b) for b in (*x, y)] for a in weighted], (-1, len(x) + 1))
    sizes = np.sqrt(np.diagonal(moments))
    scaled = moments[:, :-1] / np.outer(sizes, sizes)
    return np.linalg.pinv(scaled, rtol=1e-10) @ (moments[:, -1] / sizes) / sizes


def _take_step(step: np.ndarray, residual: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Bring the `residual` up to date, in place, with a `step` (K,) of the slope."""
    for values, change in zip(columns, step, strict=True):
        for rows in strips(residual.shape):
            residual[rows] -= change * values[rows]
    return step


def _iterate(
    outcome: np.ndarray, regressors: list[_Regressor], most: int
) -> tuple[np.ndarray, _Factors]:
    """Alternate the factors and the slope of the `outcome` (N, T), which has no holes."""
    n_units, n_periods = outcome.shape
    data = _compressed([outcome, *(regressor.values for regressor in regressors)])
    y, x, noisy = data[0], data[1:], np.array([regressor.noisy for regressor in regressors])
    noise = np.array([without(a, own.paths) for a, own in zip(x, regressors, strict=True)])
    beta = _inverse(_products(noise, x)) @ np.tensordot(noise, y, 2)
    rank = 0
    for number in range(_MOST_ROUNDS):
        residual = y - np.tensordot(beta, x, 1)
        # The residual counts as much as all the regressors, and each by its own noise.
        shares = np.append(1 / spectrum(residual).noise, noisy / np.sqrt(noisy.sum()))
        stack = shares[:, None, None] * np.concatenate([residual[None], x])
        wide = np.hstack(stack)
        by_period = spectrum(stack.reshape(-1, n_periods))
        # Noise is that of one matrix only where the variables are joined along the longer side.
        joined = by_period if n_units >= n_periods else spectrum(wide)
        found = joined.rank((2 * max(outcome.shape), min(outcome.shape)), most)
        # A factor at the edge of the noise could come and go for ever.
        rank = found if number < _FREE_ROUNDS else max(rank, found)
        paths = by_period.directions[:, :rank]
        if rank and n_units > n_periods**2:
            # A loading that is noise would tie the residual to the regressors along any direction
            # but the paths', by about T^-1.5. Among so many units that exceeds the standard error.
            by_unit = spectrum(np.hstack(stack @ paths @ paths.T))
        else:
            by_unit = spectrum(wide) if joined is by_period else joined
        mixture = by_unit.directions[:, :rank] / by_unit.sizes[:rank]
        loadings = wide @ mixture
        residual, instruments = (
            take_out(a - loadings @ (loadings.T @ a), paths) for a in (residual, noise)
        )
        left = spectrum(residual)
        ratios = left.over_noise(outcome.shape)
        mixture = shares[:, None, None] * mixture.reshape(len(data), n_periods, rank)
        factors = _Factors(mixture, paths, left.directions[:, ratios > 1], ratios[ratios > 1])
        instruments = factors.damp(instruments)
        instruments = np.tensordot(_inverse(_products(instruments, x)), instruments, 1)
        step = np.tensordot(instruments, residual, 2)
        beta = beta + step
        errors = np.linalg.norm(instruments, axis=(1, 2)) * left.noise / np.sqrt(max(outcome.shape))
        if np.all(np.abs(step[noisy]) <= _SETTLED * errors[noisy]):
            return beta, factors
    raise Inapplicable("its iteration does not converge")


def _products(instruments: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(K, K), from two arrays (K, N, T)."""
    return np.tensordot(instruments, x, ((1, 2), (1, 2)))


def _compressed(columns: list[np.ndarray]) -> np.ndarray:
    """(C, n, T): at most C T made-up units, with the cross products of the C `columns` (N, T)."""
    n_units, n_periods = columns[0].shape
    if n_units <= len(columns) * n_periods:
        return np.array(columns)
    products = np.block([[a.T @ b for b in columns] for a in columns])
    norms = np.repeat([np.linalg.norm(a) for a in columns], n_periods)
    squares, vectors = eigh(products / np.outer(norms, norms))
    root = (vectors * np.sqrt(np.maximum(squares, 0))).T * norms
    return np.array(np.hsplit(root, len(columns)))


def _with_curves(loadings: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the `loadings` (N, R) and of smooth functions of the first.

    Where a unit's type acts nonlinearly, such functions are the loadings of further factors that
    are too weak to be found. Each costs only one unit's worth of data.
    """
    n_units, rank = loadings.shape
    if not rank:
        return loadings
    quantiles = np.empty(n_units)
    quantiles[np.argsort(loadings[:, 0])] = (np.arange(n_units) + 0.5) / n_units
    orders = np.arange(1, 1 + min(n_units // _UNITS_PER_CURVE, _MOST_CURVES))
    curves = np.cos(np.outer(np.pi * orders, quantiles)) / np.sqrt(n_units)
    return spectrum(np.vstack([(loadings - loadings.mean(0)).T, curves])).directions


def _inverse(products: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.abs(np.diagonal(products)))
    if not sizes.all() or np.linalg.cond(products / np.outer(sizes, sizes)) > 1e10:
        raise Inapplicable("the regressors are collinear once the factors are taken out")
    return np.linalg.inv(products)
