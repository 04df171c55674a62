"""Step 3: least squares given the groups, with standard errors clustered by unit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.core.model import as_panel, demean, residuals, stacked
from tpwd_jax.core.projection.effects import GROUP, GROUP_TIME, Grouping
from tpwd_jax.device.linalg import AnyArray, einsum, matmul, orthonormalise
from tpwd_jax.errors import TPWDError


class Projection(NamedTuple):
    beta: Array  # (K,); NaN where the groups leave it unidentified
    cov: Array  # (K, K)
    alpha: Array  # (max_groups, T); zero for unused groups


class Regression(NamedTuple):
    """All that the least squares fit yields."""

    beta: AnyArray  # (K,); NaN unless every regressor is identified
    cov: AnyArray  # (K, K)
    alpha: AnyArray  # (G, T); NaN where nothing is observed
    alpha_se: AnyArray  # (G, T); NaN where fewer than two units are
    errors: AnyArray  # (N, T), the residuals
    x_paths: AnyArray  # (G, T, K), the group effects of the regressors
    bread: AnyArray  # (K, K), the inverse of x'x within groups
    identified: AnyArray  # (K,): whether the effects and the earlier regressors leave any variation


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
    fit = regress(y, x, None, groups, max_groups, GROUP_TIME)
    used = jnp.any(groups == jnp.arange(max_groups)[:, None], axis=1, keepdims=True)
    in_range = jnp.all((groups >= 0) & (groups < max_groups))
    parts = (fit.beta, fit.cov, jnp.where(used, fit.alpha, 0))
    return Projection(*(jnp.where(in_range, part, jnp.nan) for part in parts))


@partial(jax.jit, static_argnames=("max_groups", "effects"))
def regress(
    y: Array, x: Array, observed: Array | None, groups: Array, max_groups: int, effects: str
) -> Regression:
    """`project` for every kind of effects, on the observed cells."""
    grouping = Grouping(groups, max_groups, observed, effects, like=y)
    within, paths = grouping.absorb(stacked(y, x))
    x_paths = paths[..., :-1]

    # Everything is worked out in an orthonormal basis of the regressors: forming x'x would
    # square their condition number.
    basis, to_slope = orthonormalise(within[..., :-1])
    own_variation = jnp.abs(jnp.sum(basis * within[..., :-1], axis=(0, 1)))
    identified = own_variation > negligible_variation(x, observed)
    to_slope = jnp.where(jnp.all(identified), to_slope, jnp.nan)
    coordinates = jnp.sum(basis * within[..., -1:], axis=(0, 1))
    beta = matmul(to_slope, coordinates)
    errors = residuals(within[..., -1], basis, coordinates)
    scores = jnp.sum(basis * errors[..., None], axis=1)
    influence = matmul(scores, to_slope.T)

    # A unit moves alpha_gt through its share of the group's mean, and through the slope.
    shares, loadings = grouping.shares(errors), matmul(x_paths, to_slope)
    alpha_variance = (
        grouping.total(shares**2)
        - 2 * jnp.sum(loadings * grouping.total(shares[..., None] * scores[:, None]), axis=-1)
        + einsum("gtk,kl,gtl->gt", loadings, matmul(scores.T, scores), loadings)
    )
    members = grouping.total(jnp.ones_like(y[:, :1])) if effects == GROUP else grouping.counts
    return Regression(
        beta=beta,
        cov=matmul(influence.T, influence),
        alpha=jnp.where(members > 0, residuals(paths[..., -1], x_paths, beta), jnp.nan),
        alpha_se=jnp.where(members > 1, jnp.sqrt(jnp.maximum(alpha_variance, 0)), jnp.nan),
        errors=errors,
        x_paths=x_paths,
        bread=matmul(to_slope, to_slope.T),
        identified=identified,
    )


def has_own_variation(to_slope: Array, x: Array) -> Array:
    """(K,) from the triangle that `orthonormalise` gave for x, or for what is left of it."""
    return jnp.abs(jnp.diagonal(to_slope)) * negligible_variation(x, None) < 1


def negligible_variation(x: Array, observed: Array | None) -> Array:
    """(K,): the norm below which what is left of a regressor is only rounding error."""
    x = jax.lax.stop_gradient(x)
    eps = jnp.finfo(x.dtype).eps
    spread, size = (jnp.sqrt(jnp.sum(z**2, (0, 1))) for z in (demean(x, observed, (0, 1)), x))
    return eps**0.7 * spread + 8 * eps * size
