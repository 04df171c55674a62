"""How much memory this process may still take."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator

from tpwd_jax.errors import TPWDError

VARIABLE = "TPWD_AVAILABLE_MEMORY"
# Ends every message that refuses work for lack of memory.
OVERRIDE = f"If more memory is free than that, say how much: {VARIABLE}=16GiB in the environment."

_CELLS_IN_STRIP, _LEAST_ROWS = 2**14, 64
_SIZE = re.compile(r"(\d+(?:\.\d*)?) ?([kmgt])(b|ib)?", re.IGNORECASE)


def available_bytes() -> int:
    """The machine's available memory, unless the user says how much there is."""
    if given := os.environ.get(VARIABLE, "").strip():
        return _parsed_size(given)
    import psutil

    return psutil.virtual_memory().available


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    """The rows of (..., N, T), a few at a time: new memory costs more than the arithmetic on it."""
    length = max(_CELLS_IN_STRIP // shape[-1], _LEAST_ROWS)
    return (slice(first, first + length) for first in range(0, shape[-2], length))


def return_free_pages() -> None:
    """glibc keeps the pages that are freed amid its heap, as a dropped program's are."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _parsed_size(text: str) -> int:
    if not (size := _SIZE.fullmatch(text)):
        raise TPWDError(f"{VARIABLE} is {text!r}. Give a size with its unit: 16GiB, or 500MB.")
    base = 1000 if (size[3] or "").lower() == "b" else 1024  # 16G is 16GiB, as in Slurm and Docker
    return int(float(size[1]) * base ** ("kmgt".index(size[2].lower()) + 1))
