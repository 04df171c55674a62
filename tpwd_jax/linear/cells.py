"""The model's arrays, y_it = x_it'beta + alpha_{g(i),t} + v_it, and means over their cells.

Arrays hold zero in the cells that are missing, and `observed` marks the others. It is (N, T) where
a panel has holes, (N, 1) where each unit has all its cells or none, and None where all are there.
Weights can take its place, and a missing cell is then a weight of zero.
A unit with no cell is padding, which fills an array up to a size bucket and changes no result.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tpwd_jax.device.linalg import AnyArray, namespace
from tpwd_jax.errors import TPWDError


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


def residuals(y: AnyArray, x: AnyArray, beta: AnyArray) -> AnyArray:
    """y - x'beta. y: (...); x: (..., K); beta: (K,)."""
    return y - (x * beta).sum(-1)


def stacked(y: Array, x: Array) -> Array:
    """z = (x, y), (N, T, K + 1), for steps that treat the outcome and the regressors alike."""
    return namespace(y, x).concatenate([x, y[..., None]], axis=-1)


def presence(like: Array, observed: Array | None) -> Array:
    """(N, T) in the dtype of `like`: the weights, which are 1 in observed cells unless given."""
    seen = jnp.ones((), like.dtype) if observed is None else observed.astype(like.dtype)
    return jnp.broadcast_to(seen, like.shape[:2])


def has_holes(observed: Array | None) -> bool:
    """Whether units may differ in their periods."""
    return observed is not None and observed.shape[1] > 1


def real_units(like: Array, observed: Array | None) -> Array:
    """(N,) in the dtype of `like`: 0 for padding, 1 for the other units."""
    if observed is None:
        return jnp.ones(len(like), like.dtype)
    return observed.any(1).astype(like.dtype)


def patterns(like: Array, observed: Array | None) -> Array:
    """`presence` with padding counted as complete, and in one row (1, T) if there are no holes."""
    if observed is None or not has_holes(observed):
        return jnp.ones((1, like.shape[1]), like.dtype)
    return (observed | ~observed.any(1, keepdims=True)).astype(like.dtype)


def observed_mean(z: Array, observed: Array | None, axis: int | tuple[int, int]) -> Array:
    """Means of z (N, T, C) over the observed cells along `axis`, which is kept with length 1."""
    counts = presence(z, observed)[..., None].sum(axis, keepdims=True)
    return weighted(z, observed).sum(axis, keepdims=True) / nonzero(counts)


def demean(z: Array, observed: Array | None, axis: int | tuple[int, int]) -> Array:
    """z (N, T, C) less its `observed_mean`."""
    return masked(z - observed_mean(z, observed, axis), observed)


def masked(z: Array, observed: Array | None) -> Array:
    """z (N, T, C) with zero in the missing cells."""
    return z if observed is None else jnp.where(observed[..., None], z, 0)


def weighted(z: Array, weights: Array | None, power: float = 1) -> Array:
    """z (N, T, C), which is zero in the missing cells, times the weights to this `power`."""
    return z if weights is None or weights.dtype == bool else z * weights[..., None] ** power


def nonzero(totals: Array) -> Array:
    """Totals of weights to divide by: one in place of zero."""
    return jnp.where(totals > 0, totals, 1)
