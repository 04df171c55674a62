"""From a panel and options to the groups, the slope and its covariance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.robust.projection import Robust
from tpwd_jax.core.settings import uses_within
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.device.sharding import with_all_processes
from tpwd_jax.errors import TPWDError
from tpwd_jax.inference.splitting import Parts, with_clusters
from tpwd_jax.linear.covariance import Covariance, go_by_cell, known_groups, sandwich
from tpwd_jax.linear.data import project_pooled, to_device
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import unit_keys
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.absorption import (
    absorbing_unit_trends,
    leave_out_absorbed,
    leave_out_absorbed_instruments,
)
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.point import PointEstimate, estimate_all
from tpwd_jax.models.gfe.problem import Problem, problem_of
from tpwd_jax.models.gfe.refits import Refit, refit_parts
from tpwd_jax.models.gfe.robust.slope import rests_on_groups, robust_covariance
from tpwd_jax.models.gfe.search import Cut
from tpwd_jax.models.gfe.specified import folded
from tpwd_jax.models.gfe.subsampling import sample_size
from tpwd_jax.options import COMMON, SOFT
from tpwd_jax.panel.clusters import cluster_codes, error_clusters, require_whole_units
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.layout import drop_short_units, drop_singletons


class Estimated(NamedTuple):
    panel: Panel  # as it is fitted, and likewise the options in the problem
    problem: Problem
    estimate: PointEstimate
    known: Covariance  # with the groups taken as known
    covariance: Covariance  # as `vcov` says
    parts: Parts[Refit] | None  # None without splits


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
    with precision(resolve_dtype(options.dtype)), with_all_processes():
        panel, problem = _set_up(panel, options, at)
        return _with_errors(panel, problem, *estimate_all([problem]))


def estimated_all(fits: Sequence[tuple[Panel, Options, Cut | None]]) -> list[Estimated | TPWDError]:
    """`estimated` of each, or its error, in shared programs. Call it inside `precision`."""
    found: list = []
    for given in fits:
        try:
            found.append(_set_up(*given))
        except TPWDError as error:
            found.append(error)
    places = [place for place, made in enumerate(found) if not isinstance(made, TPWDError)]
    for place, estimate in zip(places, estimate_all([found[p][1] for p in places]), strict=True):
        try:
            panel, problem = found[place]
            found[place] = _with_errors(panel, problem, estimate)
        except TPWDError as error:
            found[place] = error
    return found


def _set_up(panel: Panel, options: Options, at: Cut | None) -> tuple[Panel, Problem]:
    panel, options = prepared(panel, options)
    checks.check_memory(sample_size(len(panel.y), options), options)
    full = to_device(panel.y, panel.x, options.dtype, 0, panel.specification)
    checks.check_specified(panel, full, options)
    clusters = cluster_codes(panel), panel.cell_clusters is not None
    checks.check_variables(panel.y, panel.x, panel, options)
    problem = problem_of(full, options, panel.lagged_outcome, *clusters, at)
    if panel.terms and uses_within(options):
        x = panel.x if problem.sample is None else panel.x[problem.sample]
        checks.check_within_variation(x, panel.terms, options.dtype)
    return panel, problem


def _with_errors(panel: Panel, problem: Problem, estimate: PointEstimate) -> Estimated:
    _check_identification(panel, problem, estimate)
    robust, options = estimate.robust, problem.options
    fit, known = given_groups(estimate.fit, robust, error_clusters(panel))
    estimate = estimate._replace(fit=fit)
    split = np.full(len(fit.beta), options.covariance == "split")
    if robust and options.vcov == "auto" and options.n_groups != 1:
        split = rests_on_groups(robust)
    if not (split.any() or options.covariance == "split"):
        return Estimated(panel, problem, estimate, known, known, None)

    pooled = project_pooled(problem.searched, options.effects) if problem.sample is None else fit
    parts = refit_parts(panel, problem, estimate, known, unit_keys(pooled.errors))
    covariance = with_splits(known, split, parts, fit.influence, panel)
    return Estimated(panel, problem, estimate, known, covariance, parts)


def given_groups(
    fit: Regression, robust: Robust | None, clusters: np.ndarray | None
) -> tuple[Regression, Covariance]:
    """The `fit` with each unit's influence on the reported slope, and that slope's sandwich."""
    influence = (robust or fit).influence
    if robust:
        known = robust_covariance(robust, fit, clusters)
    else:
        known = known_groups(sandwich(fit, clusters), clusters)
    return fit._replace(influence=influence.sum(1) if go_by_cell(clusters) else influence), known


def with_splits(
    known: Covariance, terms: np.ndarray, parts: Parts[Refit], influence: np.ndarray, panel: Panel
) -> Covariance:
    """The `known` covariance, with that of the `parts` for the marked `terms` (K,)."""
    limited = with_clusters(known, cluster_codes(panel), len(panel.y), panel.specification.weights)
    cov, df = parts.covariance([part.beta for part in parts.fits], influence, limited)
    return Covariance(
        np.where(terms[:, None] & terms, cov, known.cov), np.where(terms, df, known.df)
    )


def _check_identification(panel: Panel, problem: Problem, estimate: PointEstimate) -> None:
    options, found = problem.options, estimate.found
    if not found.identified.all():  # a fault of the whole panel is named before one of its sample
        pooled = project_pooled(problem.searched, options.effects)
        checks.check_regressors(panel.y, panel.x, pooled, panel, options)
    if problem.sample is not None or not found.identified.all():
        units = slice(None) if problem.sample is None else problem.sample
        checks.check_regressors(panel.y[units], panel.x[units], found, panel, options)
    if estimate.fit is None:
        raise TPWDError(
            f"The residuals at the slope {found.partition.linkage.beta.tolist()} are too large to "
            "compare. Choose another first_step, or change the units of the data."
        )
    if not (identified := estimate.identified).all():
        checks.refuse_unidentified(panel.terms[identified.argmin()], estimate.groups, options)
