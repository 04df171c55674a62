"""The model of the untreated cells: groups by the package's estimator, then their trends."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.errors import TPWDError
from tpwd_jax.estimator import checks
from tpwd_jax.estimator.arrays import to_device
from tpwd_jax.estimator.fingerprints import fingerprints
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.partitions import project_pooled
from tpwd_jax.inference import refits, splitting
from tpwd_jax.panel import Panel
from tpwd_jax.treatment.trends import Trends, fit_trends


class Untreated(NamedTuple):
    """Outcomes and covariates with NaN in every treated cell. All that a fit may read."""

    y: np.ndarray  # (N, T)
    x: np.ndarray  # (N, T, K)
    n_early: int | None  # as for `fit_trends`

    def units(self, chosen: np.ndarray) -> "Untreated":
        return self._replace(y=self.y[chosen], x=self.x[chosen])

    def without(self, cells: np.ndarray) -> "Untreated":
        y, x = np.where(cells, np.nan, self.y), np.where(cells[..., None], np.nan, self.x)
        return self._replace(y=y, x=x)


class Fitted(NamedTuple):
    trends: Trends
    identified: np.ndarray  # (K,)


class Parts(NamedTuple):
    """The whole fit, groups and weights included, on parts of the units."""

    shuffles: splitting.Shuffles
    fits: list[Fitted | None]  # shuffle after shuffle; None where a part cannot be fitted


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
    return np.asarray(pooled.beta, float), fingerprints(pooled.errors)


def fit_untreated(cells: Untreated, start: np.ndarray, options: Options) -> Fitted | None:
    """None if the groups cannot be found. A slope that is not identified stays at `start`."""
    groups, identified = np.zeros(len(cells.y), np.int32), np.ones(len(start), bool)
    # A unit's own level takes up a single cell. Such a unit counts with the largest group.
    telling = np.count_nonzero(~np.isnan(cells.y), axis=1) > 1
    if options.n_groups != 1:
        beta, found = refits.refit(cells.y[telling], cells.x[telling], False, options)
        if found is None:
            return None
        groups[telling], identified = found, ~np.isnan(beta)
        start = np.where(identified, beta, start)
    elif len(start):  # so that the weights owe nothing to other cells
        start = fit_trends(cells.y, cells.x, groups, start, None).beta
    return Fitted(fit_trends(cells.y, cells.x, groups, start, cells.n_early), identified)


def fit_parts(
    cells: Untreated,
    start: np.ndarray,
    keys: np.ndarray,
    clusters: np.ndarray | None,
    n_clustered: int,
    options: Options,
) -> Parts:
    def on_part(units: np.ndarray) -> Fitted | None:
        scaled = refits.to_scale(options, n_clustered, len(units), len(keys))
        return fit_untreated(cells.units(units), start, scaled)

    shuffles = refits.dealt(keys, clusters, n_clustered, options)
    return Parts(shuffles, splitting.over_parts(on_part, shuffles, options.progress))
