"""The whole estimator, from a panel and options to plain NumPy values."""

from dataclasses import dataclass, replace

import numpy as np

from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError
from tpwd_jax.estimator import checks
from tpwd_jax.estimator.arrays import Data, to_device
from tpwd_jax.estimator.first_step import Start, preliminary_slope, uses_within
from tpwd_jax.estimator.membership import classifier, error_law, judge
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.partitions import Round, errors_of_effects, project_pooled
from tpwd_jax.estimator.point import Clustered, estimate_from, to_cluster
from tpwd_jax.estimator.refinement import refined_verdict
from tpwd_jax.estimator.subsampling import draw_sample
from tpwd_jax.inference import doubts
from tpwd_jax.inference.diagnostics import Diagnostics, diagnose
from tpwd_jax.mixture.law import ErrorLaw
from tpwd_jax.panel import Panel, drop_short_units


@dataclass(frozen=True, eq=False)
class Solution:
    """Everything that a fit found, without labels other than the panel's."""

    panel: Panel  # less the units that were too short
    options: Options  # with the dtype filled in
    groups: np.ndarray  # (N,)
    beta: np.ndarray  # (K,)
    cov: np.ndarray  # (K, K)
    alpha: np.ndarray  # (G, T)
    alpha_se: np.ndarray  # (G, T)
    errors: np.ndarray  # (N, T); zero in missing cells
    law: ErrorLaw
    start: Start
    history: tuple[Round, ...]
    status: str  # as in `Rounds`
    threshold: float  # of the last round that cut the dendrogram
    sample: np.ndarray | None  # positions of the clustered units; None if all were
    tree: Dendrogram  # of the clustered units
    tree_beta: np.ndarray  # the slope at which `tree` was built
    diagnostics: Diagnostics
    warnings: tuple[str, ...]

    def clustered_data(self) -> Data:
        """The units that the dendrogram covers. Call it inside `precision`."""
        units = slice(None) if self.sample is None else self.sample
        return to_device(self.panel.y[units], self.panel.x[units], self.options.dtype)


def solve(panel: Panel, options: Options) -> Solution:
    options = replace(options.for_terms(panel.terms), dtype=resolve_dtype(options.dtype))
    checks.check_size(panel)
    panel = drop_short_units(panel, options.min_periods)
    checks.check_size(panel)
    sample = draw_sample(len(panel.y), options)
    n_clustered = len(panel.y if sample is None else sample)
    checks.check_options(panel, n_clustered, options)
    checks.check_memory(n_clustered, options)

    with precision(options.dtype):
        data = to_device(panel.y, panel.x, options.dtype)
        clustered = to_cluster(data, sample, options)
        _check_identification(panel, data, clustered, options)
        start = preliminary_slope(clustered.data, options)
        estimate = estimate_from(start.beta, data, clustered, panel.lagged_outcome, options)
        groups, fit, history, rounds = estimate
        if not fit.identified.all():
            checks.refuse_unidentified(panel.terms[fit.identified.argmin()], groups, options)

        effects = options.effects
        alpha_se = errors_of_effects(data, groups, fit, effects)
        law = error_law(fit.errors, data.observed, groups, effects)
        verdict = judge(
            data, classifier(fit.beta, fit.alpha, np.bincount(groups), law), effects, groups
        )
        if options.refine and sample is None:
            verdict = refined_verdict(
                data, groups, fit.beta, law, verdict, panel.lagged_outcome, effects
            )
        diagnostics = diagnose(panel, estimate, verdict, clustered.trials, options)
        warnings = (
            *panel.warnings,
            *doubts.design_warnings(panel, data, clustered, fit, effects),
            *doubts.refinement_warnings(history, rounds),
            *doubts.procedure_warnings(panel, start, rounds, len(fit.alpha), options),
            *doubts.precision_warnings(panel, fit, rounds, options),
            *doubts.partition_warnings(diagnostics, data.n_units, options.refine),
        )
    return Solution(
        panel=panel,
        options=options,
        groups=groups,
        beta=np.asarray(fit.beta),
        cov=np.asarray(fit.cov),
        alpha=np.array(fit.alpha),
        alpha_se=alpha_se,
        errors=np.asarray(fit.errors),
        law=law,
        start=start,
        history=tuple(history),
        status=rounds.status,
        threshold=rounds.history[-1].threshold,
        sample=sample,
        tree=rounds.linkage.tree,
        tree_beta=rounds.linkage.beta,
        diagnostics=diagnostics,
        warnings=warnings,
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
