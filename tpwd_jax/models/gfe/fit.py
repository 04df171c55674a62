"""The whole estimator, from a panel and options to plain NumPy values."""

from dataclasses import replace

import numpy as np

from tpwd_jax.core.robust.projection import two_way_slope
from tpwd_jax.device.compiling import run
from tpwd_jax.device.precision import precision
from tpwd_jax.device.sharding import with_all_processes
from tpwd_jax.device.streaming import is_streamed
from tpwd_jax.inference.instruments import first_stage
from tpwd_jax.linear.data import project, project_pooled
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.mixture.membership import Assignment, appraise, assignment_of
from tpwd_jax.models.gfe.diagnostics import diagnose
from tpwd_jax.models.gfe.estimation import estimated
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.point import PointEstimate
from tpwd_jax.models.gfe.problem import Problem
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.refits import splits_in
from tpwd_jax.models.gfe.robust.slope import Basis, as_instrumented
from tpwd_jax.models.gfe.search import Cut
from tpwd_jax.models.gfe.warnings import warnings_of
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import error_clusters

LEAST_SQUARES, TWO_WAY = "least_squares", "two_way"


def solve(panel: Panel, options: Options, at: Cut | None = None) -> Solution:
    """`estimated`, with all that is measured on it, and its warnings."""
    panel, problem, estimate, known, covariance, _ = made = estimated(panel, options, at)
    (found, groups, fit, history, chances, *_), options = estimate, problem.options
    with precision(options.dtype), with_all_processes():
        clusters = error_clusters(panel)
        instrumented = as_instrumented(problem.full, estimate.robust)
        noise, assignment = _appraised(problem, estimate)
        solution = Solution(
            panel=panel,
            options=options,
            groups=groups,
            beta=np.asarray(fit.beta),
            cov=covariance.cov,
            alpha=np.array(fit.alpha),
            alpha_se=errors_of_effects(problem.full, groups, fit, clusters, options.effects),
            errors=np.asarray(fit.errors),
            noise=noise,
            start=found.start,
            history=tuple(history),
            status=found.status,
            threshold=float(found.partition.threshold),
            sample=problem.sample,
            tree=found.tree,
            tree_beta=found.partition.linkage.beta,
            diagnostics=diagnose(panel, problem, estimate, assignment, covariance.std_errors),
            warnings=(),
            df=covariance.df,
            known_cov=known.cov,
            splits=splits_in(made.parts, groups),
            clusters=problem.clusters,
            first_stage=first_stage(instrumented, groups, fit.errors, clusters, options.effects),
            soft_probabilities=chances if estimate.is_soft else None,
            chances=None if estimate.is_soft else chances,
            basis=estimate.robust and Basis.of(estimate.robust, problem.kinds),
            beside=_beside(problem, estimate),
        )
        return replace(solution, warnings=(*warnings_of(solution, made),))


def _appraised(problem: Problem, estimate: PointEstimate) -> tuple[ErrorModel, Assignment]:
    """The model of the errors, and how surely each unit is in its group."""
    (_, groups, fit, _, chances, noise, *_), data = estimate, problem.searched
    if noise is None:
        if problem.full.factors:  # the outcome less the absorbed effects, as they were fitted last
            y, seen = np.array(data.y), np.asarray(data.observed)[: data.n_units]
            fitted = np.asarray(data.x)[: data.n_units] @ fit.beta + fit.alpha[groups]
            y[: data.n_units] = np.where(seen, fitted + fit.errors, 0)
            data = data._replace(y=y)
        noise, assignment = appraise(data, groups, fit, problem.options)
    return noise, assignment if chances is None else assignment_of(chances, groups)


def _beside(problem: Problem, estimate: PointEstimate) -> dict[str, np.ndarray]:
    """The paper's least squares, unless that is the fit; and two-way effects."""
    full, found, effects = problem.full, estimate.found, problem.options.effects
    if not full.n_terms:
        return {}
    if not estimate.robust:
        if is_streamed(len(full.y)):
            return {TWO_WAY: project_pooled(full, Effects.TIME_UNIT).beta}
        return {TWO_WAY: run(two_way_slope, full.cells)}
    if problem.sample is not None:
        plain = next(step.beta for step in estimate.history if step.stage == "assign")
        plain = plain if full is problem.searched else project(full, estimate.groups, effects).beta
    elif full is problem.searched and not problem.at:
        plain = found.partition.beta
    else:
        plain = project(full, found.groups, effects).beta
    return {LEAST_SQUARES: plain, TWO_WAY: estimate.robust.two_way}
