"""The model of the untreated cells: groups by the package's estimator, then their trends."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from tpwd_jax.core.clustering import relabel
from tpwd_jax.core.linking import BLOCK
from tpwd_jax.errors import TPWDError
from tpwd_jax.inference.splitting import LEAST_UNITS, Parts, split
from tpwd_jax.linear.data import project_pooled, to_device
from tpwd_jax.linear.unit_order import unit_keys
from tpwd_jax.mixture.em import posteriors_of
from tpwd_jax.mixture.merging import closest_pair
from tpwd_jax.mixture.price import price
from tpwd_jax.models.did.counterfactuals import Counterfactual
from tpwd_jax.models.did.trends import Trends, fit_trends, log_densities
from tpwd_jax.models.gfe import checks, refits
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.subsampling import sample_size
from tpwd_jax.options import MIN_PERIODS
from tpwd_jax.panel import Panel

_MOST_TO_PRUNE = 5000  # units, beyond which the search's own price is sound, and pruning slow
_DISTRUST = 10
_LEAST_TRUST, _FULL_TRUST = 0.05, 0.95


class Untreated(NamedTuple):
    """Outcomes and covariates with NaN in every treated cell. All that a fit may read."""

    y: np.ndarray  # (N, T)
    x: np.ndarray  # (N, T, K)
    cohorts: np.ndarray  # (N,): from 1 for the units that are treated later, and else 0
    n_early: int | None  # as for `fit_trends`
    informing: np.ndarray  # (N,): whether a unit counts in its group's path and in the slope
    weights: np.ndarray | None = None  # (N, T): the user's
    least_rows: int = 0  # to which the search pads any part of the units

    def units(self, chosen: np.ndarray) -> "Untreated":
        return Untreated._make(v[chosen] if isinstance(v, np.ndarray) else v for v in self)

    def without(self, cells: np.ndarray) -> "Untreated":
        y, x = np.where(cells, np.nan, self.y), np.where(cells[..., None], np.nan, self.x)
        return self._replace(y=y, x=x)


class Model(NamedTuple):
    """A fit to untreated cells, with all that its errors need. It reads no other cell."""

    cells: Untreated
    trends: Trends
    parts: Parts | None  # each fit is None where its part cannot be fitted
    clusters: np.ndarray  # (N,), numbered by their data, so that names do not decide who stands in


def check_untreated(panel: Panel, options: Options) -> None:
    """Refuse a panel of untreated cells that cannot be fitted."""
    n_clustered = sample_size(len(panel.y), options)
    try:
        checks.check_size(panel, min_periods=2)
        checks.check_options(panel, n_clustered, options)
        pooled = project_pooled(to_device(panel.y, panel.x, options.dtype), options.effects)
        checks.check_regressors(panel.y, panel.x, pooled, panel, options)
    except TPWDError as error:
        raise TPWDError(f"{error} (Only untreated cells count here.)") from None
    checks.check_memory(n_clustered, options)


def fit_model(cells: Untreated, clusters: np.ndarray | None, options: Options) -> Model | None:
    """None if the groups cannot be found."""
    cells = cells._replace(least_rows=refits.shared_rows(*cells.y.shape))
    n_units, _, n_terms = cells.x.shape
    pooled = fit_trends(cells.y, cells.x, np.zeros(n_units, np.int32), np.zeros(n_terms), None)
    if (trends := fit_untreated(cells, pooled.beta, options)) is None:
        return None
    if len(trends.paths) == 1:  # groups that the whole does not show are noise in a part
        options = replace(options, n_groups=1)

    def on_part(units: np.ndarray, n_clustered: int) -> Trends | None:
        scaled = refits.for_part(options, n_clustered)
        return fit_untreated(cells.units(units), trends.beta, scaled, is_part=True)

    keys = unit_keys(pooled.scores)
    parts: Parts | None = None
    if options.covariance == "split":
        # Refining large halves takes far longer than refining blocks.
        sizes = sample_size(n_units, options), len(trends.paths)
        parts = split(on_part, keys, clusters, options, *sizes, most_to_halve=2 * BLOCK)
    clusters = np.arange(n_units) if clusters is None else clusters
    order = np.bincount(clusters, keys).argsort(kind="stable")
    return Model(cells, trends, parts, order.argsort()[clusters])


def fit_untreated(
    cells: Untreated, start: np.ndarray, options: Options, is_part: bool = False
) -> Trends | None:
    """None if the groups cannot be found. A slope that is not identified stays at `start`.

    A part keeps all the groups that its search finds, which is quicker and errs on the wide side.
    """
    seen, groups = ~np.isnan(cells.y), np.zeros(len(cells.y), np.int32)
    # A unit's own level takes up a single cell. Such a unit counts with the largest group.
    telling = seen.sum(1) > 1
    if not (telling & cells.informing).any():
        return None
    can_search = telling.sum() >= LEAST_UNITS and seen[telling].any(0).sum() >= MIN_PERIODS
    if options.n_groups != 1 and (can_search or options.n_groups):
        y, x = cells.y[telling], cells.x[telling]
        search = partial(refits.refit, options=options, least_rows=cells.least_rows)
        beta, labels = search(y, x, False)
        if labels is None and len(start):  # as when the one covariate is a rare dummy
            labels = search(y - x @ start, x[..., :0], False).groups
        if labels is None:
            return None
        start = np.where(np.isnan(beta), start, beta)
        groups[telling] = labels if options.n_groups or is_part else pruned(y - x @ start, labels)
    if len(start) and not groups.any():  # so that the weights owe nothing to other cells
        start = fit_trends(cells.y, cells.x, groups, start, None).beta

    fit = partial(fit_trends, cells.y, cells.x, groups, start, cells.n_early, weights=cells.weights)
    trends = fit(cells.informing)
    if not cells.informing.all() or (trust := _trust_in_treated(cells, trends)) > _FULL_TRUST:
        return trends
    return fit(np.where(cells.cohorts > 0, trust, 1), steps=trends.steps)


def _trust_in_treated(cells: Untreated, trends: Trends) -> float:
    """What a unit that is treated later should count for in its group's path, beside a control.

    Its label rests on fewer periods. Misplaced units bend the paths toward themselves, and then
    seem to belong. The square of that bias grows with their share's, and precision with the count.
    """
    later = np.flatnonzero(cells.cohorts)
    if len(trends.paths) == 1 or not len(later):
        return 1.0
    v = cells.y[later] - cells.x[later] @ trends.beta
    chances = posteriors_of(Counterfactual(v, trends, cells.cohorts[later]).odds)[0]
    misplaced = 1 - chances[np.arange(len(later)), trends.groups[later]].mean()
    return max(1 / (1 + _DISTRUST * len(later) * misplaced**2), _LEAST_TRUST)


def pruned(v: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(N,) labels for v (N, T): the nearest `groups` merge while that pays, or else all at once.

    The search prices a group as if units were many. Among a dozen, each further group takes so much
    of the noise with it that the likelihood runs away. It also takes the errors for an
    autoregression, so that it may buy a group to fit errors that persist in another way.
    """
    if not groups.any() or len(v) > _MOST_TO_PRUNE:
        return groups
    best, paths = _criterion(v, groups)
    while groups.max() > 1:
        kept, gone = closest_pair(paths, np.bincount(groups))
        found = _criterion(v, merged := relabel(np.where(groups == gone, kept, groups)))
        if found[0] > best:
            break
        groups, (best, paths) = merged, found
    pooled = np.zeros_like(groups)
    return groups if best < _criterion(v, pooled)[0] else pooled


def _criterion(v: np.ndarray, groups: np.ndarray) -> tuple[float, np.ndarray]:
    """The mixture's BIC with Hurvich and Tsai's factor for few units, and its whitened paths."""
    (n_units, n_periods), sizes = v.shape, np.bincount(groups)
    densities, paths = log_densities(v, groups)
    spare = n_units - len(sizes) - 1
    cost = price(n_periods * len(sizes), n_units) * n_units / spare if spare > 0 else np.inf
    return cost - 2 * logsumexp(densities, axis=1, b=sizes / n_units).sum(), paths
