"""The robust slope's errors: each unit's influence, with what the fit has hidden of it put back."""

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.robust.columns import Columns, Solved
from tpwd_jax.core.robust.factors import Room
from tpwd_jax.core.robust.instruments import Instruments
from tpwd_jax.device.branching import when
from tpwd_jax.device.linalg import einsum, matmul, sum_by_label
from tpwd_jax.linear.cells import demean, masked, nonzero
from tpwd_jax.linear.covariance import covariance_of

# Satterthwaite's count for the sandwich and `_hidden` together is never less, however few clusters
# carry a term.
_LEAST_DF = 4


def errors_of(
    columns: Columns,
    instruments: Instruments,
    solved: Solved,
    room: Room,
    clusters: Array | None,
    by_cell: bool,
    spreads: Array | float,
) -> tuple[Array, Array, Array]:
    """The influence, (N, K) or `by_cell` (N, T, K); the covariance that it misses; and the df."""
    (beta, combination, means), cells, grouping = solved, columns.cells, columns.grouping
    errors = columns.errors(beta)
    by_term = jnp.where(
        columns.moves, errors[..., None], columns.errors(beta, columns.levels)[..., None]
    )
    if by_cell:  # the factors cancel in a unit's sum, but not in one cell
        free = instruments.fixed.absorb(errors[..., None]).within
        by_term = jnp.where(instruments.are_clean, free, by_term)

    # The factors follow the slope, and so let it stray further than if they were known. So do the
    # groups that are sought in a dynamic outcome.
    count = jnp.where(instruments.are_clean, instruments.n_factors, 0)
    sought = jnp.minimum(room.units[0] - room.units[1], room.most) * columns.is_lag.any()
    count, n_periods = jnp.maximum(count, sought), cells.n_cells / cells.n_units
    spare = (1 - count / (n_periods - 1)) * (1 - count / nonzero(room.units[1]))
    combination /= jnp.sqrt(spare * (1 - columns.fixed.n_shared_effects() / cells.n_cells))

    mass = columns.weights.sum(1) / nonzero(columns.seen.sum(1))
    kept = _kept_variance(mass, grouping.groups, grouping.max_groups)[:, None]
    undone, weighted = (
        (kept > 0) / jnp.sqrt(nonzero(kept)),
        instruments.values * columns.weights[..., None],
    )
    scores = (weighted * by_term - means) * undone[..., None]
    influence = matmul(scores if by_cell else scores.sum(1), combination.T)
    multipliers = matmul(weighted, combination.T)
    alike = multipliers * jnp.asarray(spreads)[..., None], errors * undone / spreads
    hidden, df = _hidden(*alike, columns.seen * (kept > 0), clusters)

    def with_paths() -> Array:
        """Groups that are sought beside a policy's effect confirm whichever effect they are given.

        So what their paths would add to its variance counts, up to twice its own.
        """
        paths = columns.errors(beta, columns.paths)[grouping.groups, :, None]
        paths = demean(masked(paths, cells.observed), cells.observed, 0)
        taken = covariance_of(jnp.sum(multipliers * paths, 1), clusters)
        own = jnp.diagonal(covariance_of(matmul(scores.sum(1), combination.T), clusters) + hidden)
        shares = jnp.sqrt(jnp.minimum(2 * nonzero(own) / nonzero(jnp.diagonal(taken)), 1))
        shares *= columns.kinds.policies[: columns.n_terms]
        return hidden + taken * jnp.outer(shares, shares)

    return influence, when(columns.is_policy.any(), with_paths, hidden), df


def _kept_variance(mass: Array, groups: Array, max_groups: int) -> Array:
    """(N,): the share of a unit's variance that stays beside its group's mean, given its `mass`."""
    shares = mass / nonzero(sum_by_label(mass, groups, max_groups))[groups]
    others = sum_by_label(shares**2, groups, max_groups)[groups] - shares**2
    kept = (1 - shares) ** 2 + others
    return jnp.where((mass > 0) & (kept > 100 * jnp.finfo(kept.dtype).eps), kept, 0)


def _hidden(
    multipliers: Array, errors: Array, counted: Array, clusters: Array | None
) -> tuple[Array, Array]:
    """The covariance (K, K) that the sandwich misses, and the degrees of freedom (K,).

    The slope's error is the sum of `multipliers` (N, T, K) times the errors. A cluster that carries
    a share of a term pulls the fit towards itself, which hides as much of its variance: all of it,
    if one state alone adopts a policy. That part is taken from the `errors` (N, T) of all units,
    whose cells are `counted` (N, T).
    """

    def by_cluster(values: Array) -> Array:
        return values if clusters is None else jax.ops.segment_sum(values, clusters, len(values))

    shares = by_cluster(jnp.sum(multipliers**2, 1))
    shares /= nonzero(shares.sum(0))
    own = jnp.sqrt(nonzero(shares)) * (shares > 0)
    multipliers *= (own if clusters is None else own[clusters])[:, None]

    def products(values: Array) -> Array:
        return matmul(values.T, values)

    def spread(rows: Array, moments: Array) -> Array:
        return einsum("itk,itl->kl", rows, einsum("ts,isl->itl", moments, rows))

    sums, counts = products(errors), products(counted)
    cov = spread(multipliers, sums / nonzero(counts))
    if clusters is not None:  # two units of a cluster covary too
        pairs = products(by_cluster(counted)) - counts
        between = jnp.where(pairs > 0.5, products(by_cluster(errors)) - sums, 0) / nonzero(pairs)
        cov += spread(by_cluster(multipliers), between) - spread(multipliers, between)
    # With holes those moments need not be a covariance.
    cov *= jnp.outer(positive := jnp.diagonal(cov) > 0, positive)
    n_clusters = jnp.sum(by_cluster(counted.sum(1)) > 0)
    df = jnp.maximum(1 / nonzero(jnp.sum(shares**2, 0)) - 1, _LEAST_DF)
    return cov, jnp.minimum(df, n_clusters - 1)
