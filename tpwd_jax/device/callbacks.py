"""Calling NumPy code from inside a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def on_host(function: Callable[..., Any], results: Any, *arrays: Any) -> Any:
    """`jax.pure_callback`, for a function from trees of NumPy arrays to one like `results`.

    The callback's thread is outside any `jax.enable_x64` scope of the caller, and JAX would round
    64-bit values there. So they cross as 32-bit words.
    """

    def is_wide(like: Any) -> bool:
        return np.dtype(like.dtype).itemsize == 8

    def from_words(words: Any, like: Any) -> np.ndarray:
        words = np.asarray(words, order="C")
        return words.view(like.dtype)[..., 0] if is_wide(like) else words

    def to_words(values: Any, like: Any) -> np.ndarray:
        values = np.asarray(values, like.dtype, order="C")
        return values[..., None].view(np.uint32) if is_wide(like) else values

    given = jax.tree.map(lambda array: jax.ShapeDtypeStruct((), array.dtype), arrays)
    found = jax.pure_callback(
        lambda *words: jax.tree.map(
            to_words, function(*jax.tree.map(from_words, words, given)), results
        ),
        jax.tree.map(
            lambda r: jax.ShapeDtypeStruct((*r.shape, 2), jnp.uint32) if is_wide(r) else r, results
        ),
        *jax.tree.map(
            lambda a: lax.bitcast_convert_type(a, jnp.uint32) if is_wide(a) else a, arrays
        ),
        vmap_method="sequential",
    )
    return jax.tree.map(
        lambda f, r: lax.bitcast_convert_type(f, r.dtype) if is_wide(r) else f, found, results
    )
