"""Weighted least squares on sender, receiver and block effects, with no dummy for a pair."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.device.linalg import AnyArray, einsum, matmul


class PairEffects(NamedTuple):
    """Additive effects, of one variable or with a leading axis for several."""

    senders: AnyArray  # (..., n)
    receivers: AnyArray  # (..., m)
    blocks: AnyArray  # (..., G, H)


class Members(NamedTuple):
    """Indicators of the groups."""

    senders: AnyArray  # (n, G)
    receivers: AnyArray  # (m, H)


def on_pairs(effects: PairEffects, members: Members) -> Array:
    """(..., n, m): the sum of each pair's three effects."""
    by_receiver = matmul(effects.blocks, members.receivers.T) + effects.receivers[..., None, :]
    return by_receiver[..., members.senders.argmax(1), :] + effects.senders[..., None]


def totals(values: Array, members: Members) -> PairEffects:
    """The sums of `values` (..., n, m) by sender, by receiver and by block."""
    by_group = matmul(values, members.receivers)
    columns = matmul(jnp.ones(values.shape[-2], values.dtype), values)
    return PairEffects(by_group.sum(-1), columns, matmul(members.senders.T, by_group))


def explained(sums: PairEffects, squares: Array, weights: Array, members: Members) -> PairEffects:
    """The effects that best fit P variables, from their weighted `totals`.

    Conjugate gradients on the normal equations, which are singular but consistent. They stop at
    the rounding error of variables whose weighted sums of squares are `squares` (P,).
    """
    own = totals(weights, members)
    to_groups, from_groups = matmul(weights, members.receivers), matmul(members.senders.T, weights)
    reciprocals = jax.tree.map(lambda total: (total > 0) / jnp.where(total > 0, total, 1), own)
    floor = jnp.finfo(weights.dtype).eps ** 1.5 * squares

    def normal(v: PairEffects) -> PairEffects:
        return PairEffects(
            own.senders * v.senders
            + matmul(v.receivers, weights.T)
            + (matmul(members.senders, v.blocks) * to_groups).sum(-1),
            own.receivers * v.receivers
            + matmul(v.senders, weights)
            + (matmul(v.blocks, members.receivers.T) * from_groups).sum(-2),
            own.blocks * v.blocks
            + matmul(members.senders.T, v.senders[..., None] * to_groups)
            + matmul(v.receivers[:, None] * from_groups, members.receivers),
        )

    def dot(a: PairEffects, b: PairEffects) -> Array:
        return jnp.concatenate(
            [(u * v).reshape(len(u), -1) for u, v in zip(a, b, strict=True)], axis=1
        ).sum(1)

    def moved(start: PairEffects, length: Array, direction: PairEffects) -> PairEffects:
        return jax.tree.map(lambda a, d: a + (length * d.T).T, start, direction)

    def step(state: tuple) -> tuple:
        count, found, rest, direction, size = state
        image, active = normal(direction), size > floor
        curvature = dot(direction, image)
        active &= curvature > 0
        length = jnp.where(active, size / curvature, 0)
        found, rest = moved(found, length, direction), moved(rest, -length, image)
        scaled = jax.tree.map(jnp.multiply, rest, reciprocals)
        next_size = jnp.where(active, dot(rest, scaled), 0)
        direction = moved(scaled, jnp.where(active, next_size / size, 0), direction)
        return count + 1, found, rest, direction, next_size

    most_steps = 10 * sum(total.size for total in own)  # a tenth of it, but for rounding
    first = jax.tree.map(jnp.multiply, sums, reciprocals)
    start = (0, jax.tree.map(jnp.zeros_like, sums), sums, first, dot(sums, first))
    return lax.while_loop(lambda s: (s[0] < most_steps) & (s[-1] > floor).any(), step, start)[1]


def within(weights: Array, values: Array, members: Members) -> Array:
    """`values` (P, n, m) less their fitted effects, also in the pairs that have no weight."""
    weighted = weights * values
    squares = einsum("pij,pij->p", weighted, values)
    return values - on_pairs(
        explained(totals(weighted, members), squares, weights, members), members
    )
