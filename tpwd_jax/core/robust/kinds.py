"""What a panel's variables are, as their values show: lags, policies, or a binary outcome."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.device.linalg import AnyArray, namespace

MOST_LAG = 13  # a year of months, and one more
_ROUNDING = 1e-6  # of a lag's variation; it lets through one that was stored in single precision
# Of what the same period's outcome leaves of a column. So a rounded lag passes, and no trend does.
_LEFT_OF_LAG = 1e-3
_SELDOM_BACK = 0.5  # laws get repealed, but an event that passes goes back every time


class Kinds(NamedTuple):
    """For C columns: the regressors, then the excluded instruments. Tuples, where not traced."""

    lags: Any  # (C,): by how many periods a column follows the outcome; 0 if it does not
    cumulates: Any  # (C,): whether it is the column's change that does, as in diff(y) ~ lag(y)
    policies: Any  # (C,): whether it seldom changes, and mostly stays changed
    binary: Any  # whether the outcome takes two values

    @classmethod
    def plain(cls, n_columns: int) -> "Kinds":
        return cls((0,) * n_columns, (False,) * n_columns, (False,) * n_columns, False)

    def arrays(self) -> "Kinds":
        types = (np.int32, bool, bool, bool)
        parts = zip(self, types, strict=True)
        return Kinds._make(v if isinstance(v, Array) else np.array(v, t) for v, t in parts)

    @property
    def mislead_the_search(self) -> AnyArray:
        """Whether groups that fit the outcome best would take up part of a slope."""
        lags, _, policies, binary = self.arrays()
        return lags.any() | policies.any() | binary


def kinds_of(y: AnyArray, columns: AnyArray, observed: AnyArray, stride: int = 1) -> Kinds:
    """From y (N, T) and `columns` (N, T, C), which are zero where not `observed` (N, T).

    Lags are sought among the units at this `stride`.
    """
    xp = namespace(y, columns, observed)
    steps = xp.diff(held(columns, observed), axis=1)
    up, down = (steps > 0).sum((0, 1)), (steps < 0).sum((0, 1))
    is_rare = 2 * (up + down) < observed.sum() - observed.any(1).sum()
    lags, cumulates = _lags(y[::stride], columns[::stride], observed[::stride])
    policies = is_rare & (xp.minimum(up, down) < _SELDOM_BACK * xp.maximum(up, down)) & (lags == 0)
    low, high = xp.where(observed, y, xp.inf).min(), xp.where(observed, y, -xp.inf).max()
    found = Kinds(lags, cumulates, policies, ((y == low) | (y == high) | ~observed).all())
    if xp is jnp:
        return found
    return Kinds._make([*(tuple(part.tolist()) for part in found[:3]), bool(found.binary)])


def held(columns: AnyArray, observed: AnyArray) -> AnyArray:
    """`columns` (N, T, C) with each hole at the last value before it, or else at the first."""
    xp = namespace(columns, observed)
    periods = xp.where(observed, xp.arange(observed.shape[1]), observed.argmax(1)[:, None])
    latest = np.maximum.accumulate(periods, 1) if xp is np else lax.cummax(periods, 1)
    return xp.take_along_axis(columns, latest[..., None], 1)


def following(
    y: AnyArray, columns: AnyArray, observed: AnyArray, lags: AnyArray, cumulates: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Each unit's slope (N, C) of a column on the earlier outcome, and the share (C,) left over.

    A line of its own lets a lag be standardised, or multiplied by something that is fixed in time.
    """
    xp = namespace(y, columns, observed)
    earlier = xp.arange(y.shape[1])[:, None] - lags
    previous = xp.roll(observed, 1, 1)[..., None] | ~cumulates
    used = observed[..., None] & observed[:, earlier] & (earlier >= 0) & previous
    now, before = used * (columns - cumulates * xp.roll(columns, 1, 1)), used * y[:, earlier]
    counts = used.sum(1, keepdims=True)

    def centred(values: AnyArray) -> AnyArray:
        return used * (values - values.sum(1, keepdims=True) / xp.maximum(counts, 1))

    def fitted(now: AnyArray, before: AnyArray, whole: AnyArray) -> tuple[AnyArray, AnyArray]:
        squares, total = (before**2).sum(1), (whole**2).sum((0, 1))
        slopes = (now * before).sum(1) / xp.where(squares > 0, squares, 1)
        left = ((now - slopes[:, None] * before) ** 2).sum((0, 1))
        return slopes, xp.where(total > 0, left / xp.where(total > 0, total, 1), 1)

    around, tells = centred(now), counts > 2  # a line goes through any two points
    plain, shifted = fitted(now, before, around), fitted(around, centred(before), around * tells)
    is_plain = plain[1] < 3 * shifted[1] + _ROUNDING  # which also serves units that never move
    return xp.where(is_plain, plain[0], shifted[0]), xp.where(is_plain, plain[1], shifted[1])


def _lags(y: AnyArray, columns: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp, n_lags = namespace(y, columns, observed), min(y.shape[1] - 2, MOST_LAG)
    lags, cumulates = np.tile(np.arange(n_lags + 1), 2), np.arange(2 * n_lags + 2) > n_lags
    if xp is jnp:
        left = lax.map(
            lambda at: following(y, columns, observed, at[0][None], at[1][None])[1],
            (lags, cumulates),
        ).T
    else:
        each = np.moveaxis(columns, -1, 0)[..., None]
        left = np.reshape(
            [following(y, one, observed, lags, cumulates)[1] for one in each], (-1, len(lags))
        )
    same_period = left[:, cumulates * (n_lags + 1)]
    passes = (left < _LEFT_OF_LAG * same_period) & (same_period > _ROUNDING)
    best, follows = passes.argmax(1), passes.any(1)
    return follows * xp.asarray(lags)[best], follows & xp.asarray(cumulates)[best]
