"""An order of the units that comes from their data, and not from their names or positions."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.linalg import AnyArray, einsum

_DIGITS = 9  # of the keys; the rest is rounding error


def unit_keys(residuals: AnyArray) -> AnyArray:
    """(N,) keys from residuals (N, T), in an order that is free of their scale."""
    weights = 1 + np.sqrt(np.arange(2, residuals.shape[1] + 2)) % 1  # so that few units tie
    product = einsum if isinstance(residuals, Array) else np.einsum
    return product("it,it,t->i", residuals, residuals, weights)


def unit_order(residuals: Array, observed: Array) -> Array:
    """(N,): the `ranking` of the units' keys inside a program, with padding last."""
    keys, real = unit_keys(residuals), observed.any(1)
    keys = jnp.round(keys / (keys.sum() / real.sum()), _DIGITS)
    return jnp.argsort(jnp.where(real, jnp.nan_to_num(keys), jnp.inf)).astype(jnp.int32)


def ranking(keys: np.ndarray) -> np.ndarray:
    """The positions of `keys` (N,), lowest first, and ties by position."""
    keys = np.round(keys / (keys.mean() or 1), _DIGITS)
    # Mending the few ties takes a fraction of the time of a stable sort.
    ordered = keys[order := keys.argsort()]
    if len(places := np.flatnonzero(~(ordered[1:] > ordered[:-1]))):
        places = np.union1d(places, places + 1)
        order[places] = order[places][np.lexsort((order[places], ordered[places]))]
    return order


def spread_over(residuals: np.ndarray, most: int) -> np.ndarray:
    """The positions of at most so many units, evenly spaced in the order of their keys."""
    if len(residuals) <= most:
        return np.arange(len(residuals))
    stride = -(-len(residuals) // most)
    return np.sort(ranking(unit_keys(residuals))[stride // 2 :: stride])
