"""Calling NumPy code from inside a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def on_host(function: Callable[..., Any], results: Any, *arrays: Array, vmap_method: str) -> Any:
    """`jax.pure_callback`, for a function that takes NumPy floats and returns 32-bit values.

    The callback's thread is outside any `jax.enable_x64` scope of the caller, and JAX would round
    float64 arguments there. So they cross as 32-bit words.
    """
    dtypes = [array.dtype for array in arrays]

    def from_words(*words: Array) -> Any:
        return function(*map(_as_floats, words, dtypes))

    words = (jax.lax.bitcast_convert_type(array, jnp.uint32) for array in arrays)
    return jax.pure_callback(from_words, results, *words, vmap_method=vmap_method)


def _as_floats(words: Array, dtype: np.dtype) -> np.ndarray:
    floats = np.asarray(words, order="C").view(dtype)
    return floats[..., 0] if dtype.itemsize == 8 else floats
