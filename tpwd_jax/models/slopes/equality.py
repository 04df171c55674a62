"""A test of equal slopes that never sees the groups that were chosen for their slopes.

Those groups always look different. So the test starts from the fit with common slopes, and asks two
things of its residuals. Do a unit's regressors explain its own residuals better than they explain
another unit's? Both keep their dependence over time, their trends and their tails, so none of these
has to be modelled. And do the slopes differ among the groups that this fit found by their effects?
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, stdtr

from tpwd_jax.inference.splitting import LEAST_CLUSTERS
from tpwd_jax.linear.covariance import cluster_sums
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.unit_order import ranking, unit_keys
from tpwd_jax.mixture.covariates import whitened
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.subsampling import draw_sample
from tpwd_jax.models.slopes.given_groups import GroupedFit, least_squares, within_groups
from tpwd_jax.models.slopes.options import Model
from tpwd_jax.models.slopes.point import find_groups, searched

_MOST_PARTNERS, _LEAST_PARTNERS, _PAIRS = 12, 3, 5000
_BETWEEN_SHARE = 0.2  # of the test's level, since a group too few or misplaced units inflate it
_RIDGE = 1e-6  # for a regressor that does not move in a unit


class Equality(NamedTuple):
    """NaN where there are too few units or groups, or no residuals."""

    statistic: float = np.nan  # among units: a one-sided Student's t
    df: float = np.nan
    pvalue: float = np.nan  # of both, by Bonferroni's rule
    between_statistic: float = np.nan  # among groups: a chi-squared
    between_df: float = np.nan


def equality_test(
    full: Data, model: Model, clusters: np.ndarray | None, options: Options
) -> Equality:
    data, model = searched(full, model)
    if (sample := draw_sample(data, options)) is not None:
        data, clusters = data.take(sample), None if clusters is None else clusters[sample]
    common = model._replace(own=(False,) * data.n_terms)
    # Shocks that all units share would bias the common slope, and that would pass for differences.
    if not model.effects.by_period:
        model = model._replace(effects=Effects.UNIT)
        common = common._replace(effects=Effects.TIME_UNIT)
    wanted = None if model.effects.by_group else 1
    plain = least_squares(data, find_groups(data, common, wanted, None, False).groups, common)
    within = within_groups(data, plain, model.effects)
    statistic, df = _among_units(data, within, plain, model, clusters)
    if np.isnan(statistic):
        return Equality()
    pvalue, between = float(stdtr(df, -statistic)), _among_groups(within, plain, model, clusters)
    if between[1] > 0:
        of_groups = float(chdtrc(between[1], between[0]))
        pvalue = min(pvalue / (1 - _BETWEEN_SHARE), of_groups / _BETWEEN_SHARE, 1.0)
    return Equality(statistic, df, pvalue, *between)


def _among_groups(
    within: np.ndarray, plain: GroupedFit, model: Model, clusters: np.ndarray | None
) -> tuple[float, float]:
    """The score statistic for a slope a group, with its degrees of freedom."""
    groups, own, sizes = plain.groups, model.own, np.bincount(plain.groups)
    if np.sum(sizes > 1) < 2:
        return np.nan, np.nan
    products, members = within.mT @ within[..., [*own, False]], np.eye(len(sizes))[groups]
    by_unit, moments = products[:, -1], np.tensordot(members.T, products[:, :-1], 1)
    scores = members[..., None] * by_unit[:, None]
    scores -= np.einsum("ik,gkl->igl", plain.fit.influence, moments)
    lengths = np.linalg.norm(by_unit, axis=0) + np.finfo(float).tiny
    # A group's effects take up one of its units' worth of the scores' variance.
    totals = (scores.sum(0) / lengths * np.sqrt(1 - 1 / sizes)[:, None]).ravel()
    sums = cluster_sums((scores / lengths).reshape(len(groups), -1), clusters)
    _, values, axes = np.linalg.svd(sums, full_matrices=False)
    kept = values > np.finfo(by_unit.dtype).eps ** 0.5
    if not kept.any():
        return np.nan, np.nan
    return float(np.sum((axes[kept] @ totals / values[kept]) ** 2)), float(kept.sum())


def _among_units(
    data: Data, within: np.ndarray, plain: GroupedFit, model: Model, clusters: np.ndarray | None
) -> tuple[float, float]:
    """Student's t for the mean of `_advantage` over pairs of units, with its degrees of freedom."""
    groups, errors = plain.groups, plain.fit.errors.astype(float)
    x = whitened(within[..., [*model.own, False]].astype(float), data.n_cells)
    seen = np.broadcast_to(np.asarray(data.observed)[: data.n_units], errors.shape)

    # Partners are of one group, and as alike in their periods as can be.
    order = ranking(unit_keys(errors))
    order = order[np.lexsort((seen.sum(1)[order], seen.argmax(1)[order], groups[order]))]
    n_partners = np.clip(_PAIRS // data.n_units, _LEAST_PARTNERS, _MOST_PARTNERS)
    pairs = np.hstack([[order[:-gap], order[gap:]] for gap in range(1, n_partners + 1)])
    pairs = pairs[:, (groups[pairs[0]] == groups[pairs[1]]) & (seen[pairs].all(0).sum(1) > 1)]
    sides = pairs if clusters is None else clusters[pairs]
    if (n_clusters := len(np.unique(sides))) < LEAST_CLUSTERS or plain.fit.exact:
        return np.nan, np.nan

    values = _advantage(x[pairs], errors[pairs], seen[pairs].all(0), model.effects)
    # Two pairs are dependent if they share a cluster.
    gaps = (values - values.mean()) * np.stack([np.ones(len(values)), sides[0] != sides[1]])
    spread = np.linalg.norm(np.bincount(sides.ravel(), gaps.ravel()))
    return (float(values.sum() / spread), n_clusters - 1.0) if spread > 1e-8 else (np.nan, np.nan)


def _advantage(
    x: np.ndarray, errors: np.ndarray, shared: np.ndarray, effects: Effects
) -> np.ndarray:
    """(pairs,): the score statistics of two units' slopes, less those with the residuals swapped.

    x is (2, pairs, T, K) and `errors` (2, pairs, T). All four use the `shared` periods (pairs, T).
    """
    x, errors = x * shared[..., None], (errors * shared)[..., None]
    if effects.by_unit:
        weights = (shared / shared.sum(1, keepdims=True))[:, None]
        x, errors = ((v - weights @ v) * shared[..., None] for v in (x, errors))
    sizes = np.sum(errors**2, axis=2, keepdims=True) / shared.sum(1)[:, None, None]
    errors = errors / np.sqrt(sizes + 1e-12 * sizes.mean() + np.finfo(float).tiny)

    def explained(errors: np.ndarray) -> tuple[np.ndarray, float]:
        products = x * errors
        scores, spread = products.sum(2), products.mT @ products
        totals = np.trace(spread, axis1=-2, axis2=-1)
        spread += (_RIDGE * totals + _RIDGE**2)[..., None, None] * np.eye(x.shape[-1])
        squares = scores * np.linalg.solve(spread, scores[..., None])[..., 0]
        return squares.sum((0, 2)), totals.sum() + _RIDGE

    (own, own_spread), (swapped, swapped_spread) = explained(errors), explained(errors[::-1])
    # Where errors grow with the regressors, taking out a unit's mean evens them, and so makes its
    # own scores look larger than their spread. Twice the first-order bias covers a short T.
    evened = 2 * effects.by_unit * max(1 - swapped_spread / own_spread, 0)
    return own - swapped * (1 + evened / np.maximum(shared.sum(1) - 2, 1))
