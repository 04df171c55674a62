"""Step 3: least squares given the groups, with standard errors clustered by unit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.device.linalg import AnyArray, einsum, matmul, orthonormalise
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.cells import as_panel, demean, presence, real_units, residuals, stacked
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import Grouping

# Cells. Absorbing x and y apart takes longer to compile, and half the workspace.
_APART_FROM = 2**21


class Projection(NamedTuple):
    beta: Array  # (K,); NaN where the groups leave it unidentified
    cov: Array  # (K, K)
    alpha: Array  # (max_groups, T); zero for unused groups


class Regression(NamedTuple):
    """All that the least squares fit yields."""

    beta: AnyArray  # (K,); NaN unless every regressor is identified
    influence: AnyArray  # (N, K): what each unit's residuals add to the slope
    alpha: AnyArray  # (G, T); NaN where nothing is observed
    errors: AnyArray  # (N, T), the residuals
    x_paths: AnyArray  # (G, T, K), the group effects of the regressors
    bread: AnyArray  # (K, K), the inverse of x'x within groups
    identified: AnyArray  # (K,): whether the effects and the earlier regressors leave any variation
    ssr: AnyArray
    exact: AnyArray  # whether the residuals are only rounding error


@partial(jax.jit, static_argnames="max_groups")
def project(y: ArrayLike, x: ArrayLike, groups: ArrayLike, max_groups: int) -> Projection:
    """Regress y (N, T) on x (N, T, K) and group-by-period effects.

    `groups` (N,) holds labels from 0 to `max_groups` - 1; any other label gives NaN.
    """
    (y, x), groups = as_panel(y, x), jnp.asarray(groups)
    if groups.shape != y.shape[:1] or not jnp.issubdtype(groups.dtype, jnp.integer):
        raise TPWDError(
            f"groups is {groups.dtype} of shape {groups.shape}. Give {len(y)} integers, one a unit."
        )
    fit = regress(y, x, None, groups, max_groups, Effects.GROUP_TIME)
    used = jnp.any(groups == jnp.arange(max_groups)[:, None], axis=1, keepdims=True)
    in_range = jnp.all((groups >= 0) & (groups < max_groups))
    parts = (fit.beta, matmul(fit.influence.T, fit.influence), jnp.where(used, fit.alpha, 0))
    return Projection(*(jnp.where(in_range, part, jnp.nan) for part in parts))


def regress(
    y: Array, x: Array, observed: Array | None, groups: Array, max_groups: int, effects: Effects
) -> Regression:
    """`project` for every kind of effects, on the observed cells."""
    grouping = Grouping(groups, max_groups, observed, effects, like=y)
    columns = (x, y[..., None]) if y.size > _APART_FROM else (stacked(y, x),)
    found = [(*grouping.absorb(z), negligible_variation(z, observed)) for z in columns]
    within, paths, negligible = (jnp.concatenate(parts, -1) for parts in zip(*found, strict=True))
    x_paths = paths[..., :-1]

    # Everything is worked out in an orthonormal basis of the regressors: forming x'x would
    # square their condition number.
    basis, to_slope = orthonormalise(within[..., :-1])
    own_variation = jnp.abs(jnp.sum(basis * within[..., :-1], axis=(0, 1)))
    identified = own_variation > negligible[:-1]
    to_slope = jnp.where(jnp.all(identified), to_slope, jnp.nan)
    coordinates = jnp.sum(basis * within[..., -1:], axis=(0, 1))
    beta = matmul(to_slope, coordinates)
    errors = residuals(within[..., -1], basis, coordinates)
    scores = jnp.sum(basis * errors[..., None], axis=1)
    ssr = jnp.sum(errors**2)
    seen = grouping.counts.sum(1, keepdims=True) if effects.levels_only else grouping.counts
    return Regression(
        beta=beta,
        influence=matmul(scores, to_slope.T),
        alpha=jnp.where(seen > 0, residuals(paths[..., -1], x_paths, beta), jnp.nan),
        errors=errors,
        x_paths=x_paths,
        bread=matmul(to_slope, to_slope.T),
        identified=identified,
        ssr=ssr,
        exact=jnp.sqrt(ssr) <= negligible[-1],
    )


def effect_errors(
    errors: Array,
    observed: Array | None,
    groups: Array,
    influence: Array,
    x_paths: Array,
    clusters: Array | None,
    effects: Effects,
) -> Array:
    """(G, T) standard errors of a `Regression`'s effects; NaN where under two clusters are seen.

    `clusters` (2, N) numbers each unit's cluster, and its pair of cluster and group. None stands
    for a cluster a unit.
    """

    def with_fellows(values: Array, level: int) -> Array:
        if clusters is None:
            return values
        return jax.ops.segment_sum(values, clusters[level], len(values))[clusters[level]]

    grouping = Grouping(groups, len(x_paths), observed, effects, like=errors)
    # A cluster moves alpha_gt through its share of the group's mean, and through the slope.
    shares, joint = grouping.shares(errors), with_fellows(influence, 0)
    variance = (
        grouping.total(shares * with_fellows(shares, 1))
        - 2 * jnp.sum(x_paths * grouping.total(shares[..., None] * joint[:, None]), axis=-1)
        + einsum("gtk,kl,gtl->gt", x_paths, matmul(influence.T, joint), x_paths)
    )
    seen = (
        real_units(errors, observed)[:, None] if effects.levels_only else presence(errors, observed)
    )
    n_clusters = grouping.total(seen / jnp.maximum(with_fellows(seen, 1), 1))
    return jnp.where((n_clusters > 1.5) & (variance > 0), jnp.sqrt(variance), jnp.nan)


def has_own_variation(to_slope: Array, x: Array, observed: Array | None) -> Array:
    """(K,) from the triangle that `orthonormalise` gave for x, or for what is left of it."""
    return jnp.abs(jnp.diagonal(to_slope)) * negligible_variation(x, observed) < 1


def negligible_variation(x: Array, observed: Array | None) -> Array:
    """(K,): the norm below which what is left of a regressor is only rounding error."""
    x = jax.lax.stop_gradient(x)
    eps = jnp.finfo(x.dtype).eps
    spread, size = (jnp.sqrt(jnp.sum(z**2, (0, 1))) for z in (demean(x, observed, (0, 1)), x))
    return eps**0.7 * spread + 8 * eps * size
