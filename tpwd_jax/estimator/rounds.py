"""The preliminary slope, then rounds of clustering and projection until the partition repeats."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from tpwd_jax.core.clustering import Dendrogram, count_groups, cut, threshold_range
from tpwd_jax.core.effects import GROUP
from tpwd_jax.core.rules import AUTO_CONSTANT
from tpwd_jax.estimator.problem import Clustering, Problem
from tpwd_jax.estimator.steps import nuclear_first_step, within_first_step

MAX_ROUNDS = 20
_WARM_UP_ROUNDS = 2
_WARM_UP_FACTOR = 0.65


class Start(NamedTuple):
    beta: np.ndarray
    method: str  # "nnr", "nn", "within", "given", or "none" without regressors
    psi: float | None = None
    converged: bool = True
    steps: int = 0


class Round(NamedTuple):
    stage: str  # "warm-up", "threshold", "refine" or "assign"
    threshold: float  # NaN for the last two stages
    sizes: tuple[int, ...]
    beta: np.ndarray
    std_errors: np.ndarray
    ssr: float


@dataclass(frozen=True)
class Rounds:
    history: list[Round]
    status: str  # "converged", "stopped" as asked, "cycle", "cap" or "unidentified"
    groups: np.ndarray
    tree: Dendrogram
    tree_beta: np.ndarray  # the slope at which `tree` was built


def preliminary_slope(problem: Problem) -> Start:
    options = problem.options
    if not isinstance(options.first_step, str):
        return Start(np.array(options.first_step, dtype=options.dtype), "given")
    if problem.n_terms == 0:
        return Start(np.zeros(0, options.dtype), "none")
    if uses_within(problem):
        return Start(np.asarray(within_first_step(problem.data)), "within")
    penalised = options.first_step == "nnr"
    given = None if options.psi is None else np.array(options.psi, options.dtype)
    completion, psi = jax.device_get(
        nuclear_first_step(problem.data, given, options.tuning, options.effects, penalised)
    )
    beta, converged, steps = completion.first_step
    used = options.psi or (float(psi) if penalised else None)
    return Start(beta, options.first_step, used, bool(converged), int(steps))


def uses_within(problem: Problem) -> bool:
    options = problem.options
    return options.effects == GROUP and options.first_step == "nnr" and options.psi is None


def record(problem: Problem, stage: str, threshold: float, groups: np.ndarray) -> Round:
    fit = problem.regress(groups)
    ssr = float(np.einsum("it,it->", fit.errors, fit.errors, dtype=np.float64))
    sizes = tuple(np.bincount(groups).tolist())
    return Round(stage, threshold, sizes, fit.beta, np.sqrt(np.diagonal(fit.cov)), ssr)


def iterate(problem: Problem, beta: np.ndarray) -> Rounds:
    """Run the rounds from the preliminary slope `beta`."""
    asked = problem.options.iterations
    history = _warm_up(problem, beta)
    beta = history[-1].beta if history else beta
    slopes_seen = set()
    while True:
        tree_beta, clustering = beta, problem.cluster(beta)
        threshold, n_groups = _choose_cut(problem, clustering)
        groups = cut(clustering.tree, n_groups)
        history.append(record(problem, "threshold", threshold, groups))
        beta = history[-1].beta
        slopes_seen.add(tree_beta.tobytes())

        # The same partition gives the same slope to the last bit, and so the same next round.
        repeated, cycled = np.array_equal(beta, tree_beta), beta.tobytes() in slopes_seen
        if np.isnan(beta).any():
            status = "unidentified"
        elif len(history) < (asked or MAX_ROUNDS) and (asked or not cycled):
            continue
        elif cycled:
            status = "converged" if repeated else "cycle"
        else:
            status = "stopped" if asked else "cap"
        return Rounds(history, status, groups, clustering.tree, tree_beta)


def _warm_up(problem: Problem, beta: np.ndarray) -> list[Round]:
    """Rounds at a low threshold, whose small, pure groups take the bias out of the slope.

    At short T the nuclear-norm slope takes up part of the group effects, and the full threshold
    could then merge the groups for good.
    """
    options = problem.options
    estimated = problem.n_terms > 0 and isinstance(options.first_step, str)
    if options.tuning != "auto" or not estimated or uses_within(problem):
        return []
    history = []
    for _ in range(min(_WARM_UP_ROUNDS, (options.iterations or MAX_ROUNDS) - 1)):
        clustering = problem.cluster(beta)
        threshold = problem.rule_threshold(clustering, _WARM_UP_FACTOR * AUTO_CONSTANT)
        groups = cut(clustering.tree, count_groups(clustering.tree, threshold))
        warmed = record(problem, "warm-up", threshold, groups)
        if np.isnan(warmed.beta).any():
            break
        history.append(warmed)
        beta = warmed.beta
    return history


def _choose_cut(problem: Problem, clustering: Clustering) -> tuple[float, int]:
    """The threshold and the number of groups, whichever of them the options fix."""
    options = problem.options
    if options.n_groups is not None:
        low, high = threshold_range(clustering.tree, options.n_groups)
        return float(low if np.isinf(high) else (low + high) / 2), options.n_groups
    threshold = options.threshold
    if threshold is None:
        threshold = problem.rule_threshold(clustering, options.constant)
    return threshold, int(count_groups(clustering.tree, threshold))
