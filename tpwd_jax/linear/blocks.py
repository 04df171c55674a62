"""A network's fixed effects: of senders, of receivers and of blocks, with no dummy for a pair."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum, matmul
from tpwd_jax.linear.conjugate import ACCURACY, solve_normal_equations
from tpwd_jax.linear.fixed_effects import Absorbed, FixedEffects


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


class Blocks(FixedEffects):
    """For values (n, m, C) with `weights` (n, m). A pair without weight is extrapolated to."""

    accuracy = ACCURACY

    def __init__(self, members: Members, weights: Array) -> None:
        self.members, self.observed = members, weights

    def absorb(self, z: Array) -> Absorbed:
        members, weights, values = self.members, self.observed, jnp.moveaxis(z, -1, 0)
        own = totals(weights, members)
        to_groups, from_groups = (
            matmul(weights, members.receivers),
            matmul(members.senders.T, weights),
        )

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

        squares = einsum("pij,pij->p", weights * values, values)
        found = solve_normal_equations(normal, totals(weights * values, members), own, squares)
        absorbed = Absorbed(values - on_pairs(found, members), found)
        return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), absorbed)


def within(weights: Array, values: Array, members: Members) -> Array:
    """`values` (P, n, m) less their fitted effects."""
    return jnp.moveaxis(Blocks(members, weights).absorb(jnp.moveaxis(values, 0, -1)).within, -1, 0)
