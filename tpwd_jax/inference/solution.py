"""The whole estimator, from a panel and options to plain NumPy values."""

from dataclasses import dataclass, replace

import numpy as np

from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError
from tpwd_jax.estimator import checks
from tpwd_jax.estimator.first_step import Start, preliminary_slope, uses_within
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.problem import Problem, classifier
from tpwd_jax.estimator.records import Round, record
from tpwd_jax.estimator.refinement import refine, refined_verdict
from tpwd_jax.estimator.rounds import Rounds, iterate
from tpwd_jax.estimator.subsampling import assign_all, draw_sample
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

    def clustered_problem(self) -> Problem:
        """The units that the dendrogram covers. Call it inside `precision(self.options)`."""
        units = slice(None) if self.sample is None else self.sample
        return Problem(self.panel.y[units], self.panel.x[units], self.options)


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
        problem = Problem(panel.y, panel.x, options)
        clustered = problem if sample is None else problem.subset(sample)
        _check_identification(problem, clustered, panel)
        start = preliminary_slope(clustered)
        rounds = iterate(clustered, start.beta)
        groups, history = finish(problem, sample, clustered, rounds, panel)
        if np.isnan(history[-1].beta).any():
            checks.refuse_unidentified(
                problem if len(groups) == problem.n_units else clustered, panel, groups
            )

        fit = problem.regress(groups)
        law = problem.error_law(groups, fit)
        verdict = problem.classify(
            classifier(fit.beta, fit.alpha, np.bincount(groups), law), groups
        )
        if options.refine and sample is None:
            verdict = refined_verdict(problem, groups, law, verdict, panel.lagged_outcome)
        diagnostics = diagnose(problem, panel.units, groups, fit, verdict, clustered, rounds)
        warnings = (
            *panel.warnings,
            *doubts.design_warnings(problem, clustered, panel, fit),
            *doubts.refinement_warnings(history, rounds),
            *doubts.procedure_warnings(problem, panel, start, rounds, len(fit.alpha)),
            *doubts.precision_warnings(problem, fit, rounds),
            *doubts.partition_warnings(diagnostics, problem.n_units, options.refine),
        )
    return Solution(
        panel=panel,
        options=options,
        groups=groups,
        beta=np.asarray(fit.beta),
        cov=np.asarray(fit.cov),
        alpha=np.array(fit.alpha),
        alpha_se=np.array(fit.alpha_se),
        errors=np.asarray(fit.errors),
        law=law,
        start=start,
        history=tuple(history),
        status=rounds.status,
        threshold=rounds.history[-1].threshold,
        sample=sample,
        tree=rounds.tree,
        tree_beta=rounds.tree_beta,
        diagnostics=diagnostics,
        warnings=warnings,
    )


def finish(
    problem: Problem, sample: np.ndarray | None, clustered: Problem, rounds: Rounds, panel: Panel
) -> tuple[np.ndarray, list[Round]]:
    """Refine and assign, as the options ask and for as long as the slope is identified."""
    groups, history = rounds.groups, list(rounds.history)
    if problem.options.refine and not np.isnan(history[-1].beta).any():
        groups = refine(clustered, rounds, panel.lagged_outcome)
        history.append(record(clustered, "refine", np.nan, groups))
    if sample is not None and not np.isnan(history[-1].beta).any():
        groups = assign_all(problem, sample, clustered, groups)
        history.append(record(problem, "assign", np.nan, groups))
    return groups, history


def _check_identification(problem: Problem, clustered: Problem, panel: Panel) -> None:
    try:
        checks.check_regressors(clustered, panel)
    except TPWDError:
        # What holds in the sample holds in the panel; only a fault needs tracing to its source.
        checks.check_regressors(problem, panel)
        raise
    if clustered.n_terms and uses_within(clustered):
        checks.check_within_variation(clustered, panel)
