"""One choice among the effects that give the same fit."""

import numpy as np

from tpwd_jax.linear.blocks import PairEffects
from tpwd_jax.models.network.flows import Flows, Groups


def normalised(effects: PairEffects, flows: Flows, groups: Groups) -> PairEffects:
    """Log effects that sum to zero over the senders and over the receivers, as in the paper.

    The blocks keep the overall level and the interaction alone: weighted by the groups' sizes,
    each row and column of them has the same mean. A block without pairs is NaN, and takes no part.
    """
    known = groups.sums(flows.exposure) > 0
    rows, columns = np.nonzero(known)
    weights = np.sqrt(np.bincount(groups.senders)[rows] * np.bincount(groups.receivers)[columns])
    margins = np.hstack([np.eye(len(known))[rows], np.eye(known.shape[1])[columns]])
    shifts = np.linalg.lstsq(margins * weights[:, None], effects.blocks[known] * weights)[0]
    by_row, by_column = np.split(shifts, [len(known)])
    senders = effects.senders + by_row[groups.senders]
    receivers = effects.receivers + by_column[groups.receivers]
    blocks = effects.blocks - by_row[:, None] - by_column + senders.mean() + receivers.mean()
    return PairEffects(
        senders - senders.mean(), receivers - receivers.mean(), np.where(known, blocks, np.nan)
    )


def is_connected(pairs: np.ndarray) -> bool:
    """Whether a chain of the `pairs` (n, m) joins any two senders, as comparing them takes."""
    reached = np.arange(len(pairs)) == 0
    while not reached.all():
        further = pairs[:, pairs[reached].any(0)].any(1)
        if (further == reached).all():
            return False
        reached = further
    return True
