"""A panel's factors: directions in time that stand out from the noise.

Noise that persists, or that is louder in some units, would pass for factors. So the rows are
filtered by an AR(1) and scaled to like lengths before they are counted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import eigh, matmul
from tpwd_jax.linear.cells import nonzero

PERIODS_PER_FACTOR = 3  # so that the median singular value is one of noise
_MOST_PERSISTENCE = 0.99


class Room(NamedTuple):
    """The dimensions that the fixed effects leave."""

    units: Array  # (2,): among all units, and within the groups
    most: Array  # factors
    slots: int
    margin: Array | float = 1.0


class Factors(NamedTuple):
    """Unused slots hold zero."""

    paths: Array  # (T, R), orthonormal once they are `whitened`
    correlation: Array
    rank: Array

    def removed_from(self, rows: Array) -> Array:
        """`rows` (..., T) less their generalised least squares fit on the paths."""
        loadings = matmul(rows, weighted_by_inverse(self.paths.T, self.correlation).T)
        return rows - matmul(loadings, self.paths.T)


def persistence(rows: Array) -> Array:
    """The AR(1) coefficient of `rows` (N, T), from their changes, which no level enters."""
    one, two = (jnp.mean((rows[:, gap:] - rows[:, :-gap]) ** 2) for gap in (1, 2))
    return jnp.clip(two / nonzero(one) - 1, 0, _MOST_PERSISTENCE)


def whitened(rows: Array, correlation: Array) -> Array:
    """`rows` (..., T) through Prais and Winsten's filter, less what a level accounts for."""
    own, level = _filter(rows.shape[-1], correlation)
    filtered = own * rows - correlation * jnp.concatenate([0 * rows[..., :1], rows[..., :-1]], -1)
    return filtered - level * matmul(filtered, level)[..., None]


def weighted_by_inverse(rows: Array, correlation: Array) -> Array:
    """`rows` (..., T) times the inverse covariance that `whitened` is a root of."""
    white, own = whitened(rows, correlation), _filter(rows.shape[-1], correlation)[0]
    return own * white - correlation * jnp.concatenate([white[..., 1:], 0 * white[..., :1]], -1)


def _filter(n_periods: int, correlation: Array) -> tuple[Array, Array]:
    """Each period's weight on itself, and the direction that a constant takes."""
    first = jnp.arange(n_periods) == 0
    own = jnp.where(first, jnp.sqrt(1 - correlation**2), 1)
    level = jnp.where(first, own, 1 - correlation)
    return own, level / jnp.linalg.norm(level)


def find_factors(views: Array, shares: Array | None, correlation: Array, room: Room) -> Factors:
    """From `views` (2, C, N, T) of C variables: among all units, and within the groups.

    Weak factors show best among all units. If those fill the `room`, as many unlike groups do, the
    factors are the ones left within the groups. Variables count by their `shares` (C,), each
    measured by its own noise; None stands for a single variable.
    """
    lengths = jnp.sum(whitened(views, correlation) ** 2, -1, keepdims=True)
    views /= jnp.sqrt(nonzero(lengths + _typical(lengths)))
    n_rows = room.units
    if shares is not None:
        alone = jax.vmap(lambda rows: _spectrum(rows, correlation, 0)[0])(views[0])
        noise = _median(alone, jnp.minimum(n_rows[0], views.shape[-1] - 1))
        views *= (
            jnp.sqrt(nonzero(shares) / nonzero(noise))[:, None, None] * (shares > 0)[:, None, None]
        )
        n_rows *= shares.sum()

    def standing_out(rows: Array, n_rows: Array) -> tuple[Array, Array]:
        squares, paths = _spectrum(rows.reshape(-1, rows.shape[-1]), correlation, room.slots)
        sides = jnp.stack([jnp.maximum(n_rows, 1), rows.shape[-1] - 1])
        # Marchenko and Pastur's law: its upper edge over its median, which is near 1 - aspect / 3.
        aspect = sides.min() / sides.max()
        edge = _median(squares, sides.min()) * (1 + jnp.sqrt(aspect)) ** 2 / (1 - aspect / 3)
        edge *= room.margin
        rounding = 100 * jnp.finfo(rows.dtype).eps * squares[0]
        return jnp.sum(squares > jnp.maximum(edge, rounding)), paths

    counts, paths = jax.vmap(standing_out)(views, n_rows)
    view = (counts[0] >= room.most).astype(jnp.int32)
    count = jnp.minimum(counts[view], room.most)
    return Factors(paths[view] * (jnp.arange(room.slots) < count), correlation, count)


def _typical(lengths: Array) -> Array:
    """The geometric mean over the units of `lengths` (..., N, 1), but for those of zero."""
    moves = lengths > 0
    counts = nonzero(moves.sum(-2, keepdims=True))
    floor = 1e-3 * lengths.sum(-2, keepdims=True) / counts
    return jnp.exp(jnp.sum(moves * jnp.log(nonzero(lengths + floor)), -2, keepdims=True) / counts)


def _median(squares: Array, count: Array) -> Array:
    """Of the first `count` of the falling `squares` (..., M)."""
    count = jnp.maximum(count.astype(jnp.int32), 1)
    return (squares[..., (count - 1) // 2] + squares[..., count // 2]) / 2


def _spectrum(rows: Array, correlation: Array, slots: int) -> tuple[Array, Array]:
    """The falling squared singular values of the whitened `rows` (M, T), and the leading paths."""
    is_tall = len(rows) >= rows.shape[1]
    if is_tall:
        cross = whitened(matmul(rows.T, rows), correlation)
        squares, axes = eigh(whitened(cross.T, correlation))
    else:
        cross, white = rows.T, whitened(rows, correlation)
        squares, axes = eigh(matmul(white, white.T))
    squares, axes = squares[::-1], axes[:, ::-1]
    sizes = nonzero(squares[:slots])
    return squares, matmul(cross, axes[:, :slots]) / (sizes if is_tall else jnp.sqrt(sizes))
