"""The default rule's first rounds (ours), which repair the preliminary slope."""

import numpy as np

from tpwd_jax.core.clustering import count_groups, cut
from tpwd_jax.device.compiling import run
from tpwd_jax.estimator.first_step import uses_within
from tpwd_jax.estimator.problem import Problem
from tpwd_jax.estimator.records import Round, misfit, record, slopes_disagree
from tpwd_jax.estimator.steps import matched_first_step
from tpwd_jax.estimator.tuning.rules import AUTO_CONSTANT

_WARM_UP_ROUNDS = 2
_WARM_UP_FACTOR = 0.65


def warm_up(problem: Problem, beta: np.ndarray, most: int) -> list[Round]:
    """Up to `most` rounds at a low threshold, whose small, pure groups unbias the slope.

    At short T the nuclear-norm slope takes up part of the group effects, and the full threshold
    could then merge the groups for good.
    """
    options = problem.options
    estimated = problem.n_terms > 0 and isinstance(options.first_step, str)
    if options.tuning != "auto" or not estimated or uses_within(problem):
        return []
    n_rounds = min(_WARM_UP_ROUNDS, most)
    history = _low_rounds(problem, beta, "warm-up", n_rounds)
    if not history:
        return history

    # Where the regressors carry most of the group effects, as a lagged outcome does, the residuals
    # at that slope show no groups at any threshold. A start from matched units does not share
    # this failure, so it is followed up if its first round lands somewhere else.
    matched = run(matched_first_step, problem.data, history[-1].beta, effects=options.effects)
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
