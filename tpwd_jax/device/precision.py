"""Which float type a device has, and the scope in which JAX works in it."""

from contextlib import AbstractContextManager
from typing import Any

import jax

from tpwd_jax.errors import TPWDError


def _has_float64() -> bool:
    return jax.default_backend() != "tpu"


def resolve_dtype(requested: str | None) -> str:
    has_float64 = _has_float64()
    if requested == "float64" and not has_float64:
        raise TPWDError('This device has no float64. Leave out dtype, or use dtype="float32".')
    return requested or ("float64" if has_float64 else "float32")


def precision(dtype: str | None) -> AbstractContextManager[Any]:
    """The scope in which JAX works in `dtype`. It holds for the calling thread alone."""
    return jax.enable_x64(dtype == "float64")
