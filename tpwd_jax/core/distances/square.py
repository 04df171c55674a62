"""The triad distances as a square matrix on the device."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.linalg import matmul


@partial(jax.jit, static_argnames="kind")
def square_distances(v: Array, witnesses: Array, kind: str) -> Array:
    n_units, n_periods = v.shape
    v = v - v.mean(axis=0)
    gram = matmul(v, witnesses.T) / n_periods
    units = jnp.arange(n_units)

    @jax.checkpoint
    def row(i: Array) -> Array:
        if kind == "euclidean":
            return jnp.mean((v[i] - v) ** 2, axis=1)
        gaps = jnp.abs(gram[i] - gram)
        if kind == "triad_mean":
            return gaps.mean(axis=1)
        return jnp.where((units == i) | (units == units[:, None]), 0, gaps).max(axis=1)

    return jax.lax.map(row, units)


def triad_distances(v: Array) -> Array:
    """d(i, j) = max over k not in {i, j} of |mean_t (v_it - v_jt) v_kt|: (N, T) to (N, N)."""
    return square_distances(v, v, "triad")
