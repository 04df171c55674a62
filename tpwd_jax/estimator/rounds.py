"""Rounds of clustering and projection, until the partition repeats."""

from dataclasses import dataclass

import numpy as np

from tpwd_jax.core.clustering import Dendrogram, count_groups, cut, threshold_range
from tpwd_jax.estimator.problem import Problem
from tpwd_jax.estimator.records import Round, record
from tpwd_jax.estimator.warm_up import warm_up

_CAP = 20
# Among many units a few always sit on a border and keep the partition from repeating, long after
# the slope has settled, and every further round is cubic in N.
_MANY_UNITS, _CAP_FOR_MANY = 1000, 10


@dataclass(frozen=True)
class Rounds:
    history: list[Round]
    status: str  # "converged", "stopped" as asked, "cycle", "cap" or "unidentified"
    groups: np.ndarray
    tree: Dendrogram
    tree_beta: np.ndarray  # the slope at which `tree` was built


def iterate(problem: Problem, beta: np.ndarray) -> Rounds:
    """Run the rounds from the preliminary slope `beta`."""
    asked = problem.options.iterations
    most = asked or (_CAP_FOR_MANY if problem.n_units > _MANY_UNITS else _CAP)
    history = warm_up(problem, beta, most - 1)
    beta = history[-1].beta if history else beta
    slopes_seen = set()
    while True:
        tree_beta, tree = beta, problem.dendrogram(beta)
        threshold, n_groups = _choose_cut(problem, beta)
        groups = cut(tree, n_groups)
        history.append(record(problem, "threshold", threshold, groups))
        beta = history[-1].beta
        slopes_seen.add(tree_beta.tobytes())

        # The same partition gives the same slope to the last bit, and so the same next round.
        repeated, cycled = np.array_equal(beta, tree_beta), beta.tobytes() in slopes_seen
        if np.isnan(beta).any():
            status = "unidentified"
        elif len(history) < most and (asked or not cycled):
            continue
        elif cycled:
            status = "converged" if repeated else "cycle"
        else:
            status = "stopped" if asked else "cap"
        return Rounds(history, status, groups, tree, tree_beta)


def _choose_cut(problem: Problem, beta: np.ndarray) -> tuple[float, int]:
    """The threshold and the number of groups, whichever of them the options fix."""
    options, tree = problem.options, problem.dendrogram(beta)
    if options.n_groups is not None:
        low, high = threshold_range(tree, options.n_groups)
        return float(low if np.isinf(high) else (low + high) / 2), options.n_groups
    threshold = options.threshold
    if threshold is None:
        threshold = problem.rule_threshold(beta, options.constant)
    return threshold, int(count_groups(tree, threshold))
