"""Rounds of clustering and projection, until the partition repeats."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.clustering import count_groups, cut, threshold_range
from tpwd_jax.core.early_rounds import early_round
from tpwd_jax.core.linking import Linkage, rule_threshold
from tpwd_jax.core.partitions import Round, record
from tpwd_jax.core.trials import MANY_UNITS, Trials, takes_shortcuts
from tpwd_jax.core.tuning.rules import AUTO_CONSTANT
from tpwd_jax.core.warm_up import warm_up
from tpwd_jax.linear.data import Data
from tpwd_jax.options import Tuning

_CAP, _PRINTED_CAP = 100, 20  # under the printed rule, values never move
# Among many units a few always sit on a border and keep the partition from repeating, long after
# the slope has settled, and every further round is cubic in N.
_CAP_FOR_MANY = 10
_ROUNDS_IN_BLOCKS = 3
AT_REST = ("converged", "settled", "chosen")  # the endings that count as converged
_SETTLED = 0.5  # standard errors, with the groups taken as known


@dataclass(frozen=True)
class Rounds:
    history: list[Round]
    # "converged", "settled", "stopped" as asked, "cycle", "cap", "unidentified", "chosen" or
    # "mixture cap"
    status: str
    groups: np.ndarray
    linkage: Linkage  # of the last round


def iterate(data: Data, trials: Trials, beta: np.ndarray, options: Tuning) -> Rounds:
    """Run the rounds from the preliminary slope `beta`."""
    asked = options.iterations
    cap = _PRINTED_CAP if options.tuning == "paper" else _CAP
    most = asked or (_CAP_FOR_MANY if data.n_units > MANY_UNITS else cap)
    warmed = warm_up(data, trials, beta, most - 1, options)
    history = [outcome for outcome, _ in warmed]
    hurried = takes_shortcuts(data.n_units, options)
    if hurried and history:
        history += _rounds_in_blocks(trials, history[-1].beta, options)
    beta = history[-1].beta if history else beta
    earlier = [groups.tobytes() for _, groups in warmed[-1:]]  # each led to a round here
    while True:
        linkage = trials.link(beta)
        threshold, n_groups = _choose_cut(linkage, options)
        groups = cut(linkage.tree, n_groups)
        history.append(record("threshold", threshold, groups, trials.project(groups)))
        beta = history[-1].beta

        # A slope that has not moved, as an empty one cannot, leads to the same round again.
        repeated = earlier[-1:] == [groups.tobytes()] or beta.tolist() == linkage.beta.tolist()
        cycled = repeated or groups.tobytes() in earlier
        earlier.append(groups.tobytes())
        if not history[-1].is_identified:
            status = "unidentified"
        elif hurried and not repeated and _has_settled(history[-1], linkage.beta):
            status = "settled"
        elif len(history) < most and (asked or not cycled):
            continue
        elif cycled:
            status = "converged" if repeated else "cycle"
        else:
            status = "stopped" if asked else "cap"
        return Rounds(history, status, groups, linkage)


class Cut(NamedTuple):
    """A row of the threshold path. `n_groups` decides among tied merges; a part has none."""

    height: float
    n_groups: int | None = None


def recut(rounds: Rounds, trials: Trials, at: Cut) -> Rounds:
    """One more round, on the last dendrogram."""
    tree = rounds.linkage.tree
    groups = cut(tree, at.n_groups or count_groups(tree, at.height))
    chosen = record(
        "threshold", min(at.height, max(tree.heights[-1], 0)), groups, trials.project(groups)
    )
    return Rounds([*rounds.history, chosen], "chosen", groups, rounds.linkage)


def _rounds_in_blocks(trials: Trials, beta: np.ndarray, options: Tuning) -> list[Round]:
    """They bring the slope so near its end that one round over all pairs is often enough."""
    history = []
    for _ in range(_ROUNDS_IN_BLOCKS):
        outcome, _ = early_round(trials, beta, "blocks", options.constant or AUTO_CONSTANT, options)
        if not outcome.is_identified:
            break
        history.append(outcome)
        if _has_settled(outcome, beta):
            break
        beta = outcome.beta
    return history


def _has_settled(outcome: Round, before: np.ndarray) -> bool:
    return bool(np.all(np.abs(outcome.beta - before) <= _SETTLED * outcome.std_errors))


def _choose_cut(linkage: Linkage, options: Tuning) -> tuple[float, int]:
    """The threshold and the number of groups, whichever of them the options fix."""
    if options.n_groups is not None:
        low, high = threshold_range(linkage.tree, options.n_groups)
        return float(low if np.isinf(high) else (low + high) / 2), options.n_groups
    threshold = options.threshold
    if threshold is None:
        threshold = rule_threshold(linkage.scales, options, options.constant)
    return threshold, int(count_groups(linkage.tree, threshold))
