"""A network's fixed effects: of senders, of receivers and of blocks in each of T periods, and of
pairs if there are several periods. None is a dummy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum, matmul
from tpwd_jax.linear.cells import nonzero
from tpwd_jax.linear.conjugate import ACCURACY, solve_normal_equations
from tpwd_jax.linear.fixed_effects import Absorbed, FixedEffects


class PairEffects(NamedTuple):
    """Additive effects, of one variable or with a leading axis for several."""

    senders: AnyArray  # (..., T, n)
    receivers: AnyArray  # (..., T, m)
    blocks: AnyArray  # (..., T, G, H)
    pairs: AnyArray = None  # (..., n, m); None with one period


class Members(NamedTuple):
    """Indicators of the groups."""

    senders: AnyArray  # (n, G)
    receivers: AnyArray  # (m, H)


def on_pairs(effects: PairEffects, members: Members) -> Array:
    """(..., T, n, m): the sum of each flow's effects."""
    by_receiver = matmul(effects.blocks, members.receivers.T) + effects.receivers[..., None, :]
    values = by_receiver[..., members.senders.argmax(1), :] + effects.senders[..., None]
    return values if effects.pairs is None else values + effects.pairs[..., None, :, :]


def totals(values: Array, members: Members) -> PairEffects:
    """The sums of `values` (..., T, n, m) by sender, by receiver and by block."""
    by_group = matmul(values, members.receivers)
    columns = matmul(jnp.ones(values.shape[-2], values.dtype), values)
    return PairEffects(by_group.sum(-1), columns, matmul(members.senders.T, by_group))


def over_time(values: Array) -> Array:
    """(..., n, m): the sums of `values` (..., T, n, m) by pair."""
    *leading, n_periods, n, m = values.shape
    flat = values.reshape(*leading, n_periods, n * m)  # a product is faster than XLA's sum
    return matmul(jnp.ones(n_periods, values.dtype), flat).reshape(*leading, n, m)


class Blocks(FixedEffects):
    """For `weights` (T, n, m) and values (T n, m, C). A flow without weight is extrapolated to."""

    accuracy = ACCURACY

    def __init__(self, members: Members, weights: Array) -> None:
        self.members, self._weights = members, weights
        self.observed = weights.reshape(-1, weights.shape[-1])

    def absorb(self, z: Array) -> Absorbed:
        members, weights, has_pairs = self.members, self._weights, len(self._weights) > 1
        values = jnp.moveaxis(z, -1, 0).reshape(-1, *weights.shape)
        own, shares = totals(weights, members), weights / nonzero(over_time(weights))
        to_groups = matmul(weights[0], members.receivers)
        from_groups = matmul(members.senders.T, weights[0])

        def weighted_rest(values: Array) -> Array:
            """Pair effects are means, and so need no equations of their own."""
            return weights * (values - over_time(shares * values)[:, None] if has_pairs else values)

        def normal(v: PairEffects) -> PairEffects:
            if has_pairs:
                return totals(weighted_rest(on_pairs(v, members)), members)
            # In one period it takes products alone, and no array of the pairs' size.
            senders, receivers, blocks = (part[:, 0] for part in v[:3])
            others = PairEffects(
                matmul(receivers, weights[0].T)
                + (matmul(members.senders, blocks) * to_groups).sum(-1),
                matmul(senders, weights[0])
                + (matmul(blocks, members.receivers.T) * from_groups).sum(-2),
                matmul(members.senders.T, senders[..., None] * to_groups)
                + matmul(receivers[:, None] * from_groups, members.receivers),
            )
            return jax.tree.map(lambda own, v, other: own * v + other[:, None], own, v, others)

        squares = einsum("ptij,ptij->p", weights * values, values)
        sums = totals(weighted_rest(values), members)
        found, converged = solve_normal_equations(normal, sums, own, squares)
        if has_pairs:
            found = found._replace(pairs=over_time(shares * (values - on_pairs(found, members))))
        rest = (values - on_pairs(found, members)).reshape(-1, *z.shape[:2])
        return jax.tree.map(
            lambda part: jnp.moveaxis(part, 0, -1), Absorbed(rest, found, converged)
        )


def as_columns(values: Array) -> Array:
    """(T n, m, P), as a regression takes them, from (P, T, n, m)."""
    n_columns, n_periods, n, m = values.shape
    return jnp.moveaxis(values.reshape(n_columns, n_periods * n, m), 0, -1)


def within(weights: Array, values: Array, members: Members) -> Array:
    """`values` (P, T, n, m) less their fitted effects."""
    rest = Blocks(members, weights).absorb(as_columns(values)).within
    return jnp.moveaxis(rest, -1, 0).reshape(values.shape)
