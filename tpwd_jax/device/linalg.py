"""Shared linear algebra, at full precision: accelerators round float32 products by default."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# For fields of results that cross to the host: a JAX array on the device, a NumPy one once fetched.
AnyArray = Any

_BLOCK_FLOATS = 2**22


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum`."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def orthonormalise(x: Array) -> tuple[Array, Array]:
    """Q (..., K), whose K columns are orthonormal, and the triangular W (K, K) with Q = x W."""
    n_columns = x.shape[-1]
    identity = jnp.eye(n_columns, dtype=x.dtype)
    if n_columns == 0:
        return x, identity
    basis, triangle = jnp.linalg.qr(x.reshape(-1, n_columns))
    return basis.reshape(x.shape), jax.scipy.linalg.solve_triangular(triangle, identity)


def least_squares(y: Array, x: Array) -> Array:
    """(K,) OLS slope of y (...) on x (..., K)."""
    basis, to_slope = orthonormalise(x)
    return matmul(to_slope, matmul(y.ravel(), basis.reshape(y.size, x.shape[-1])))


def map_rows(function: Callable[..., Any], arrays: tuple, floats_per_row: int) -> Any:
    """`vmap` over the rows of `arrays` (each an array or None), in blocks of bounded memory."""
    rows = max(1, _BLOCK_FLOATS // floats_per_row)
    if rows >= len(arrays[0]):
        return jax.vmap(function)(*arrays)
    return jax.lax.map(lambda row: function(*row), arrays, batch_size=rows)
