"""The whole estimator, from a panel and options to plain NumPy values."""

from dataclasses import replace

import numpy as np

from tpwd_jax.core.rounds import Cut
from tpwd_jax.device.precision import precision
from tpwd_jax.device.sharding import with_all_processes
from tpwd_jax.inference.instruments import first_stage, instrument_warnings
from tpwd_jax.inference.splitting import with_clusters
from tpwd_jax.linear.covariance import no_error_warnings
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.mixture.membership import appraise, with_probabilities
from tpwd_jax.models.gfe.diagnostics import diagnose
from tpwd_jax.models.gfe.estimation import estimated
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.refinement import refined_probabilities
from tpwd_jax.models.gfe.refits import split_warnings, splits_of
from tpwd_jax.models.gfe.robust.comparison import compare_slopes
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
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import error_clusters


def solve(panel: Panel, options: Options, at: Cut | None = None) -> Solution:
    """`estimated`, with all that is measured on it, and its warnings."""
    made = estimated(panel, options, at)
    (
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
    ) = made
    (groups, fit, history, rounds, soft_chances), sample = estimate, clustered.sample
    with precision(options.dtype), with_all_processes():
        effects = options.effects
        alpha_se = errors_of_effects(full, groups, fit, error_clusters(panel), effects)
        noise, assignment = appraise(data, groups, found.fit, options)
        stage = first_stage(full, groups, fit.errors, error_clusters(panel), effects)
        chances = soft_chances
        if chances is None and options.refine and sample is None:
            chances = refined_probabilities(
                data, groups, found.fit.beta, noise, panel.lagged_outcome, effects
            )
        if chances is not None:
            assignment = with_probabilities(chances, groups, assignment)
        splits = robust = None
        messages = [*no_error_warnings(panel.terms, known.cov, fit.exact)]
        if fit.exact and len(fit.alpha) > 1 and is_rare(panel.y):
            messages = []  # the regressors are not the cause
        if parts is not None:
            slopes, labels = ([part[field] for part in parts.fits] for field in (0, 1))
            splits = splits_of(parts, slopes, labels, groups)
            limited = with_clusters(known, clusters, len(groups), panel.specification.weights)
            robust = compare_slopes(panel, fit, parts, limited, clusters)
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
            *cluster_warnings(error_clusters(panel)),
            *weight_warnings(panel, clusters),
            *instrument_warnings(stage, panel.terms),
            *design_warnings(panel, data, effects),
            *fixed_in_time_warnings(panel.terms, clustered, found.fit, data.n_cells, options),
            *refinement_warnings(hard_rounds, rounds, std_errors),
            *procedure_warnings(panel, start, rounds, len(fit.alpha), options),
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
