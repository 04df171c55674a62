"""The robust slope's errors: each unit's influence, with what the fit has hidden of it put back."""

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import einsum, matmul, sum_by_label
from tpwd_jax.linear.cells import nonzero

# Satterthwaite's count for the sandwich and `hidden` together is never less, however few clusters
# carry a term.
_LEAST_DF = 4


def kept_variance(mass: Array, groups: Array, max_groups: int) -> Array:
    """(N,): the share of a unit's variance that stays beside its group's mean, given its `mass`."""
    shares = mass / nonzero(sum_by_label(mass, groups, max_groups))[groups]
    others = sum_by_label(shares**2, groups, max_groups)[groups] - shares**2
    kept = (1 - shares) ** 2 + others
    return jnp.where((mass > 0) & (kept > 100 * jnp.finfo(kept.dtype).eps), kept, 0)


def hidden(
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
