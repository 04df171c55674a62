"""From a panel and options to the groups, the slope and its covariance."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.first_step import Start, uses_within
from tpwd_jax.core.rounds import AT_REST, Cut
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.device.sharding import with_all_processes
from tpwd_jax.errors import TPWDError
from tpwd_jax.inference.splitting import Parts, with_clusters
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.data import Data, known_covariance, project_pooled, to_device
from tpwd_jax.linear.unit_order import unit_keys
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.absorption import (
    absorbing_unit_trends,
    leave_out_absorbed,
    leave_out_absorbed_instruments,
)
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.pilot import to_search
from tpwd_jax.models.gfe.point import Clustered, PointEstimate, estimate_from, to_cluster
from tpwd_jax.models.gfe.precompiling import compiling_ahead
from tpwd_jax.models.gfe.refits import Refit, refit_parts
from tpwd_jax.models.gfe.specified import as_specified, folded
from tpwd_jax.models.gfe.subsampling import draw_sample, sample_size
from tpwd_jax.options import COMMON, SOFT
from tpwd_jax.panel.clusters import cluster_codes, error_clusters, require_whole_units
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.layout import drop_short_units, drop_singletons


class Estimated(NamedTuple):
    panel: Panel  # as it is fitted, and likewise the options
    options: Options
    clusters: np.ndarray | None
    full: Data
    searched: Data  # as `to_search` gives it
    clustered: Clustered
    start: Start
    found: PointEstimate  # on the searched data
    estimate: PointEstimate  # as specified
    known: Covariance  # with the groups taken as known
    covariance: Covariance  # as `vcov` says
    parts: Parts[Refit] | None  # None without splits

    @property
    def converged(self) -> bool:
        return self.start.converged and self.estimate.rounds.status in AT_REST


def prepared(panel: Panel, options: Options) -> tuple[Panel, Options]:
    """The panel and options as they are fitted."""
    checks.check_size(panel)
    panel = drop_short_units(panel, options.min_periods)
    while panel is not (panel := drop_singletons(panel, options.effects.by_unit)):
        if options.groups is None and not options.without_groups:  # a search needs their periods
            panel = drop_short_units(panel, options.min_periods)
    checks.check_size(panel)
    if options.refine == SOFT or options.slopes != COMMON:
        require_whole_units(panel, f'refine="{SOFT}"' if options.refine == SOFT else "slopes=")
    if options.effects.has_paths and options.n_groups != 1 and options.tuning != "paper":
        panel = absorbing_unit_trends(panel)
    panel, options = folded(panel, options)
    panel = leave_out_absorbed(panel, options.effects)
    panel = leave_out_absorbed_instruments(panel, options.effects)
    options = _resolved(options.for_terms(panel.terms), resolve_dtype(options.dtype))
    checks.check_options(panel, sample_size(len(panel.y), options), options)
    return panel, options


@lru_cache(maxsize=16)
def _resolved(options: Options, dtype: str) -> Options:
    return replace(options, dtype=dtype)


def estimated(panel: Panel, options: Options, at: Cut | None = None) -> Estimated:
    """With `at`, the last dendrogram is cut there, in the whole and in its parts."""
    panel, options = prepared(panel, options)
    checks.check_memory(sample_size(len(panel.y), options), options)
    clusters = cluster_codes(panel)
    with precision(options.dtype), with_all_processes():
        full = to_device(panel.y, panel.x, options.dtype, 0, panel.specification)
        checks.check_specified(panel, full, options)
        data = to_search(full, options)
        clustered = to_cluster(data, draw_sample(data, options), options)
        with compiling_ahead(data, clustered.data, options):
            _check_identification(panel, data, clustered, options)
            start = clustered.trials.opening().start
            found = estimate_from(start.beta, data, clustered, panel.lagged_outcome, options, at)
            estimate = as_specified(full, data, found, options)
            if not (fit := estimate.fit).identified.all():
                term = panel.terms[fit.identified.argmin()]
                checks.refuse_unidentified(term, estimate.groups, options)
            given = (full, estimate.groups, options.effects, fit)
            covariance = known = known_covariance(*given, error_clusters(panel))
            parts = None
            if options.covariance == "split":
                keys = unit_keys(
                    (clustered.pooled if clustered.sample is None else found.fit).errors
                )
                parts = refit_parts(panel, estimate, known, keys, clusters, options, at)
                slopes = [part.beta for part in parts.fits]
                covariance = parts.covariance(
                    slopes,
                    fit.influence,
                    with_clusters(known, clusters, len(keys), panel.specification.weights),
                )
    return Estimated(
        panel,
        options,
        clusters,
        full,
        data,
        clustered,
        start,
        found,
        estimate,
        known,
        covariance,
        parts,
    )


def _check_identification(panel: Panel, data: Data, clustered: Clustered, options: Options) -> None:
    units = slice(None) if clustered.sample is None else clustered.sample
    try:
        checks.check_regressors(panel.y[units], panel.x[units], clustered.pooled, panel, options)
    except TPWDError:
        # What holds in the sample holds in the panel; only a fault needs tracing to its source.
        pooled = project_pooled(data, options.effects)
        checks.check_regressors(panel.y, panel.x, pooled, panel, options)
        raise
    if panel.terms and uses_within(options):
        checks.check_within_variation(panel.x[units], panel.terms, options.dtype)
