"""Which float type a device has, and the scope in which JAX works in it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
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


@contextmanager
def widest_precision() -> Iterator[None]:
    """The scope for a few numbers: float64 on the CPU, or else the default device's best."""
    try:
        device, dtype = jax.local_devices(backend="cpu")[0], "float64"
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device, dtype = None, resolve_dtype(None)
    with precision(dtype), jax.default_device(device):
        yield
