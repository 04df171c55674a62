"""Calling NumPy code from inside a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback


def on_host(
    function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], given: Array
) -> Array:
    """`function` of a float array, for a result of this `shape` in the same type. No derivative.

    Its thread is outside any `jax.enable_x64` scope of the caller, where JAX would round 64-bit
    values. So on a CPU it works on the program's own memory, and elsewhere on 32-bit words.
    """
    dtype, n_words = given.dtype, given.dtype.itemsize // 4

    def in_place(_: Any, found: Any, values: Any) -> None:
        np.asarray(found)[...] = function(np.asarray(values))

    def on_words(words: Any) -> np.ndarray:
        found = function(np.asarray(words, order="C").view(dtype)[..., 0])
        return np.asarray(found, dtype, order="C")[..., None].view(np.uint32)

    def by_copy(values: Array) -> Array:
        words = lax.bitcast_convert_type(values, jnp.uint32).reshape(*values.shape, n_words)
        like = jax.ShapeDtypeStruct((*shape, n_words), jnp.uint32)
        found = jax.pure_callback(on_words, like, words, vmap_method="sequential")
        return lax.bitcast_convert_type(found, dtype).reshape(shape)

    direct = buffer_callback(in_place, jax.ShapeDtypeStruct(shape, dtype), vmap_method="sequential")
    return lax.platform_dependent(given, cpu=direct, default=by_copy)
