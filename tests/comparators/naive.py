"""Each comparator as its authors write it, in plain NumPy."""

import itertools

import numpy as np
import statsmodels.api as sm


def dummy_regression(y, x, groups):
    unit, period = np.nonzero(~np.isnan(y))
    cell = np.unique(groups[unit] * y.shape[1] + period, return_inverse=True)[1]
    design = np.hstack([x[unit, period], np.eye(cell.max() + 1)[cell]])
    clusters = {"groups": unit, "use_correction": False}
    return sm.OLS(y[unit, period], design).fit(cov_type="cluster", cov_kwds=clusters)


def alternate(y, x, beta, founders):
    """One start of GFE. None if a group empties on the way."""
    alpha, groups = (y - x @ beta)[founders], None
    while True:
        nearest = (((y - x @ beta)[:, None] - alpha) ** 2).sum(-1).argmin(1)
        if np.array_equal(nearest, groups):
            return groups
        groups = nearest
        if len(set(groups)) < len(founders):
            return None
        members = [groups == g for g in range(len(founders))]
        y_means, x_means = (np.array([z[m].mean(0) for m in members]) for z in (y, x))
        within = (x - x_means[groups]).reshape(y.size, -1)
        beta = np.linalg.lstsq(within, (y - y_means[groups]).ravel())[0]
        alpha = y_means - x_means @ beta


def spectral(y, x, n_groups):
    def f(beta):
        errors = y - x @ beta
        values = np.linalg.eigvalsh(((errors[:, None] - errors) ** 2).sum(-1) / y.size)
        return sum(sorted(values, key=abs)[-(2 * n_groups + 2) :])

    axes = np.eye(x.shape[-1])
    level = f(0 * axes[0])
    linear = np.array([(f(e) - f(-e)) / 2 for e in axes])
    square = np.diag([(f(e) + f(-e)) / 2 - level for e in axes])
    for j, k in itertools.combinations(range(len(axes)), 2):
        rest = square[j, j] + square[k, k] + linear[j] + linear[k] + level
        square[j, k] = square[k, j] = (f(axes[j] + axes[k]) - rest) / 2
    return -np.linalg.solve(square, linear) / 2


def classify(profiles, n_groups):
    radius = 0.5
    while True:
        radius += 0.5
        members, labels = [], []
        for profile in profiles:
            near = [np.linalg.norm(profile - np.mean(m, axis=0)) <= radius for m in members]
            labels.append([*near, True].index(True))
            if not any(near):
                members.append([])
            members[labels[-1]].append(profile)
            if len(members) > n_groups:
                break
        else:
            return np.array(labels)


def post_spectral_groups(y, x, n_groups, first_half):
    profiles = np.empty_like(y)
    for half in (first_half, ~first_half):
        errors = y - x @ spectral(y[half], x[half], n_groups)
        factors = np.linalg.svd(errors[half])[2][:n_groups].T
        profiles[~half] = errors[~half] @ factors @ factors.T
    return classify(profiles, n_groups)


def ife_objective(beta, y, x, n_factors):
    return np.sum(np.linalg.svd(y - x @ beta, compute_uv=False)[n_factors:] ** 2)


def moon_weidner(y, x, beta, n_factors, leads):
    """The corrected slope, and its covariance by cell and by unit."""
    (n, t), columns = y.shape, np.moveaxis(x, -1, 0)
    rest = y - x @ beta
    f = np.linalg.svd(rest)[2][:n_factors].T * np.sqrt(t)
    lam = rest @ f / t
    e = rest - lam @ f.T
    p_f, m_lam = f @ np.linalg.pinv(f), np.eye(n) - lam @ np.linalg.pinv(lam)
    m_f = np.eye(t) - p_f
    inverse = f @ np.linalg.inv(f.T @ f) @ np.linalg.inv(lam.T @ lam) @ lam.T
    net = np.stack([m_lam @ c @ m_f for c in columns], axis=-1)
    w_inverse = np.linalg.inv(np.einsum("itk,itl->kl", net, net) / (n * t))
    pairs = [(a, b) for a in range(t) for b in range(a + 1, min(a + leads + 1, t))]
    b1 = np.array([sum(p_f[a, b] * e[:, a] @ c[:, b] for a, b in pairs) for c in columns]) / n
    b2 = np.array([(e**2).sum(1) @ np.diag(m_lam @ c @ inverse) for c in columns]) / t
    b3 = np.array([(e**2).sum(0) @ np.diag(m_f @ c.T @ inverse.T) for c in columns]) / n
    influence = (net * e[..., None]) @ w_inverse / (n * t)
    by_cell, by_unit = influence.reshape(n * t, -1), influence.sum(1)
    return beta + w_inverse @ (b1 / t + b2 / n + b3 / t), by_cell.T @ by_cell, by_unit.T @ by_unit
