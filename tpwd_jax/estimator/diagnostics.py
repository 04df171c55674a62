"""How far a partition can be trusted (ours): the measures, and the warnings that they raise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tpwd_jax.core.classification import Verdict
from tpwd_jax.core.clustering import count_groups, cut, threshold_range
from tpwd_jax.core.projection import Regression
from tpwd_jax.errors import counted
from tpwd_jax.estimator.first_step import Start
from tpwd_jax.estimator.problem import Problem
from tpwd_jax.estimator.rounds import Rounds
from tpwd_jax.panel import Panel

THRESHOLD_CHANGE = 0.2
_BETWEEN = 0.1  # the chance of another group at which a unit counts as between two
_POORLY_SEPARATED = 0.1  # share misclassified
_UNSETTLED = 0.25  # standard errors
_FLOAT32_ERROR = 2e-3  # relative rounding error at which float32 is doubted


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Measures of how firmly the data settle the groups.

    Attributes:
        threshold_range: Thresholds from the first up to the second cut the last round's
            dendrogram into the same groups.
        singletons: The units that form a group of one.
        between: The units with a chance of 10% or more of belonging to another group.
        misclassified_share: The expected share of units that are in the wrong group.
        threshold_sensitivity: The most that a slope moves, in standard errors, when the threshold
            changes by 20%. NaN without regressors, with `refine` or with `n_groups`.
        misclassification_bias: The largest estimated bias of a slope from misclassified units, in
            standard errors. NaN without regressors.
    """

    threshold_range: tuple[float, float]
    singletons: pd.Index
    between: pd.Index
    misclassified_share: float
    threshold_sensitivity: float
    misclassification_bias: float


def diagnose(
    problem: Problem,
    units: pd.Index,
    groups: np.ndarray,
    fit: Regression,
    verdict: Verdict,
    clustered: Problem,
    rounds: Rounds,
) -> Diagnostics:
    low, high = threshold_range(rounds.tree, int(rounds.groups.max()) + 1)
    bias = _misclassification_bias(problem, groups, fit, verdict)
    return Diagnostics(
        threshold_range=(float(low), float(high)),
        singletons=units[np.bincount(groups)[groups] == 1],
        between=units[verdict.doubt >= _BETWEEN],
        misclassified_share=float(verdict.doubt.mean()),
        threshold_sensitivity=_threshold_sensitivity(clustered, rounds),
        misclassification_bias=_in_standard_errors(bias, np.sqrt(np.diagonal(fit.cov))),
    )


def _in_standard_errors(shift: np.ndarray, std_errors: np.ndarray) -> float:
    if shift.size == 0:
        return np.nan
    size = np.where(np.isnan(shift), np.inf, np.abs(shift))
    return float(np.max(size / np.maximum(std_errors, np.finfo(np.float32).tiny, dtype=float)))


def _threshold_sensitivity(problem: Problem, rounds: Rounds) -> float:
    if problem.options.refine or problem.options.n_groups or problem.n_terms == 0:
        return np.nan
    last, shifts = rounds.history[-1], [0.0]
    for factor in (1 - THRESHOLD_CHANGE, 1 + THRESHOLD_CHANGE):
        n_groups = count_groups(rounds.tree, factor * last.threshold)
        if n_groups != len(last.sizes):
            moved = problem.regress(cut(rounds.tree, n_groups)).beta - last.beta
            shifts.append(_in_standard_errors(moved, last.std_errors))
    return max(shifts)


def _misclassification_bias(
    problem: Problem, groups: np.ndarray, fit: Regression, verdict: Verdict
) -> np.ndarray:
    """(K,): minus the step that the slope takes when doubtful units count partly for a rival."""
    doubtful = np.flatnonzero(verdict.doubt > 1e-4)
    x = problem.x[doubtful]
    v = problem.y[doubtful] - x @ fit.beta
    # Both scores use the same cells: those in which both groups have a path.
    v += 0 * (fit.alpha[groups[doubtful]] + fit.alpha[verdict.rival[doubtful]])

    def scores(labels: np.ndarray) -> np.ndarray:
        errors = v - fit.alpha[labels]
        if problem.free_level:
            seen = np.maximum(np.sum(~np.isnan(errors), axis=1, keepdims=True), 1)
            errors -= np.nansum(errors, axis=1, keepdims=True) / seen
        return np.nansum((x - fit.x_paths[labels]) * errors[..., None], axis=1)

    change = scores(verdict.rival[doubtful]) - scores(groups[doubtful])
    return -fit.bread @ (verdict.doubt[doubtful] @ change)


def partition_warnings(diagnostics: Diagnostics, n_units: int, refined: bool) -> Iterator[str]:
    if len(diagnostics.singletons) > n_units / 2:
        yield (
            f"Most units are alone: {len(diagnostics.singletons):,} of {n_units:,} form a group of "
            "one and tell nothing about the slope. The threshold may be too low, or the units may "
            "not fall into groups."
        )
    if diagnostics.misclassified_share > _POORLY_SEPARATED:
        yield (
            f"The groups are poorly separated: about {diagnostics.misclassified_share:.0%} of the "
            "units may be in the wrong one, which the standard errors do not allow for. "
            + ("More periods would help." if refined else "Try refine=True, or more periods.")
        )
    if diagnostics.threshold_sensitivity > 2:
        size = diagnostics.threshold_sensitivity
        moves = f"moves by {size:.1f} standard errors" if np.isfinite(size) else "is unidentified"
        yield (
            f"The slope {moves} when the threshold changes by {THRESHOLD_CHANGE:.0%}. "
            "Look at threshold_path(), or try refine=True."
        )
    if diagnostics.misclassification_bias > 1:
        yield (
            "N is large for T: misclassified units bias the slope by about "
            f"{diagnostics.misclassification_bias:.1f} standard errors, so its interval is too "
            "narrow. More periods would help; more units would not."
        )


def procedure_warnings(
    problem: Problem, panel: Panel, start: Start, rounds: Rounds, n_groups: int
) -> Iterator[str]:
    options = problem.options
    if not start.converged:
        yield (
            f"The first step did not converge in {counted(start.steps, 'step')}. Check that "
            'first_step="nn" or another psi gives the same groups.'
        )
    if rounds.status in ("cycle", "cap") and not options.refine and _still_moving(rounds):
        how = "cycles between partitions" if rounds.status == "cycle" else "was still changing"
        yield (
            f"The iteration {how} after {counted(len(rounds.history), 'round')}; the result is the "
            "last of them. Compare the slopes in history, or try refine=True."
        )
    if options.n_groups not in (None, n_groups):
        yield f"The refinement left {n_groups} of the {options.n_groups} groups with members."
    if problem.free_level and panel.lagged_outcome:
        yield (
            "A lagged outcome with unit effects has a short-T (Nickell) bias of order 1/T, and T "
            f"is {problem.n_periods}. The standard errors do not allow for it."
        )


def _still_moving(rounds: Rounds) -> bool:
    """Whether the slope, and not just a few borderline units, differs among the last rounds."""
    last, *earlier = rounds.history[:-4:-1]
    shifts = [other.beta - last.beta for other in earlier if other.stage == last.stage]
    return any(_in_standard_errors(shift, last.std_errors) > _UNSETTLED for shift in shifts)


def precision_warnings(problem: Problem, fit: Regression, rounds: Rounds) -> Iterator[str]:
    """Where rounding to float32 could have changed the slope or the groups."""
    if problem.options.dtype != "float32":
        return
    eps = np.finfo(np.float32).eps
    sizes = np.sqrt(np.nansum(problem.x**2, axis=(0, 1)))
    explained = np.sqrt(np.nansum(problem.y**2)) + sizes @ np.abs(fit.beta)
    threshold = rounds.history[-1].threshold
    near_merge = np.abs(rounds.tree.heights - threshold) < 100 * eps * threshold
    if eps * explained > _FLOAT32_ERROR * np.linalg.norm(fit.errors):
        cause = "the residuals are tiny beside the outcome or the regressors"
    elif np.any(eps * sizes * np.sqrt(np.diagonal(fit.bread)) > _FLOAT32_ERROR / 10):
        cause = "a regressor is nearly collinear with the others or with the effects"
    elif near_merge.any() and problem.options.n_groups is None:
        cause = "two groups merge within rounding error of the threshold"
    else:
        return
    yield f'float32 cannot be trusted here: {cause}. Centre the data, or use dtype="float64".'
