"""Refusal of input that cannot fit in memory, before anything is allocated."""

from tpwd_jax.device import memory
from tpwd_jax.errors import TPWDError

_ALWAYS_FITS = 2**24  # bytes; below this, asking the system costs more than the work


def require_memory(needed: int, what: str, remedy: str) -> None:
    """Raise unless `needed` bytes are available for `what`."""
    if needed > _ALWAYS_FITS and needed > (available := memory.available_bytes()):
        raise TPWDError(
            f"{what} needs about {needed / 2**30:,.2f} GiB of memory, and "
            f"{available / 2**30:,.2f} GiB is available. {remedy} {memory.OVERRIDE}"
        )
