"""The whole point estimate, from arrays to groups and a slope, for one panel or for many."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tpwd_jax.core.clustering import relabel
from tpwd_jax.core.estimator import Conclusion, conclude
from tpwd_jax.core.refinement import Partition, refine
from tpwd_jax.core.robust.projection import Robust
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import Call, run_loop
from tpwd_jax.device.mapping import effort_for, mapped, on_one_cpu
from tpwd_jax.device.threads import concurrently
from tpwd_jax.linear.data import Data, project, unpadded
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.models.gfe import soft
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.pilot import to_search
from tpwd_jax.models.gfe.robust.slope import kinds_in, robust_in_blocks, robust_without_padding
from tpwd_jax.models.gfe.search import Cut, Found, Round, record, search_all, tuning_of
from tpwd_jax.models.gfe.specified import softly_specified
from tpwd_jax.models.gfe.subsampling import assign_all, draw_sample
from tpwd_jax.options import SOFT

_STUDY = 64  # fits


class Problem(NamedTuple):
    options: Options
    full: Data
    searched: Data  # as `to_search` gives it
    sample: np.ndarray | None  # the positions of the units to cluster; None for all
    clustered: Data
    has_lag: bool
    kinds: Any  # the `Kinds`; None unless the projection is the robust one
    clusters: np.ndarray | None  # (N,)
    by_cell: bool  # whether the errors' clusters part a unit's periods
    at: Cut | None  # where to cut the last dendrogram

    @property
    def is_staged(self) -> bool:
        """Whether the rounds are followed by steps on the host: for a sample, or a soft slope."""
        return self.sample is not None or bool(self.options.refine == SOFT and self.full.n_terms)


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


def problem_of(
    full: Data,
    options: Options,
    has_lag: bool,
    clusters: np.ndarray | None = None,
    by_cell: bool = False,
    at: Cut | None = None,
    is_ranked: bool = False,
) -> Problem:
    """`is_ranked` is as for `draw_sample`."""
    searched = to_search(full, options)
    sample = draw_sample(searched, options, is_ranked)
    clustered = searched if sample is None else searched.take(sample)
    kinds = kinds_in(full) if options.is_robust and full.n_terms else None
    has_lag = has_lag or bool(kinds and any(kinds.lags))
    return Problem(
        options, full, searched, sample, clustered, has_lag, kinds, clusters, by_cell, at
    )


def estimate_all(problems: Sequence[Problem]) -> list[PointEstimate]:
    """`core.fit`'s two programs on each; with steps on the host for a sample or a soft slope."""
    if not problems:
        return []
    # Splits run in the whole's programs, so a fit that is to have them counts as many.
    options = problems[0].options
    is_study = len(problems) >= _STUDY or (options.covariance == "split" and not options.is_robust)
    if not (first := problems[0]).is_staged and (len(problems) == 1 or on_one_cpu()):
        slope = np.zeros(first.full.n_terms, options.dtype)
        call = _call(first, Partition.blank(len(first.searched.y), slope))
        call.prepare(effort_for(call, is_study))
    found = search_all([(problem.clustered, problem.options) for problem in problems], is_study)
    done, calls, in_stages = {}, {}, []
    for place, problem in enumerate(problems):
        if not found[place].history or np.isnan(found[place].partition.threshold):
            done[place] = PointEstimate(found[place], found[place].groups, None, [])
            continue
        found[place] = found[place].recut(problem.at) if problem.at else found[place]
        if problem.is_staged:
            in_stages.append(place)
        else:
            calls[place] = _call(problem, found[place].partition)
    for place, conclusion in zip(calls, mapped([*calls.values()], is_study), strict=True):
        done[place] = _concluded(problems[place], found[place], conclusion)
    staged = concurrently(lambda at: _in_stages(problems[at], found[at]), in_stages)
    done |= zip(in_stages, staged, strict=True)
    return [done[place] for place in range(len(problems))]


def _call(problem: Problem, partition: Partition) -> Call:
    options, full, searched = problem[:3]
    values, settings = tuning_of(searched, options)
    clusters = problem.clusters if problem.kinds else None
    clusters = None if clusters is None else padded(clusters, len(full.y), np.int32)
    arrays = (full.cells, searched.cells, partition, clusters, np.bool_(problem.has_lag), values)
    static = {"kinds": problem.kinds, "refines": bool(options.refine), "by_cell": problem.by_cell}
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
    elif problem.at and problem.sample is None:
        stage, threshold = "threshold", float(found.partition.threshold)
    elif full is not problem.searched:
        stage = stage or "specification"
    history = [*history, record(stage, threshold, groups, fit)] if stage else history
    return estimate._replace(fit=fit, history=history)


def _in_stages(problem: Problem, found: Found) -> PointEstimate:
    options, full, data, sample, some, has_lag, kinds, clusters, by_cell, at = problem
    effects, groups, history = options.effects, found.groups, list(found.history)
    fit, mixtures, chances = project(some, groups, effects), None, None
    if at:
        history.append(record("threshold", float(found.partition.threshold), groups, fit))
    # Without a slope, or without errors, there is no bias for the soft slope to remove.
    is_soft = options.refine == SOFT and bool(data.n_terms) and not fit.exact
    if is_soft and data.instruments is None and fit.identified.all():
        mixtures = soft.find_mixtures(some, found, fit, has_lag, options)
        groups = soft.generous_groups(mixtures)
    elif options.refine and fit.identified.all():
        given = (found.partition, np.int32(options.n_groups or 0), np.bool_(has_lag))
        groups = relabel(
            run_loop(refine, some.cells, *given, effects=effects).groups[: some.n_units]
        )
    if groups is not found.groups:
        fit = project(some, groups, effects)
        history += [] if mixtures else [record("refine", np.nan, groups, fit)]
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
    robust = None
    if kinds:
        robust = robust_in_blocks(full, data, groups, fit.errors, clusters, kinds, options, by_cell)
    if is_soft and not full.specification.is_plain and fit.identified.all():
        fit, chances = softly_specified(full, data, groups, fit, chances, options)
    elif robust or by_cell or full is not data:
        del fit  # the residuals are as large as the panel
        fit = project(full, groups, effects, by_cell, robust and robust.beta)
    estimate = PointEstimate(
        found, groups, fit, history, chances, None, robust, chances is not None
    )
    return _with_last_row(problem._replace(at=None), estimate, None)
