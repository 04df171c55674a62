"""How far a partition can be trusted (ours): the measures behind the summary and warnings."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tpwd_jax.core.clustering import count_groups, cut, threshold_range
from tpwd_jax.linear.data import Data, project
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.mixture.membership import Assignment
from tpwd_jax.models.gfe.point import PointEstimate
from tpwd_jax.models.gfe.problem import Problem
from tpwd_jax.models.gfe.search import Found
from tpwd_jax.panel import Panel

THRESHOLD_CHANGE = 0.2
_BETWEEN = 0.1  # the chance of another group at which a unit counts as between two


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Measures of how firmly the data settle the groups.

    Attributes:
        threshold_range: Thresholds from the first up to the second cut the last round's
            dendrogram into the same groups. NaN with grouped slopes, which have no threshold.
        singletons: The units that form a group of one.
        between: The units with a chance of 10% or more of belonging to another group.
        misclassified_share: The expected share of units that are in the wrong group.
        threshold_sensitivity: The most that a slope moves, in standard errors, when the threshold
            changes by 20%. NaN but for least squares at a threshold.
        misclassification_bias: The largest estimated bias of a slope from misclassified units, in
            standard errors. NaN but for least squares.

    The standard errors are those that the fit reports, and a slope without one is passed over.
    """

    threshold_range: tuple[float, float]
    singletons: pd.Index
    between: pd.Index
    misclassified_share: float
    threshold_sensitivity: float
    misclassification_bias: float


def diagnose(
    panel: Panel,
    problem: Problem,
    estimate: PointEstimate,
    assignment: Assignment,
    std_errors: np.ndarray,
) -> Diagnostics:
    (found, groups, fit, *_), options, data = estimate, problem.options, problem.searched
    low, high = threshold_range(found.tree, int(found.groups.max()) + 1)
    bias = sensitivity = np.nan
    if panel.terms and not (options.is_robust or estimate.is_soft or data.instruments is not None):
        shift = _misclassification_bias(data, groups, fit, assignment, options.effects)
        bias = in_standard_errors(shift, std_errors)
    if panel.terms and not (options.is_robust or options.refine or options.n_groups):
        sensitivity = _threshold_sensitivity(problem, found, std_errors)
    return replace(
        diagnose_membership(panel, groups, assignment.misclassified),
        threshold_range=(float(low), float(high)),
        threshold_sensitivity=sensitivity,
        misclassification_bias=bias,
    )


def diagnose_membership(panel: Panel, groups: np.ndarray, misclassified: np.ndarray) -> Diagnostics:
    """What follows from each unit's chance (N,) of another group. The other measures are NaN."""
    return Diagnostics(
        threshold_range=(np.nan, np.nan),
        singletons=panel.units[np.bincount(groups)[groups] == 1],
        between=panel.units[misclassified >= _BETWEEN],
        misclassified_share=float(misclassified.mean()),
        threshold_sensitivity=np.nan,
        misclassification_bias=np.nan,
    )


def in_standard_errors(shift: np.ndarray, std_errors: np.ndarray) -> float:
    """The largest of `shift` (K,) over the terms that have a standard error; NaN if none has."""
    sizes = (np.where(np.isnan(shift), np.inf, np.abs(shift)) / std_errors)[std_errors > 0]
    return float(sizes.max()) if sizes.size else np.nan


def _threshold_sensitivity(problem: Problem, found: Found, std_errors: np.ndarray) -> float:
    def slope(n_groups: int) -> np.ndarray:
        return project(problem.clustered, cut(found.tree, n_groups), problem.options.effects).beta

    factors, own = (1 - THRESHOLD_CHANGE, 1 + THRESHOLD_CHANGE), int(found.groups.max()) + 1
    counts = {count_groups(found.tree, factor * found.partition.threshold) for factor in factors}
    shifts = [slope(count) - slope(own) for count in counts - {own}]
    return max(in_standard_errors(shift, std_errors) for shift in [0 * std_errors, *shifts])


def _misclassification_bias(
    data: Data,
    groups: np.ndarray,
    fit: Regression,
    assignment: Assignment,
    effects: Effects,
) -> np.ndarray:
    """(K,): minus the step that the slope takes when uncertain units count partly for a rival."""
    uncertain = np.flatnonzero(assignment.misclassified > 1e-4)
    y, x = data.units(uncertain)
    v = y - x @ fit.beta
    # Both scores use the same cells: those in which both groups have a path.
    v += 0 * (fit.alpha[groups[uncertain]] + fit.alpha[assignment.rival[uncertain]])

    def scores(labels: np.ndarray) -> np.ndarray:
        errors = v - fit.alpha[labels]
        if effects.by_unit:
            seen = np.maximum(np.sum(~np.isnan(errors), axis=1, keepdims=True), 1)
            errors -= np.nansum(errors, axis=1, keepdims=True) / seen
        return np.nansum((x - fit.x_paths[labels]) * errors[..., None], axis=1)

    change = scores(assignment.rival[uncertain]) - scores(groups[uncertain])
    return -fit.bread @ (assignment.misclassified[uncertain] @ change)
