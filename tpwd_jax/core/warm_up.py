"""The default rule's first rounds (ours), which repair the preliminary slope."""

import numpy as np

from tpwd_jax.core.early_rounds import LOW_CONSTANT, Step, early_round, early_rounds
from tpwd_jax.core.first_step import warms_up
from tpwd_jax.core.fixed_in_time import fixed_terms, rivals
from tpwd_jax.core.partitions import misfit, slopes_disagree
from tpwd_jax.core.trials import Trials
from tpwd_jax.core.tuning.rules import AUTO_CONSTANT
from tpwd_jax.linear.data import Data
from tpwd_jax.mixture.price import group_price
from tpwd_jax.options import Tuning

_WARM_UP_ROUNDS = 2
_OTHER_STAGES = ("matched warm-up", "defactored warm-up")


def warm_up(data: Data, trials: Trials, beta: np.ndarray, most: int, options: Tuning) -> list[Step]:
    """Up to `most` rounds at a low threshold, whose small, pure groups unbias the slope.

    At short T the nuclear-norm slope takes up part of the group effects, and the full threshold
    could then merge the groups for good.
    """
    n_rounds = min(_WARM_UP_ROUNDS, most) if warms_up(options, data.n_terms) else 0
    history = early_rounds(trials, beta, "warm-up", [LOW_CONSTANT] * n_rounds, options)
    # Other starts are judged by their squared residuals, which endogeneity would mislead.
    if not history or data.instruments is not None:
        return history
    history = _or_from_other_starts(data, trials, history, n_rounds, options)
    for term in fixed_terms(data, options.effects):
        others = rivals(data, trials, history[-1][0].beta, term, options)
        if better := [rival for rival in others if rival.gains.min() > 0]:
            history = max(better, key=lambda rival: rival.gains.mean()).steps[-n_rounds:]
    return history


def _or_from_other_starts(
    data: Data, trials: Trials, history: list[Step], n_rounds: int, options: Tuning
) -> list[Step]:
    """The best of `history` and the same rounds from other starts.

    Where the regressors carry most of the group effects, as a lagged outcome does, the residuals at
    the nuclear-norm slope show no groups at any threshold. The other starts do not share this
    failure, so each is followed up if its first round lands somewhere else.
    """
    last, candidates, others = history[-1][0], [history], trials.opening().others
    for stage, start in zip(_OTHER_STAGES, others.at(last.beta) if others else [], strict=False):
        if not np.isfinite(start).all():
            continue
        rival = early_rounds(trials, start, stage, [LOW_CONSTANT], options)
        pooled = trials.project(np.zeros(data.n_units, np.int32))
        if rival and slopes_disagree(last, rival[-1][0], pooled.bread):
            remaining = [LOW_CONSTANT] * (n_rounds - 1)
            candidates.append(
                rival + early_rounds(trials, rival[-1][0].beta, stage, remaining, options)
            )

    def at_full_threshold(steps: list[Step]) -> float:
        outcome, _ = early_round(trials, steps[-1][0].beta, "threshold", AUTO_CONSTANT, options)
        return misfit(outcome, data.n_cells, group_price(data, options.effects))

    return min(candidates, key=at_full_threshold) if len(candidates) > 1 else history
