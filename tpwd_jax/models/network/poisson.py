"""Poisson pseudo-likelihood on a network with known groups."""

from operator import methodcaller
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.buckets import bucket, room
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.device.linalg import AnyArray, matmul
from tpwd_jax.linear import blocks
from tpwd_jax.linear.blocks import Blocks, Members, PairEffects, on_pairs, over_time
from tpwd_jax.linear.poisson import Step, ascend, relative_errors
from tpwd_jax.linear.regression import LeastNorm, regress
from tpwd_jax.models.network.flows import Flows, Groups

_LEAST_ROOM = 8
_in_float64 = methodcaller("astype", float)


class PoissonFit(NamedTuple):
    beta: AnyArray  # (K,)
    effects: PairEffects  # in logarithms, not normalised; arbitrary where all flows are zero
    fitted: AnyArray  # (T, n, m), times the exposure
    steps: AnyArray
    converged: AnyArray


def rounding(power: float) -> float:
    """The precision of the floats that the device now works in, to a `power`."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** power


def on_grid(values: np.ndarray) -> np.ndarray:
    """`values` (..., n, m), padded to size buckets."""
    *leading, n, m = values.shape
    grid = np.zeros((*leading, bucket(n), bucket(m)), jnp.result_type(float))
    grid[..., :n, :m] = values
    return grid


def members_of(groups: Groups) -> Members:
    """The padding is in the first group, where it has no weight."""
    slots = np.eye(room(max(groups.counts), _LEAST_ROOM), dtype=jnp.result_type(float))
    return Members(*(slots[np.pad(side, (0, bucket(len(side)) - len(side)))] for side in groups))


def less_effects(values: np.ndarray, weights: np.ndarray, groups: Groups) -> np.ndarray:
    """`blocks.within`, for `values` (P, T, n, m)."""
    if not len(values):
        return values
    found = run_loop(blocks.within, on_grid(weights), on_grid(values), members_of(groups))
    return found[..., : len(groups.senders), : len(groups.receivers)].astype(float)


def fit_poisson(
    flows: Flows, groups: Groups, start: np.ndarray | None = None, rough: bool = False
) -> PoissonFit:
    """`maximise`, in float64 on the host. A `rough` fit is good enough to compare groupings."""
    (n, m), (n_rows, n_columns) = flows.sides, groups.counts
    start = np.zeros(len(flows.x)) if start is None else start
    tolerance = max(1e-4 if rough else 1e-13, rounding(1.25))
    exposure = flows.exposure if flows.offset is None else flows.exposure * np.exp(flows.offset)
    arrays = map(on_grid, (flows.y, flows.x, exposure))
    fit = run_loop(maximise, *arrays, members_of(groups), start, tolerance)
    beta, (senders, receivers, by_block, pairs), fitted = jax.tree.map(_in_float64, fit[:3])
    pairs = None if pairs is None else pairs[:n, :m]
    effects = PairEffects(senders[:, :n], receivers[:, :m], by_block[:, :n_rows, :n_columns], pairs)
    return PoissonFit(beta, effects, fitted[:, :n, :m], int(fit.steps), bool(fit.converged))


def maximise(
    y: Array, x: Array, exposure: Array, members: Members, beta: Array, tolerance: Array
) -> PoissonFit:
    """Fit E y = exposure * exp(x'beta + effects), from the slope `beta`.

    y and exposure are (T, n, m), both zero in a missing pair; x is (K, T, n, m). It stops after
    a step whose mean square, in log flows and weighted by them, is below `tolerance`.
    """
    flows = blocks.totals(y, members)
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
        of_blocks = _ratio(flows.blocks, matmul(members.senders.T * rows, by_group))
        ratios = PairEffects(rows[:, 0], columns, of_blocks, pairs)
        effects = jax.tree.map(lambda effect, ratio: effect + jnp.log(ratio), effects, ratios)
        return effects, mean(beta, effects)

    def newton(at: tuple[Array, PairEffects]) -> Step:
        effects, fitted = balanced(*at)
        relative = relative_errors(y, fitted).reshape(-1, y.shape[-1])
        fit = regress(relative, blocks.as_columns(x), Blocks(members, fitted), LeastNorm)
        change = jnp.where(exposure > 0, index(fit.beta, fit.alpha), 0)
        return Step((at[0], effects), (fit.beta, fit.alpha), fitted, change, fit.converged)

    start = beta, jax.tree.map(jnp.zeros_like, flows)
    (beta, effects), steps, converged = ascend(y, newton, start, tolerance)
    return PoissonFit(beta, *balanced(beta, effects), steps, converged)


def _ratio(flow: Array, fitted: Array) -> Array:
    return jnp.where((flow > 0) & (fitted > 0), flow / fitted, 1)
