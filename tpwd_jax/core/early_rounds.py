"""Rounds that are cut by the default rule, and serve only to improve the slope (ours)."""

import numpy as np

from tpwd_jax.core.clustering import count_groups, cut
from tpwd_jax.core.linking import rule_threshold
from tpwd_jax.core.partitions import Round, record
from tpwd_jax.core.trials import Trials
from tpwd_jax.core.tuning.rules import AUTO_CONSTANT
from tpwd_jax.options import Tuning

LOW_CONSTANT = 0.65 * AUTO_CONSTANT  # gives small, pure groups

Step = tuple[Round, np.ndarray]  # a round, and its labels


def early_rounds(
    trials: Trials, beta: np.ndarray, stage: str, constants: list[float], options: Tuning
) -> list[Step]:
    """A round at each of the rule's `constants`, for as long as the slope is identified."""
    history = []
    for constant in constants:
        outcome, groups = early_round(trials, beta, stage, constant, options)
        if not outcome.is_identified:
            break
        history.append((outcome, groups))
        beta = outcome.beta
    return history


def early_round(
    trials: Trials, beta: np.ndarray, stage: str, constant: float, options: Tuning
) -> Step:
    """Among many units, each block has groups of its own."""
    blocks, total, n_groups = trials.link_early(beta), 0.0, 0
    groups = np.empty(sum([len(units) for units, _ in blocks]), np.int32)
    for units, (_, tree, scales) in blocks:
        threshold = rule_threshold(scales, options, constant)
        n_more = int(count_groups(tree, threshold))
        groups[units] = n_groups + cut(tree, n_more)
        total, n_groups = total + threshold, n_groups + n_more
    return record(stage, total / len(blocks), groups, trials.project(groups)), groups
