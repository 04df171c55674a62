"""The whole estimator, from a panel and options to plain NumPy values."""

from dataclasses import replace

import numpy as np

from tpwd_jax.core.first_step import preliminary_slope, uses_within
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.device.sharding import with_all_processes
from tpwd_jax.errors import TPWDError
from tpwd_jax.inference.instruments import first_stage, instrument_warnings
from tpwd_jax.linear.covariance import known_groups, no_error_warnings, sandwich
from tpwd_jax.linear.data import Data, for_search, project_pooled, to_device
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.linear.unit_order import unit_keys
from tpwd_jax.mixture.membership import appraise, with_probabilities
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.absorption import leave_out_absorbed
from tpwd_jax.models.gfe.diagnostics import diagnose
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.point import Clustered, estimate_from, to_cluster
from tpwd_jax.models.gfe.precompiling import compiling_ahead
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.refinement import refined_probabilities
from tpwd_jax.models.gfe.refits import split_errors, split_warnings
from tpwd_jax.models.gfe.specified import as_specified, folded
from tpwd_jax.models.gfe.subsampling import draw_sample, sample_size
from tpwd_jax.models.gfe.warnings import (
    cluster_warnings,
    design_warnings,
    fixed_in_time_warnings,
    is_rare,
    partition_warnings,
    precision_warnings,
    procedure_warnings,
    refinement_warnings,
    solution_warnings,
    weight_warnings,
)
from tpwd_jax.panel import Panel, drop_short_units
from tpwd_jax.panel.clusters import cluster_codes


def prepared(panel: Panel, options: Options) -> tuple[Panel, Options]:
    """The panel and options as they are fitted."""
    checks.check_size(panel)
    panel = drop_short_units(panel, options.min_periods)
    checks.check_size(panel)
    panel, options = folded(panel, options)
    panel = leave_out_absorbed(panel, options.effects)
    options = replace(options.for_terms(panel.terms), dtype=resolve_dtype(options.dtype))
    checks.check_options(panel, sample_size(len(panel.y), options), options)
    return panel, options


def solve(panel: Panel, options: Options) -> Solution:
    panel, options = prepared(panel, options)
    checks.check_memory(sample_size(len(panel.y), options), options)
    clusters = cluster_codes(panel)

    with precision(options.dtype):
        full = to_device(panel.y, panel.x, options.dtype, 0, panel.specification)
        checks.check_specified(panel, full, options)
        data = for_search(full, options.effects)
        clustered = to_cluster(data, sample := draw_sample(data, options), options)
        with compiling_ahead(data, clustered.data, options):
            _check_identification(panel, data, clustered, options)
            start = preliminary_slope(clustered.data, options)
            with with_all_processes():
                found = estimate_from(start.beta, data, clustered, panel.lagged_outcome, options)
        estimate = as_specified(full, data, found, options)
        groups, fit, history, rounds, soft_chances = estimate
        if not fit.identified.all():
            checks.refuse_unidentified(panel.terms[fit.identified.argmin()], groups, options)

        effects = options.effects
        alpha_se = errors_of_effects(full, groups, fit, clusters, effects)
        noise, assignment = appraise(data, groups, found.fit, options)
        stage = (
            None
            if full.instruments is None
            else first_stage(full, groups, fit.errors, clusters, effects)
        )
        chances = soft_chances
        if chances is None and options.refine and sample is None:
            chances = refined_probabilities(
                data, groups, found.fit.beta, noise, panel.lagged_outcome, effects
            )
        if chances is not None:
            assignment = with_probabilities(chances, groups, assignment)
        covariance = known = known_groups(sandwich(fit, clusters), clusters)
        splits = robust = None
        messages = [*no_error_warnings(panel.terms, known.cov, fit.exact)]
        if fit.exact and len(fit.alpha) > 1 and is_rare(panel.y):
            messages = []  # the regressors are not the cause
        if options.covariance == "split":
            keys = unit_keys((clustered.pooled if sample is None else found.fit).errors)
            covariance, splits, robust = split_errors(
                panel, estimate, keys, known, clusters, options
            )
            messages += split_warnings(panel.terms, splits, covariance, known)
        std_errors = covariance.std_errors
        diagnostics = diagnose(
            panel,
            data,
            found._replace(probabilities=soft_chances),
            assignment,
            std_errors,
            clustered.trials,
            options,
        )
        # Moving away from the slope of hard labels is what the soft one is for.
        hard_rounds = history if soft_chances is None else []
        warnings = (
            *panel.warnings,
            *messages,
            *cluster_warnings(clusters),
            *weight_warnings(panel, clusters),
            *instrument_warnings(stage, panel.terms),
            *design_warnings(panel, data, effects),
            *fixed_in_time_warnings(panel.terms, clustered, found.fit, data.n_cells, options),
            *refinement_warnings(hard_rounds, rounds, std_errors),
            *procedure_warnings(panel, start, rounds, len(fit.alpha), std_errors, options),
            *precision_warnings(panel, fit, rounds, options),
            *partition_warnings(diagnostics, data.n_units, options),
        )
    solution = Solution(
        panel=panel,
        options=options,
        groups=groups,
        beta=np.asarray(fit.beta),
        cov=covariance.cov,
        alpha=np.array(fit.alpha),
        alpha_se=alpha_se,
        errors=np.asarray(fit.errors),
        noise=noise,
        start=start,
        history=tuple(history),
        status=rounds.status,
        threshold=rounds.history[-1].threshold,
        sample=sample,
        tree=rounds.linkage.tree,
        tree_beta=rounds.linkage.beta,
        diagnostics=diagnostics,
        warnings=warnings,
        df=covariance.df,
        known_cov=known.cov,
        splits=splits,
        clusters=clusters,
        first_stage=stage,
        soft_probabilities=soft_chances,
        robust=robust,
    )
    return replace(solution, warnings=(*solution_warnings(solution), *warnings))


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
