"""The preliminary slope, then rounds of clustering and projection until the partition repeats."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.clustering import Dendrogram, count_groups, cut, threshold_range
from tpwd_jax.core.effects import GROUP
from tpwd_jax.core.rules import AUTO_CONSTANT
from tpwd_jax.estimator.compilation import run
from tpwd_jax.estimator.problem import Problem
from tpwd_jax.estimator.steps import matched_first_step, nuclear_first_step, within_first_step

MAX_ROUNDS = 20
_WARM_UP_ROUNDS = 2
_WARM_UP_FACTOR = 0.65
_MATERIAL_STANDARD_ERRORS = 3.0
_MATERIAL_NOISE_SHARE = 0.25


class Start(NamedTuple):
    beta: np.ndarray
    method: str  # "nnr", "nn", "within", "given", or "none" without regressors
    psi: float | None = None
    converged: bool = True
    steps: int = 0


class Round(NamedTuple):
    stage: str  # "warm-up", "matched warm-up", "threshold", "refine" or "assign"
    threshold: float  # NaN for the last two stages
    sizes: tuple[int, ...]
    beta: np.ndarray
    cov: np.ndarray
    ssr: float

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov))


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
        return Start(run(within_first_step, problem.data), "within")
    penalised = options.first_step == "nnr"
    given = None if options.psi is None else np.array(options.psi, options.dtype)
    settings = {"tuning": options.tuning, "effects": options.effects, "penalised": penalised}
    completion, psi = run(nuclear_first_step, problem.data, given, **settings)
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
    return Round(stage, threshold, sizes, fit.beta, fit.cov, ssr)


def iterate(problem: Problem, beta: np.ndarray) -> Rounds:
    """Run the rounds from the preliminary slope `beta`."""
    asked = problem.options.iterations
    history = _warm_up(problem, beta)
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
        elif len(history) < (asked or MAX_ROUNDS) and (asked or not cycled):
            continue
        elif cycled:
            status = "converged" if repeated else "cycle"
        else:
            status = "stopped" if asked else "cap"
        return Rounds(history, status, groups, tree, tree_beta)


def _warm_up(problem: Problem, beta: np.ndarray) -> list[Round]:
    """Rounds at a low threshold, whose small, pure groups take the bias out of the slope.

    At short T the nuclear-norm slope takes up part of the group effects, and the full threshold
    could then merge the groups for good.
    """
    options = problem.options
    estimated = problem.n_terms > 0 and isinstance(options.first_step, str)
    if options.tuning != "auto" or not estimated or uses_within(problem):
        return []
    n_rounds = min(_WARM_UP_ROUNDS, (options.iterations or MAX_ROUNDS) - 1)
    history = _low_rounds(problem, beta, "warm-up", n_rounds)
    if not history:
        return history

    # Where the regressors carry most of the group effects, as a lagged outcome does, the residuals
    # at that slope show no groups at any threshold. A start from matched units does not share
    # this failure, so it is followed up if its first round lands somewhere else.
    matched = run(matched_first_step, problem.data, effects=options.effects)
    rival = _low_rounds(problem, matched, "matched warm-up", 1)
    if not rival or not slopes_disagree(problem, history[-1], rival[-1]):
        return history
    rival += _low_rounds(problem, rival[-1].beta, "matched warm-up", n_rounds - 1)

    def at_full_threshold(rounds: list[Round]) -> float:
        return misfit(problem, _rule_round(problem, rounds[-1].beta, "threshold", AUTO_CONSTANT))

    return min(history, rival, key=at_full_threshold)


def _low_rounds(problem: Problem, beta: np.ndarray, stage: str, n_rounds: int) -> list[Round]:
    history = []
    for _ in range(n_rounds):
        warmed = _rule_round(problem, beta, stage, _WARM_UP_FACTOR * AUTO_CONSTANT)
        if np.isnan(warmed.beta).any():
            break
        history.append(warmed)
        beta = warmed.beta
    return history


def _rule_round(problem: Problem, beta: np.ndarray, stage: str, constant: float) -> Round:
    tree, threshold = problem.dendrogram(beta), problem.rule_threshold(beta, constant)
    return record(problem, stage, threshold, cut(tree, count_groups(tree, threshold)))


def misfit(problem: Problem, outcome: Round) -> float:
    """BIC at half its price for a group: one too many does the slope less harm than one too few."""
    if np.isnan(outcome.beta).any():
        return np.inf
    fit = problem.n_cells * np.log(outcome.ssr) if outcome.ssr > 0 else -np.inf
    return fit + problem.group_price * len(outcome.sizes) / 2


def slopes_disagree(problem: Problem, other: Round, reference: Round) -> bool:
    """Whether two slopes differ beyond sampling error, and by enough to blur the groups."""
    shift = (other.beta - reference.beta).astype(float)
    if not np.any(np.abs(shift) > _MATERIAL_STANDARD_ERRORS * reference.std_errors):
        return False
    scales = np.sqrt(np.diagonal(problem.pooled.bread)).astype(float)
    correlations = problem.pooled.bread / np.outer(scales, scales)
    moved = shift / scales @ np.linalg.pinv(correlations) @ (shift / scales)
    return bool(moved > _MATERIAL_NOISE_SHARE**2 * reference.ssr)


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
