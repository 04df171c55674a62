"""Least squares on columns that may repeat one another, by sweeping their moments in turn."""

import jax.numpy as jnp
from jax import Array, lax

from tpwd_jax.device.linalg import einsum, matmul


def _swept(moments: Array, floors: Array) -> tuple[Array, Array]:
    """W (..., P, P), which makes the columns orthonormal; and which add to the earlier ones.

    A column that is left with a length of `floors` (..., P) or less becomes zero.
    """
    size, eps = moments.shape[-1], jnp.finfo(moments.dtype).eps
    least = jnp.maximum(floors**2, 1000 * eps * jnp.diagonal(moments, 0, -2, -1))

    def sweep(transform: Array, j: Array | int) -> tuple[Array, Array]:
        column, places = transform[..., j], jnp.arange(size)
        crossed = jnp.sum(jnp.sum(moments * column[..., None, :], -1)[..., None] * transform, -2)
        kept = crossed[..., j] > least[..., j]
        inverse = jnp.where(kept, lax.rsqrt(jnp.where(kept, crossed[..., j], 1)), 0)[..., None]
        change = jnp.where(places == j, inverse - 1, -crossed * inverse**2 * (places > j))
        return transform + column[..., None] * change[..., None, :], kept

    identity = jnp.broadcast_to(jnp.eye(size, dtype=moments.dtype), moments.shape)
    if size == 1:
        transform, kept = sweep(identity, 0)
        return transform, kept[..., None]
    transform, kept = lax.scan(sweep, identity, jnp.arange(size))
    return transform, jnp.moveaxis(kept, 0, -1)


def independent_columns(z: Array, weights: Array, floors: Array) -> Array:
    """(P,): whether the earlier columns of z (N, T, P) leave one longer than its `floors`."""
    z = lax.stop_gradient(z)
    return _swept(einsum("itk,itl->kl", z * weights[..., None], z), floors)[1]


def slopes_on(controls: Array, z: Array, weights: Array) -> Array:
    """(P, C): the weighted fit of z (N, T, C) on `controls` (N, T, P); zero for any that repeat."""
    weighted = controls * weights[..., None]
    transform = _swept(einsum("itp,itq->pq", weighted, controls), jnp.zeros((), z.dtype))[0]
    return matmul(transform, matmul(transform.T, einsum("itp,itc->pc", weighted, z)))


def basis_by_unit(paths: Array, weights: Array) -> Array:
    """(N, T, R): `paths` (T, R) or (N, T, R), made orthonormal under each row of `weights`."""
    paths = jnp.broadcast_to(paths, (*weights.shape, paths.shape[-1]))
    moments = einsum("itr,its->irs", paths * weights[..., None], paths)
    return matmul(paths, _swept(moments, jnp.zeros((), paths.dtype))[0])
