"""The default rule's first rounds (ours), which repair the preliminary slope."""

import numpy as np

from tpwd_jax.core.clustering import count_groups, cut
from tpwd_jax.device.compiling import run
from tpwd_jax.estimator.arrays import Data
from tpwd_jax.estimator.first_step import matched_first_step, uses_within
from tpwd_jax.estimator.linking import rule_threshold
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.partitions import Round, misfit, record, slopes_disagree
from tpwd_jax.estimator.trials import Trials
from tpwd_jax.estimator.tuning.rules import AUTO_CONSTANT

_WARM_UP_ROUNDS = 2
_WARM_UP_FACTOR = 0.65

Step = tuple[Round, np.ndarray]  # a round, and its labels


def warms_up(options: Options, n_terms: int) -> bool:
    estimated = n_terms > 0 and isinstance(options.first_step, str)
    return options.tuning == "auto" and estimated and not uses_within(options)


def warm_up(
    data: Data, trials: Trials, beta: np.ndarray, most: int, options: Options
) -> list[Step]:
    """Up to `most` rounds at a low threshold, whose small, pure groups unbias the slope.

    At short T the nuclear-norm slope takes up part of the group effects, and the full threshold
    could then merge the groups for good.
    """
    n_rounds = min(_WARM_UP_ROUNDS, most) if warms_up(options, data.n_terms) else 0
    history = _low_rounds(trials, beta, "warm-up", n_rounds, options)
    if not history:
        return history

    # Where the regressors carry most of the group effects, as a lagged outcome does, the residuals
    # at that slope show no groups at any threshold. A start from matched units does not share
    # this failure, so it is followed up if its first round lands somewhere else.
    last = history[-1][0]
    matched = run(matched_first_step, *data.arrays, last.beta, effects=options.effects)
    rival = _low_rounds(trials, matched, "matched warm-up", 1, options)
    pooled = trials.project(np.zeros(data.n_units, np.int32))
    if not rival or not slopes_disagree(last, rival[-1][0], pooled.bread):
        return history
    rival += _low_rounds(trials, rival[-1][0].beta, "matched warm-up", n_rounds - 1, options)

    def at_full_threshold(steps: list[Step]) -> float:
        outcome, _ = _rule_round(trials, steps[-1][0].beta, "threshold", AUTO_CONSTANT, options)
        return misfit(outcome, data.n_cells, data.group_price(options.effects))

    return min(history, rival, key=at_full_threshold)


def _low_rounds(
    trials: Trials, beta: np.ndarray, stage: str, n_rounds: int, options: Options
) -> list[Step]:
    history = []
    for _ in range(n_rounds):
        warmed, groups = _rule_round(trials, beta, stage, _WARM_UP_FACTOR * AUTO_CONSTANT, options)
        if np.isnan(warmed.beta).any():
            break
        history.append((warmed, groups))
        beta = warmed.beta
    return history


def _rule_round(
    trials: Trials, beta: np.ndarray, stage: str, constant: float, options: Options
) -> Step:
    _, tree, scales = trials.link(beta)
    threshold = rule_threshold(scales, options, constant)
    groups = cut(tree, count_groups(tree, threshold))
    return record(stage, threshold, groups, trials.project(groups)), groups
