"""One choice among the effects that give the same fit."""

from typing import Any

import numpy as np

from tpwd_jax.linear.blocks import PairEffects
from tpwd_jax.models.network.flows import Flows, Groups

_MOST_SWEEPS, _SETTLED = 1000, 1e-13


def normalised(effects: PairEffects, flows: Flows, groups: Groups) -> PairEffects:
    """Log effects that sum to zero over the senders and over the receivers, as in the paper.

    The blocks keep each period's level and the interaction alone: weighted by the groups' sizes,
    each row and column of them has the same mean. With several periods, all that is constant in
    time is in the pair effects, but for the overall level. An effect without flows is NaN.
    """
    seen, in_time = flows.exposure > 0, (0,) * (effects.pairs is not None)
    sizes = (groups.sums(seen) > 0) * np.outer(*map(np.bincount, groups))
    blocks, (rows, columns, *of_blocks) = _centred(effects.blocks, sizes, (2, 1, *in_time))
    senders, (level, *of_senders) = _centred(
        effects.senders + rows[:, groups.senders, 0], seen.any(2), (1, *in_time)
    )
    receivers, (more, *of_receivers) = _centred(
        effects.receivers + columns[:, 0, groups.receivers], seen.any(1), (1, *in_time)
    )
    blocks, pairs = blocks + (level + more)[..., None], None
    if in_time:
        pairs = effects.pairs + groups.on_pairs(of_blocks[0][0]) + of_senders[0].T + of_receivers[0]
        pairs, (overall,) = _centred(pairs, seen.any(0), ((0, 1),))
        blocks += overall
    return PairEffects(senders, receivers, blocks, pairs)


def _centred(values: np.ndarray, weights: Any, axes: tuple) -> tuple[np.ndarray, list]:
    """`values` with weighted means of zero along each of the `axes`, and what was taken out."""
    totals = [np.maximum(weights.sum(axis, keepdims=True), 1) for axis in axes]
    shifts = [np.zeros(total.shape) for total in totals]
    for _ in range(_MOST_SWEEPS):
        moved = 0.0
        for axis, total, shift in zip(axes, totals, shifts, strict=True):
            mean = (weights * values).sum(axis, keepdims=True) / total
            values, moved = values - mean, max(moved, np.abs(mean).max())
            shift += mean
        if moved < _SETTLED:
            break
    return np.where(weights > 0, values, np.nan), shifts


def is_connected(pairs: Any) -> bool:
    """Whether a chain of the `pairs` (n, m) joins any two senders, as comparing them takes."""
    reached = np.arange(len(pairs)) == 0
    while not reached.all():
        further = pairs[:, pairs[reached].any(0)].any(1)
        if (further == reached).all():
            return False
        reached = further
    return True
