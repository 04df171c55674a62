"""Poisson pseudo-likelihood on a network with known groups."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.linear.blocks import (
    Blocks,
    Members,
    PairEffects,
    as_columns,
    on_pairs,
    over_time,
    totals,
)
from tpwd_jax.linear.poisson import Step, ascend, relative_errors
from tpwd_jax.linear.regression import LeastNorm, regress


class PoissonFit(NamedTuple):
    beta: AnyArray  # (K,)
    effects: PairEffects  # in logarithms, not normalised; arbitrary where all flows are zero
    fitted: AnyArray  # (T, n, m), times the exposure
    steps: AnyArray
    converged: AnyArray


def negligible(dtype: jnp.dtype) -> float:
    """The share of a regressor's sum of squares below which what is left of it is rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.7


def maximise(
    y: Array, x: Array, exposure: Array, members: Members, beta: Array, tolerance: Array
) -> PoissonFit:
    """Fit E y = exposure * exp(x'beta + effects), from the slope `beta`.

    y and exposure are (T, n, m), both zero in a missing pair; x is (K, T, n, m). It stops after
    a step whose mean square, in log flows and weighted by them, is below `tolerance`.
    """
    flows = totals(y, members)
    flows = flows._replace(pairs=over_time(y) if len(y) > 1 else None)
    closed = jax.tree.map(lambda flow: (flow <= 0).astype(y.dtype), flows)
    exposure = jnp.where(on_pairs(closed, members) > 0, 0, exposure)

    def index(beta: Array, effects: PairEffects) -> Array:
        return sum(map(jnp.multiply, beta, x), on_pairs(effects, members))

    def mean(beta: Array, effects: PairEffects) -> Array:
        return jnp.where(exposure > 0, exposure * jnp.exp(index(beta, effects)), 0)

    def balanced(beta: Array, effects: PairEffects) -> tuple[PairEffects, Array]:
        # Each effect in turn at its exact maximum. Newton's steps are slow from afar, and their
        # length says little of the smallest units.
        fitted, pairs = mean(beta, effects), None
        if flows.pairs is not None:
            pairs = _ratio(flows.pairs, over_time(fitted))
            fitted *= pairs
        rows = _ratio(flows.senders, fitted.sum(2))[:, None]
        columns = _ratio(flows.receivers, matmul(rows, fitted)[:, 0])
        by_group = matmul(fitted, columns[..., None] * members.receivers)
        blocks = _ratio(flows.blocks, matmul(members.senders.T * rows, by_group))
        effects = jax.tree.map(
            lambda e, r: e + jnp.log(r), effects, PairEffects(rows[:, 0], columns, blocks, pairs)
        )
        return effects, mean(beta, effects)

    def newton(at: tuple[Array, PairEffects]) -> Step:
        effects, fitted = balanced(*at)
        relative = relative_errors(y, fitted).reshape(-1, y.shape[-1])
        fit = regress(relative, as_columns(x), Blocks(members, fitted), LeastNorm)
        change = jnp.where(exposure > 0, index(fit.beta, fit.alpha), 0)
        return Step((at[0], effects), (fit.beta, fit.alpha), fitted, change, fit.converged)

    start = beta, jax.tree.map(jnp.zeros_like, flows)
    (beta, effects), steps, converged = ascend(y, newton, start, tolerance)
    return PoissonFit(beta, *balanced(beta, effects), steps, converged)


def _ratio(flow: Array, fitted: Array) -> Array:
    return jnp.where((flow > 0) & (fitted > 0), flow / fitted, 1)
