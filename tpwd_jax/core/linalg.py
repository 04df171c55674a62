"""Shared linear algebra, at full precision: accelerators round float32 products by default."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.errors import TPWDError

# For fields of results that cross to the host: a JAX array on the device, a NumPy one once fetched.
AnyArray = Any

_BLOCK_FLOATS = 2**22


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum`."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def as_panel(y: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
    """y (N, T) and x (N, T, K) in their common float type. Shapes are checked while tracing."""
    y, x = jnp.asarray(y), jnp.asarray(x)
    if y.ndim != 2 or x.shape[:-1] != y.shape:
        raise TPWDError(
            f"y must be (N, T) and x (N, T, K), but they are {y.shape} and {x.shape}. "
            "Use x[..., None] for one regressor, and K = 0 for none."
        )
    dtype = jnp.result_type(y, x, float) if x.size else jnp.result_type(y, float)
    return y.astype(dtype), x.astype(dtype)


def as_scalar(name: str, value: ArrayLike, like: Array) -> Array:
    """A tuning parameter, in the float type of `like`."""
    if jnp.ndim(value):
        raise TPWDError(
            f"{name} has shape {jnp.shape(value)}. Give one number, and use jax.vmap for several."
        )
    return jnp.asarray(value, like.dtype)


def residuals(y: Array, x: Array, beta: Array) -> Array:
    """y - x'beta. y: (...); x: (..., K); beta: (K,)."""
    return y - jnp.sum(x * beta, axis=-1)


def stacked(y: Array, x: Array) -> Array:
    """z = (x, y), (N, T, K + 1), for steps that treat the outcome and the regressors alike."""
    return jnp.concatenate([x, y[..., None]], axis=-1)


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
