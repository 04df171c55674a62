"""The slope at every cut of a dendrogram, from one sweep over its merges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.device.linalg import eigh, einsum, matmul, orthonormalise, solve
from tpwd_jax.linear.cells import demean, presence, residuals, stacked
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import absorb_common, couples_periods
from tpwd_jax.linear.ragged import (
    Run,
    information,
    is_ragged,
    over_marked,
    solve_information,
)


class Sweep(NamedTuple):
    """Row m describes the cut after m merges, which has N - m groups."""

    beta: Array  # (N, K); zero where not identified, so that gradients stay finite
    ssr: Array  # (N,)
    identified: Array  # (N,)


def sweep(y: Array, x: Array, observed: Array | None, tree: Dendrogram, effects: Effects) -> Sweep:
    """Least squares at all N cuts, in O(N T K^2).

    A merge adds to the within-group moments of z = (x, y) a term that depends only on the two
    clusters' sums. Every cluster is a run of `tree.order`, so those sums are differences of one
    cumulative sum, and all merges are worked out at once. Beside unit effects, a merge of units
    that differ in their periods takes a T x T system of its own.
    """
    n_units, _, n_terms = x.shape
    pooled = absorb_common(stacked(y, x), observed, effects)

    # In these coordinates the one-group moments of x are the identity, so the moments at a cut
    # are well conditioned unless the cut itself absorbs a regressor.
    fixed = jax.lax.stop_gradient(pooled)
    basis, to_slope = orthonormalise(fixed[..., :-1])
    pooled_slope = jnp.sum(basis * fixed[..., -1:], axis=(0, 1))
    whitened = matmul(pooled[..., :-1], to_slope)
    z = stacked(residuals(pooled[..., -1], whitened, pooled_slope), whitened)

    # Units that are alone are fitted exactly, unless their effect is constant in time.
    alone = demean(z, observed, 1) if effects.levels_only else jnp.zeros_like(z)
    first = einsum("itk,itl->kl", alone, alone)
    moments = first + _prefix_sums(_merge_increments(z, observed, tree, effects))

    xx, xy, yy = moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1]
    if n_terms == 0:
        return Sweep(xy, yy, jnp.ones(n_units, bool))
    smallest = eigh(jax.lax.stop_gradient(xx))[0][:, 0]
    identified = smallest > 100 * jnp.finfo(y.dtype).eps
    xx = jnp.where(identified[:, None, None], xx, jnp.eye(n_terms, dtype=y.dtype))
    step = solve(xx, xy[..., None])[..., 0]
    beta = jnp.where(identified[:, None], matmul(pooled_slope + step, to_slope.T), 0)
    return Sweep(beta, jnp.maximum(yy - jnp.sum(step * xy, axis=1), 0), identified)


def _prefix_sums(values: Array) -> Array:
    """(n + 1, ...): the sums of the first 0, 1, ..., n rows."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), jnp.cumsum(values, axis=0)])


def _merge_increments(
    z: Array, observed: Array | None, tree: Dendrogram, effects: Effects
) -> Array:
    """(N - 1, C, C): what each merge adds to the within-group moments of z (N, T, C)."""

    def sides(values: Array) -> tuple[Array, Array]:
        sums = _prefix_sums(values[tree.order])
        return sums[tree.middle] - sums[tree.start], sums[tree.end] - sums[tree.middle]

    present = presence(z, observed)
    if effects.levels_only:
        z, present = z.sum(1, keepdims=True), present.sum(1, keepdims=True)
    (a, b), (sum_a, sum_b) = sides(present[..., None]), sides(z)
    means = sum_a / jnp.maximum(a, 1), sum_b / jnp.maximum(b, 1)
    gap = means[0] - means[1]
    increments = einsum("mtk,mtl->mkl", gap, a * b / jnp.maximum(a + b, 1) * gap)
    if not couples_periods(effects, observed):
        return increments

    sizes = tree.middle - tree.start, tree.end - tree.middle
    ragged = is_ragged(a[..., 0], sizes[0]), is_ragged(b[..., 0], sizes[1])

    def merge(m: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # A ragged cluster keeps its path in the row where its run starts.
        increments, paths = state
        start, middle, end = jnp.stack([tree.start, tree.middle, tree.end])[:, m]
        runs = Run(tree.order, start, middle), Run(tree.order, middle, end)
        matrices = [information(present, run) for run in runs]
        joint = solve_information(matrices[0] + matrices[1], sum_a[m] + sum_b[m])
        added = jnp.zeros_like(increments[0])
        for run, matrix, stored, mean in zip(runs, matrices, ragged, means, strict=True):
            shift = jnp.where(stored[m], paths[run.start], mean[m]) - joint
            added += matmul(shift.T, matmul(matrix, shift))
        return increments.at[m].set(added), paths.at[start].set(joint)

    merged = is_ragged((a + b)[..., 0], sizes[0] + sizes[1])
    return over_marked(merged, merge, (increments, jnp.zeros_like(z)))[0]
