"""A bound that rules out most witnesses when T is small, exact up to rounding.

For orthonormal axes Q and any positive lengths s, Cauchy-Schwarz gives

    |(v_i - v_j)'w_k|  <=  |s Q'(v_i - v_j)| * |Q'w_k / s|  =  reach(i, j) * radius(k).

Witnesses are visited by falling radius, and a tile is finished once each of its pairs has found
a gap of at least its reach times the next radius. Q and s decide only how soon that happens:
soonest when the ellipsoid that they describe has the shape of the witnesses' convex hull. Where
it has not, `_shrunken_radii` makes up for much of the difference.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.core.distances.schedule import Schedule
from tpwd_jax.core.distances.tile import both_sides, in_whole_steps, sum_of_squares
from tpwd_jax.device.linalg import eigh, matmul

State = TypeVar("State")

# The ellipsoid ignores this many extreme witnesses, lest a few outliers set its shape.
_IGNORED = 8
# Most anchors in each of three sets, and how many of them a witness is set against.
_ANCHORS = 128
_PUSHES = 6
# Looking at the bound costs about as much as two steps.
_STEPS_BETWEEN_LOOKS = 16


class Bound(NamedTuple):
    """The two sides of the inequality."""

    points: Array
    """(T in whole steps, N): s Q'v_i, so that a reach is the distance between two columns."""
    slack: Array
    """(N,): what each unit adds to a reach, to cover rounding."""
    radii: Array
    """(steps,): the largest radius in each step of witnesses, falling."""


def order_witnesses(v: Array, witnesses: Array, schedule: Schedule) -> tuple[Array, Bound]:
    """The order in which to visit the witnesses, and the bound on |(v_i - v_j)'w_k| under it."""
    n_units, n_periods = witnesses.shape
    limits = jnp.finfo(v.dtype)
    # At unit scale no square overflows, and those that underflow are within the slack.
    largest = (jnp.abs(x).max() for x in (v, witnesses))
    v_scale, w_scale = (jnp.where(size > limits.tiny, size, 1) for size in largest)
    v, witnesses = v / v_scale, witnesses / w_scale

    def extent(sizes: Array) -> Array:
        return lax.top_k(sizes, min(_IGNORED + 1, n_units))[0][..., -1] + limits.tiny**0.5

    norms = jnp.linalg.norm(witnesses, axis=1)
    clipped = witnesses / jnp.maximum(norms, extent(norms))[:, None]
    axes = eigh(matmul(clipped.T, clipped))[1]
    rotated = matmul(witnesses, axes)
    lengths = extent(jnp.abs(rotated).T)
    # The floor keeps rounding noise along an empty axis from counting as radius.
    lengths = jnp.maximum(lengths / lengths.max(), limits.eps**0.5)

    radii = _shrunken_radii(rotated / lengths) + limits.tiny**0.5 * n_periods
    order = jnp.argsort(-radii)
    # Each product here and in the Gram matrix errs by a few T eps |v_i| |w_k|, and no length
    # exceeds one. Whatever escapes this slack is no larger than the Gram matrix's own rounding.
    rounding = 2 * (n_periods + 2) ** 2 * limits.eps
    return order, Bound(
        points=in_whole_steps((matmul(v, axes) * lengths).T, schedule),
        slack=rounding * jnp.linalg.norm(v, axis=1) + limits.tiny**0.5 * n_periods,
        radii=radii[order[:: schedule.step]] * w_scale * v_scale,
    )


def search(
    visit: Callable[[State, Array, Array], State],
    state: State,
    at_least: Callable[[State], Array],
    bound: Bound,
    tiles: Array,
    schedule: Schedule,
    settled: Array,
) -> tuple[State, Array]:
    """Apply `visit(state, start, stop)` to steps of witnesses until none that is left can win.

    `at_least(state)` bounds the gaps found from below, and `settled` marks the pairs that need no
    search: both (batch, side, side). Returns the last state and the number of steps taken.
    """
    left, right = both_sides(bound.slack, tiles, schedule)
    reach = jnp.sqrt(sum_of_squares(bound.points, tiles, schedule)) + left + right

    def stage(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state = visit(*carry)
        best, stop = at_least(state), carry[2]
        safe_radius = lax.select(settled, jnp.full_like(best, jnp.inf), best / reach).min()
        # Counted this way round, a NaN or an overflow in the bound rules nothing out.
        needed = len(bound.radii) - jnp.sum(bound.radii < safe_radius, dtype=stop.dtype)
        # Gaps yet to be found lower what is needed, so go part of the way and look again.
        ahead = jnp.maximum((needed - stop) // 2, _STEPS_BETWEEN_LOOKS)
        return state, stop, jnp.minimum(stop + ahead, needed)

    first_stop = min(_STEPS_BETWEEN_LOOKS, len(bound.radii))
    first = (state, jnp.int32(0), jnp.int32(first_stop))
    state, steps, _ = lax.while_loop(lambda carry: carry[1] < carry[2], stage, first)
    return state, steps


def _shrunken_radii(points: Array) -> Array:
    """The norms of the witnesses (N, T), lowered where the outermost ones overshadow them.

    If w lies between a point p and an anchor, +-w_m, then w beats w_m only where p does, so |p|
    serves as its radius. Pushing p straight away from one anchor after another brings it towards
    the origin. A pair cannot call on its own two units, so this is done with three disjoint sets
    of anchors, of which one is always whole, and the largest radius stands.
    """
    norms = jnp.linalg.norm(points, axis=1)
    per_set = min(_ANCHORS, len(points) // 48 + 1)
    outermost = lax.top_k(norms, 3 * per_set)[1]
    tiny = jnp.finfo(points.dtype).tiny

    def radii_against(anchors: Array) -> Array:
        def push(_: Array, p: Array) -> Array:
            nearest = anchors[jnp.argmax(jnp.abs(matmul(p, anchors.T)), axis=1)]
            away = p - jnp.where((p * nearest).sum(axis=1, keepdims=True) < 0, -nearest, nearest)
            # Any length from zero up is valid; this one ends closest to the origin.
            length = -(p * away).sum(axis=1) / ((away * away).sum(axis=1) + tiny)
            return p + jnp.clip(length, 0, 4)[:, None] * away

        return jnp.linalg.norm(lax.fori_loop(0, _PUSHES, push, points), axis=1)

    radii = lax.map(radii_against, points[outermost.reshape(per_set, 3).T]).max(axis=0)
    return radii.at[outermost].set(norms[outermost])
