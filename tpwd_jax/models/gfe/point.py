"""The whole point estimate, from arrays to groups and a slope, for one panel or for many."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tpwd_jax.core.estimator import Conclusion, conclude
from tpwd_jax.core.refinement import Partition
from tpwd_jax.core.robust.projection import Robust
from tpwd_jax.device.compiling import Call
from tpwd_jax.device.mapping import effort_for, mapped, on_one_cpu
from tpwd_jax.device.threads import concurrently
from tpwd_jax.linear.data import project, unpadded
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.models.gfe import soft
from tpwd_jax.models.gfe.problem import Problem
from tpwd_jax.models.gfe.robust.slope import (
    prepare_blocks,
    robust_in_blocks,
    robust_without_padding,
)
from tpwd_jax.models.gfe.search import Found, Round, record, search_all, tuning_of
from tpwd_jax.models.gfe.specified import softly_specified
from tpwd_jax.models.gfe.subsampling import assign_all

_STUDY = 64  # fits


class PointEstimate(NamedTuple):
    """It ends at the first stage that leaves the slope unidentified, which is then NaN."""

    found: Found
    groups: np.ndarray  # (N,)
    fit: Any  # a `Regression`, as specified; None if the rounds gave no partition
    history: list[Round]
    chances: np.ndarray | None = None  # (N, G), of the refinement
    noise: ErrorModel | None = None  # likewise
    robust: Robust | None = None
    is_soft: bool = False

    @property
    def identified(self) -> np.ndarray:
        """(K,)."""
        if self.robust is not None and np.isfinite(self.robust.beta).all():
            return np.ones(len(self.robust.beta), bool)
        own = self.found.identified if self.fit is None else self.fit.identified
        return own & (self.robust is None or not own.all())


def estimate_all(problems: Sequence[Problem]) -> list[PointEstimate]:
    """`core.fit`'s two programs on each; with steps on the host for a sample or a soft slope."""
    if not problems:
        return []
    # Splits run in the whole's programs, so a fit that is to have them counts as many.
    options = problems[0].options
    is_study = len(problems) >= _STUDY or (options.covariance == "split" and not options.is_robust)
    if len(problems) == 1 or on_one_cpu():
        _prepare(problems[0], is_study)
    searches = search_all([(problem.clustered, problem.options) for problem in problems], is_study)
    done, calls = [], {}
    for place, (problem, found) in enumerate(zip(problems, searches, strict=True)):
        if found.history and not np.isnan(found.partition.threshold):
            found = found.recut(problem.at) if problem.at else found
            calls[place] = _call(problem.on_device, found.partition)
        done.append(PointEstimate(found, found.groups, None, []))
    for place, conclusion in zip(calls, mapped([*calls.values()], is_study), strict=True):
        done[place] = _concluded(problems[place].on_device, done[place].found, conclusion)
    staged = [place for place in calls if problems[place].is_staged]
    continued = concurrently(lambda place: _in_stages(problems[place], done[place]), staged)
    for place, estimate in zip(staged, continued, strict=True):
        done[place] = estimate
    return done


def _prepare(problem: Problem, is_study: bool) -> None:
    """What follows the rounds can be compiled while they are."""
    slope = np.zeros(problem.full.n_terms, problem.options.dtype)
    call = _call(problem.on_device, Partition.blank(len(problem.clustered.y), slope))
    call.prepare(effort_for(call, is_study))
    if problem.is_staged and problem.kinds:
        prepare_blocks(problem)


def _call(problem: Problem, partition: Partition) -> Call:
    options, full, searched = problem[:3]
    values, settings = tuning_of(searched, options)
    clusters = full.labels(problem.clusters if problem.kinds else None)
    arrays = (full.cells, searched.cells, partition, clusters, np.bool_(problem.has_lag), values)
    # The soft slope has mixtures of its own, which take no instruments.
    refines = bool(options.refine) and not (problem.is_soft and full.instruments is None)
    static = {"kinds": problem.kinds, "refines": refines, "by_cell": problem.by_cell}
    return Call(conclude, arrays, static | {"settings": settings.after_rounds})


def _concluded(problem: Problem, found: Found, conclusion: Conclusion) -> PointEstimate:
    n_units, (groups, refined, fit, robust) = problem.full.n_units, conclusion
    groups, chances, noise = groups[:n_units], None, None
    fit = unpadded(fit, n_units, groups.max() + 1, len(fit.beta))
    if refined and not np.isnan(refined.chances[0, 0]):
        slots = np.empty(len(fit.alpha), int)
        slots[groups] = refined.groups[:n_units]
        chances, noise = refined.chances[:n_units, slots], refined.noise
        chances = chances / chances.sum(1, keepdims=True)
    robust = robust and robust_without_padding(robust, n_units)
    estimate = PointEstimate(found, groups, fit, found.history, chances, noise, robust)
    return _with_last_row(problem, estimate, "refine" if refined else None)


def _with_last_row(problem: Problem, estimate: PointEstimate, stage: str | None) -> PointEstimate:
    """With the reported fit in the history, if no round has given it."""
    found, groups, fit, history, *_ = estimate
    threshold, full = np.nan, problem.full
    if estimate.robust:
        fit, stage = fit._replace(influence=estimate.robust.influence), stage or "robust"
    elif problem.at:
        stage, threshold = "threshold", float(found.partition.threshold)
    elif full is not problem.searched:
        stage = stage or "specification"
    history = [*history, record(stage, threshold, groups, fit)] if stage else history
    return estimate._replace(fit=fit, history=history)


def _in_stages(problem: Problem, first: PointEstimate) -> PointEstimate:
    """From the `first` estimate, on the clustered units."""
    options, full, data, sample, some, has_lag, kinds, _, by_cell, _ = problem
    (found, groups, fit, history, *_), effects = first, options.effects
    history, mixtures, chances, is_soft = [*history], None, None, problem.is_soft and not fit.exact
    if is_soft and data.instruments is None and fit.identified.all():
        mixtures = soft.find_mixtures(some, found, fit, has_lag, options)
        groups = soft.generous_groups(mixtures)
        fit = project(some, groups, effects)
    if sample is not None and fit.identified.all():
        groups, fit = assign_all(data, sample, groups, fit, options)
        history.append(record("assign", np.nan, groups, fit))
        if mixtures and fit.identified.all():
            mixtures = soft.on_all_units(data, groups, fit, mixtures, options)
    if len(groups) < data.n_units or not (fit.identified.all() or kinds):
        return PointEstimate(found, groups, fit, history)
    if mixtures:
        groups, fit, chances, converged = soft.soften(data, mixtures)
        found = found if converged else found._replace(status="mixture cap")
        history.append(record("refine", np.nan, groups, fit))
    robust = robust_in_blocks(problem, groups, fit.errors) if kinds else None
    if is_soft and not full.specification.is_plain and fit.identified.all():
        fit, chances = softly_specified(full, data, groups, fit, chances, options)
    elif robust or by_cell or full is not data:
        del fit  # the residuals are as large as the panel
        fit = project(full, groups, effects, by_cell, robust and robust.beta)
    estimate = PointEstimate(
        found, groups, fit, history, chances, None, robust, chances is not None
    )
    return _with_last_row(problem._replace(at=None), estimate, None)
