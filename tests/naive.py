"""Each formula as its definition reads, in NumPy and statsmodels: the tests' oracles."""

import itertools

import numpy as np
import statsmodels.api as sm


def huber_objective(beta, y, x, psi):
    s = np.linalg.svd((y - x @ beta) / np.sqrt(y.size), compute_uv=False)
    return np.where(s < psi, s**2 / 2, psi * s - psi**2 / 2).sum()


def soft_impute_slope(y, x, psi, steps=20_000):
    """The paper's Algorithm 1. Cells where y is NaN take the low-rank part's value."""
    seen = ~np.isnan(y)
    beta, low_rank = np.zeros(x.shape[-1]), np.zeros(y.shape)
    for _ in range(steps):
        left, s, right = np.linalg.svd(np.where(seen, y - x @ beta, low_rank), full_matrices=False)
        low_rank = left * np.maximum(s - np.sqrt(y.size) * psi, 0) @ right
        previous, beta = beta, np.linalg.lstsq(x[seen], (y - low_rank)[seen], rcond=None)[0]
        if np.abs(beta - previous).max() < 1e-13:
            break
    return beta


def triad_distances(v):
    n = len(v)
    d = np.zeros((n, n))
    for i, j in itertools.combinations(range(n), 2):
        d[i, j] = d[j, i] = np.delete(np.abs(((v[i] - v[j]) * v).mean(1)), [i, j]).max()
    return d


def max_min_sigma(v):
    squared = ((v[:, None] - v) ** 2).mean(-1) / 2
    return np.sqrt((squared + np.diag(np.full(len(v), np.inf))).min(1).max())


def agglomerate(d, threshold, summary=np.mean):
    """The paper's Algorithm 2."""
    clusters = [[unit] for unit in range(len(d))]
    while len(clusters) > 1:
        pairs = itertools.combinations(range(len(clusters)), 2)
        height, a, b = min((summary(d[np.ix_(clusters[a], clusters[b])]), a, b) for a, b in pairs)
        if height > threshold:
            break
        clusters[a] += clusters.pop(b)
    labels = np.empty(len(d), int)
    for label, members in enumerate(sorted(clusters, key=lambda c: (-len(c), min(c)))):
        labels[members] = label
    return labels


def dummy_regression(y, x, groups, effects="group_time", clusters=None):
    """OLS on observed cells, clustered by unit: slope, its cov, alpha, its errors, residuals."""
    (n, periods), k, n_groups = y.shape, x.shape[-1], groups.max() + 1
    unit, period = np.nonzero(~np.isnan(y))
    cell = groups[unit] * periods + (0 if effects == "group" else period)
    cells, column = np.unique(cell, return_inverse=True)
    to_alpha = np.eye(len(cells))
    dummies = [to_alpha[column]]
    if effects == "group_time+unit":
        # Each group's path sums to zero, so its last cell is minus the sum of the others.
        same = cells[:, None] // periods == cells // periods
        last = ~np.triu(same, 1).any(1)
        to_alpha = (to_alpha - same * last[:, None])[:, ~last]
        dummies = [to_alpha[column], np.eye(n)[unit]]
    level = unit if clusters is None else clusters[unit]
    fit = sm.OLS(y[unit, period], np.hstack([x[unit, period], *dummies])).fit(
        cov_type="cluster", cov_kwds={"groups": level, "use_correction": False}
    )
    cov, path = fit.cov_params(), slice(k, k + to_alpha.shape[1])
    alpha, alpha_se = np.full((2, n_groups, periods), np.nan)
    alpha.flat[cells] = to_alpha @ fit.params[path]
    alpha_se.flat[cells] = np.sqrt(np.abs(np.diag(to_alpha @ cov[path, path] @ to_alpha.T)))
    if effects == "group":
        alpha[:], alpha_se[:] = alpha[:, :1], alpha_se[:, :1]
    residuals = np.full(y.shape, np.nan)
    residuals[unit, period] = fit.resid
    return fit.params[:k], cov[:k, :k], alpha, alpha_se, residuals


def finite_difference(function, at, direction, step=1e-6):
    ahead, behind = function(at + step * direction), function(at - step * direction)
    return (np.asarray(ahead) - np.asarray(behind)) / (2 * step)
