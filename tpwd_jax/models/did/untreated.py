"""The model of the untreated cells: groups by the package's estimator, then their trends."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from tpwd_jax.core.partitions import project_pooled
from tpwd_jax.core.trials import BLOCK
from tpwd_jax.core.unit_order import unit_keys
from tpwd_jax.errors import TPWDError
from tpwd_jax.inference import splitting
from tpwd_jax.linear.data import to_device
from tpwd_jax.models.did.counterfactuals import Counterfactual
from tpwd_jax.models.did.trends import Trends, fit_trends
from tpwd_jax.models.gfe import checks, refits
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.panel import Panel

_DISTRUST = 10
_LEAST_TRUST, _FULL_TRUST = 0.05, 0.95


class Untreated(NamedTuple):
    """Outcomes and covariates with NaN in every treated cell. All that a fit may read."""

    y: np.ndarray  # (N, T)
    x: np.ndarray  # (N, T, K)
    cohorts: np.ndarray  # (N,): from 1 for the units that are treated later, and else 0
    n_early: int | None  # as for `fit_trends`

    def units(self, chosen: np.ndarray) -> "Untreated":
        return self._replace(y=self.y[chosen], x=self.x[chosen], cohorts=self.cohorts[chosen])

    def without(self, cells: np.ndarray) -> "Untreated":
        y, x = np.where(cells, np.nan, self.y), np.where(cells[..., None], np.nan, self.x)
        return self._replace(y=y, x=x)


class Parts(NamedTuple):
    """The whole fit, groups and weights included, on parts of the units."""

    shuffles: splitting.Shuffles
    fits: list[Trends | None]  # shuffle after shuffle; None where a part cannot be fitted


def first_look(panel: Panel, n_clustered: int, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Check a panel of untreated cells. Returns its pooled slope, and keys that order its units."""
    try:
        checks.check_size(panel)
        checks.check_options(panel, n_clustered, options)
        pooled = project_pooled(to_device(panel.y, panel.x, options.dtype), options.effects)
        checks.check_regressors(panel.y, panel.x, pooled, panel, options)
    except TPWDError as error:
        raise TPWDError(f"{error} (Only untreated cells count here.)") from None
    checks.check_memory(n_clustered, options)
    return np.asarray(pooled.beta, float), unit_keys(pooled.errors)


def fit_untreated(cells: Untreated, start: np.ndarray, options: Options) -> Trends | None:
    """None if the groups cannot be found. A slope that is not identified stays at `start`."""
    groups = np.zeros(len(cells.y), np.int32)
    if options.n_groups != 1:
        # A unit's own level takes up a single cell. Such a unit counts with the largest group.
        telling = np.count_nonzero(~np.isnan(cells.y), axis=1) > 1
        y, x = cells.y[telling], cells.x[telling]
        beta, found = refits.refit(y, x, False, options)
        if found is None and len(start):  # as when the one covariate is a rare dummy
            found = refits.refit(y - x @ start, x[..., :0], False, options).groups
        if found is None:
            return None
        groups[telling], start = found, np.where(np.isnan(beta), start, beta)
    elif len(start):  # so that the weights owe nothing to other cells
        start = fit_trends(cells.y, cells.x, groups, start, None).beta
    trends = fit_trends(cells.y, cells.x, groups, start, cells.n_early)
    if (trust := _trust_in_treated(cells, trends)) > _FULL_TRUST:
        return trends
    weights = np.where(cells.cohorts > 0, trust, 1)
    return fit_trends(cells.y, cells.x, groups, start, cells.n_early, weights)


def _trust_in_treated(cells: Untreated, trends: Trends) -> float:
    """What a unit that is treated later should count for in its group's path, beside a control.

    Its label rests on fewer periods. Misplaced units bend the paths toward themselves, and then
    seem to belong. The square of that bias grows with their share's, and precision with the count.
    """
    later = np.flatnonzero(cells.cohorts)
    if len(trends.paths) == 1 or not len(later):
        return 1.0
    guess = Counterfactual(
        cells.y[later] - cells.x[later] @ trends.beta, trends, cells.cohorts[later]
    )
    misplaced = 1 - softmax(guess.odds, axis=1)[np.arange(len(later)), trends.groups[later]].mean()
    return max(1 / (1 + _DISTRUST * len(later) * misplaced**2), _LEAST_TRUST)


def fit_parts(
    cells: Untreated,
    start: np.ndarray,
    keys: np.ndarray,
    clusters: np.ndarray | None,
    n_clustered: int,
    options: Options,
) -> Parts:
    def on_part(units: np.ndarray) -> Trends | None:
        scaled = refits.to_scale(options, n_clustered, len(units), len(keys))
        return fit_untreated(cells.units(units), start, scaled)

    # Refining large halves takes far longer than refining blocks.
    shuffles = refits.dealt(keys, clusters, n_clustered, options, most_to_halve=2 * BLOCK)
    return Parts(shuffles, splitting.over_parts(on_part, shuffles, options.progress))
