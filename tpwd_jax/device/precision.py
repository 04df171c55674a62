"""Which float type a device has, and the scope in which JAX works in it."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from tpwd_jax.device.forking import refuse_after_fork
from tpwd_jax.device.interrupts import keeping_interrupts
from tpwd_jax.device.sharding import devices, local_cpu
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.errors import TPWDError

_WITHOUT_FLOAT64 = ("tpu", "metal", "mps")  # the last two are Apple's GPUs


def _has_float64() -> bool:
    return devices()[0].platform.lower() not in _WITHOUT_FLOAT64


def resolve_dtype(requested: str | None) -> str:
    has_float64 = _has_float64()
    if requested == "float64" and not has_float64:
        raise TPWDError('This device has no float64. Leave out dtype, or use dtype="float32".')
    return requested or ("float64" if has_float64 else "float32")


@contextmanager
def precision(dtype: str | None) -> Iterator[None]:
    """The scope in which JAX works in `dtype`. It holds for the calling thread alone.

    A result in float64 may be opened where the device has none. Its work then goes to the CPU.
    """
    refuse_after_fork()
    device = jax.default_device.value
    if dtype == "float64" and not _has_float64() and (device := local_cpu()) is None:
        raise TPWDError(
            "This result is in float64, which this device lacks. Add cpu to JAX_PLATFORMS."
        )
    x64 = dtype == "float64"
    with jax.enable_x64(x64), jax.default_device(device), default_rules(), keeping_interrupts():
        yield


@contextmanager
def widest_precision() -> Iterator[None]:
    """The scope for a few numbers: float64 on the CPU, or else the default device's best."""
    cpu = local_cpu()
    with jax.default_device(cpu), precision("float64" if cpu else resolve_dtype(None)):
        yield
