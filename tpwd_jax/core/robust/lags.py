"""Lagged outcomes beside each unit's own effects.

Taking a unit's level and loadings out ties its lags to its errors, by an amount that follows from
the slopes and from the errors' variances. The estimating equations subtract it. Each cell's own
residual stands for its variance, so that may differ by unit and by period.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.core.robust.kinds import MOST_LAG, Kinds
from tpwd_jax.device.linalg import eigh, einsum, matmul, solve
from tpwd_jax.linear.cells import nonzero

_MOST_STEPS = 60


def feedback(
    beta: Array, errors: Array, basis: Array, weights: Array, slopes: Array, kinds: Kinds
) -> Array:
    """(N, T, C): the mean of each cell's error times its weighted lags, once `basis` is out.

    The `basis` (N, T, R) is orthonormal under the `weights` (N, T), and `errors` (N, T) are free of
    it. `slopes` (N, C) are those of `following`, and zero for a column that is no lag.
    """
    scaled = basis * weights[..., None]
    free = 1 - jnp.sum(scaled * basis, -1)
    stretch = jnp.where(free > 1e-4, 1 / nonzero(free), 0)
    # A residual holds part of its unit's other errors, which a second step takes out.
    variances = errors**2 * stretch
    of_loadings = einsum("itr,its->irs", scaled * variances[..., None], scaled)
    implied = (2 * free - 1) * variances + jnp.sum(matmul(basis, of_loadings) * basis, -1)
    variances += (errors**2 - implied) * stretch
    depth = MOST_LAG if isinstance(kinds.lags, Array) else kinds.lags.max()
    reach = np.arange(1, depth + 1)[:, None]
    # Of a column on the outcomes so many periods back, and on the sum of all earlier ones.
    on_recent = (reach == kinds.lags) | (kinds.cumulates & (reach > kinds.lags))
    links = jnp.concatenate([on_recent, kinds.cumulates[None]]).astype(errors.dtype)

    def period(past: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        """`past` (depth + 1, N, R): how the outcomes have answered the errors' parts."""
        answers = einsum("dir,dc->icr", past, links) * slopes[..., None]
        outcome = now[0] + jnp.sum(answers[:, : len(beta)] * beta[:, None], 1)
        past = jnp.concatenate([outcome[None], past[:-2], (past[-2] + past[-1])[None]])
        return past, -jnp.sum(answers * now[1][:, None], -1)

    by_period = (jnp.moveaxis(a, 1, 0) for a in (scaled * variances[..., None], scaled))
    rest = jnp.zeros((depth + 1, *scaled.shape[::2]), errors.dtype)
    return jnp.moveaxis(lax.scan(period, rest, (*by_period,))[1], 0, 1)


def corrected(
    beta: Array, bias: Callable[[Array], Array], noise: Array, kinds: Kinds
) -> tuple[Array, Array]:
    """The slope (K,) that its own `bias` would move to `beta`, and the Jacobian (K, K) of that map.

    It is the first root from lags without effect; beyond lies a second, explosive one. In a short
    panel the two can meet and vanish, and the answer is then the point that comes closest.

    The map flattens towards that point, so its tangent would make an interval too short on that
    side. The Jacobian takes the chord over which it rises by twice the `noise` (K,) of `beta`, or
    to its top. Curvature also keeps an estimate at the top from straying far, so the slope is at
    least that of the chord over which the map falls from there by the noise.
    """
    noise = lax.stop_gradient(nonzero(noise))

    def gap(point: Array) -> Array:
        return (beta - bias(point * noise)) / noise - point

    def linearised(point: Array) -> tuple[Array, Array]:
        jacobian, values = jax.jacfwd(lambda at: (gap(at),) * 2, has_aux=True)(point)
        return values, -jacobian

    def step(state: Any) -> Any:
        point, size, jacobian, move, number = state
        values, following = linearised(point + move)
        rises = eigh(following + following.T)[0][0] > 0
        tried = (point + move, jnp.linalg.norm(values), following, solve(following, values))
        accepted = (number == 0) | (rises & (tried[1] < size))
        kept = (point, size, jacobian, move / 2)
        return *jax.tree.map(lambda a, b: jnp.where(accepted, a, b), tried, kept), number + 1

    tolerance, unit = jnp.finfo(beta.dtype).eps ** 0.5, jnp.eye(len(beta), dtype=beta.dtype)
    is_lag = kinds.lags[: len(beta)] > 0
    # For growth on an earlier level, zero is the unit root. The uncorrected slope lies below it.
    start = jnp.where(is_lag & ~kinds.cumulates[: len(beta)], 0, beta / noise)
    point, _, jacobian, *_ = lax.while_loop(
        lambda s: (s[4] == 0) | ((jnp.linalg.norm(s[3]) > tolerance) & (s[4] < _MOST_STEPS)),
        lambda state: lax.stop_gradient(step(state)),
        (lax.stop_gradient(start), unit[0, 0], unit, jnp.zeros_like(beta), 0),
    )
    point, jacobian = lax.stop_gradient((point, jacobian))
    # The flattest direction, turned towards weaker lags.
    flat = eigh(jacobian + jacobian.T)[1][:, 0]
    flat *= jnp.where(jnp.sum(flat * noise * is_lag) > 0, -1, 1)
    slope, here = jnp.sum(flat * matmul(jacobian, flat)), gap(point)
    bend = lax.stop_gradient(jnp.sum(flat * (here - gap(point + flat))) - slope)
    bend, along = jnp.maximum(bend, 0), jnp.outer(flat, flat)
    falling = jnp.sqrt(bend)
    rising = (slope + jnp.sqrt(jnp.maximum(slope**2 - 8 * bend, 0))) / 2
    # A step of length zero, which carries the root's derivative.
    point += solve(
        jacobian + jnp.maximum(falling - slope, 0) * along, here - lax.stop_gradient(here)
    )
    jacobian += (jnp.maximum(rising, falling) - slope) * along
    return point * noise, jacobian * noise[:, None] / noise
